import { checkSignal, doNothing } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { bytesIn } from '../../base/spans.js';
import { parsePosition, type Position } from '../arguments.js';
import { moveVector } from '../batch/submit.js';
import { checkUsable } from '../memory/buffer-checks.js';
import { type OpenFile } from '../open-file.js';
import { appendAll } from './append.js';
import { AwaitedTransfer, type ReadResult, type WriteResult } from './awaited-transfer.js';
import { type IoArguments } from './io-arguments.js';
import { type Cursor } from './whole-file.js';

export type Transferred = ReadResult<unknown> | WriteResult<unknown>;

/** Runs the application's calls on one file: at once, or in turn where they use its own position. */
export class FileCalls {
  readonly cursor: Cursor = { position: 0 };
  /** Settles when the calls so far that use `cursor` have ended. */
  lastAtCursor: Promise<unknown> = Promise.resolve();

  constructor(private readonly open: OpenFile) {}

  perform<T>(syscall: string, work: () => Promise<T>): Promise<T> {
    const { link, path, operations } = this.open;
    return link.perform(syscall, path, () => {
      if (this.open.isClosing) throw new DafsError('EBADF', 'file closed');
      return operations.track(work);
    });
  }

  atCursor<T>(isWrite: boolean, work: () => Promise<T>): Promise<T> {
    const refusal = this.open.refusal(isWrite);
    return this.perform(isWrite ? 'write' : 'read', () => {
      if (refusal) throw refusal;
      return this.inTurn(work);
    });
  }

  inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.lastAtCursor.then(work);
    // The caller gets the error from `result`. This only makes the next call wait its turn.
    this.lastAtCursor = result.then(doNothing, doNothing);
    return result;
  }

  transfer(isWrite: boolean, io: IoArguments): Promise<Transferred> {
    if (io.length === 0 && !this.open.isClosing) return this.emptyTransfer(isWrite, io);
    if (isWrite && this.open.mode.append) return this.appendingWrite(io);
    if (io.position === null) return this.transferAtCursor(isWrite, io);
    const transfer = new AwaitedTransfer(
      this.open,
      isWrite,
      io.data,
      io.offset,
      io.length,
      io.position,
    );
    return transfer.run(io.buffer, io.signal, this.open.refusal(isWrite));
  }

  private transferAtCursor(isWrite: boolean, io: IoArguments): Promise<Transferred> {
    return this.atCursor(isWrite, async () => {
      const { data, offset, length, signal } = io;
      checkSignal(signal);
      const transfer = new AwaitedTransfer(
        this.open,
        isWrite,
        data,
        offset,
        length,
        this.cursor.position,
      );
      const result = await transfer.run<Transferred>(io.buffer, signal);
      this.cursor.position += 'bytesRead' in result ? result.bytesRead : result.bytesWritten;
      return result;
    });
  }

  /** As in node:fs, it succeeds whatever the file is open for. */
  private emptyTransfer(isWrite: boolean, { buffer, data }: IoArguments): Promise<Transferred> {
    checkUsable(data);
    return Promise.resolve(isWrite ? { bytesWritten: 0, buffer } : { bytesRead: 0, buffer });
  }

  private async appendingWrite({
    buffer,
    data,
    offset,
    length,
    position,
    signal,
  }: IoArguments): Promise<Transferred> {
    await this.appendInTurn(data.subarray(offset, offset + length), position === null, signal);
    return { bytesWritten: length, buffer };
  }

  /** As on Linux, a position given to a file that appends only keeps the file's own from moving. */
  private appendInTurn(
    data: Uint8Array,
    movesCursor: boolean,
    signal?: AbortSignal,
  ): Promise<void> {
    const isEmpty = data.length === 0;
    return this.atCursor(true, async () => {
      checkUsable(data);
      const end = await appendAll(this.open, data, signal);
      if (movesCursor && !isEmpty) this.cursor.position = end;
    });
  }

  async vector(
    isWrite: boolean,
    buffers: Uint8Array[],
    position: Position | null | undefined,
  ): Promise<number> {
    const open = this.open;
    const length = bytesIn(buffers);
    const start =
      position === null || position === undefined || position === -1
        ? null
        : parsePosition(position, length);
    if (isWrite && open.mode.append) {
      await this.appendInTurn(Buffer.concat(buffers), start === null);
      return length;
    }
    if (start !== null) {
      return this.perform(isWrite ? 'write' : 'read', () => {
        open.checkAllowed(isWrite);
        return moveVector(open, isWrite, buffers, start);
      });
    }
    return this.atCursor(isWrite, async () => {
      const count = await moveVector(open, isWrite, buffers, this.cursor.position);
      this.cursor.position += count;
      return count;
    });
  }
}
