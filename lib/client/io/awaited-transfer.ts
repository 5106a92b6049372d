import { onAbort } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { type OpenFile } from '../open-file.js';
import { Transfer } from './transfer.js';

/** Errors that write(2) holds back for the next call, when it has written some of its data. */
const OUT_OF_ROOM = new Set(['ENOSPC', 'EDQUOT', 'EFBIG']);

export interface ReadResult<T> {
  bytesRead: number;
  buffer: T;
}

export interface WriteResult<T> {
  bytesWritten: number;
  buffer: T;
}

/** A transfer that settles a promise with what `FileHandle.read` or `write` would give. */
export class AwaitedTransfer extends Transfer {
  private buffer: unknown;
  private resolve!: (result: ReadResult<unknown> | WriteResult<unknown>) => void;
  private reject!: (error: Error) => void;
  private stopListening: (() => void) | undefined;

  /** `buffer` is what the result is to name. */
  run<Result>(buffer: unknown, signal?: AbortSignal, refusal?: Error): Promise<Result> {
    this.buffer = buffer;
    return new Promise((resolve, reject) => {
      this.resolve = resolve as (result: unknown) => void;
      this.reject = reject;
      if (signal) this.listen(signal);
      this.start(refusal);
    });
  }

  protected override onEnd(error: Error | undefined): void {
    const { buffer, limit } = this;
    this.stopListening?.();
    if (error && !(limit > 0 && error instanceof DafsError && OUT_OF_ROOM.has(error.code))) {
      this.reject(error);
    } else {
      this.resolve(this.isWrite ? { bytesWritten: limit, buffer } : { bytesRead: limit, buffer });
    }
  }

  private listen(signal: AbortSignal): void {
    this.mayRegister = this.isWrite; // or the signal could not end a read at once
    this.stopListening = onAbort(signal, (error) => {
      this.abort(error);
      // The server never touches an ordinary buffer itself, so a read into one need not be waited for.
      if (this.isWrite || this.region || this.route) return;
      this.isAbandoned = true;
      this.reject(error);
    });
  }
}

/** Moves as much of `data` as one call does, and returns how much that was. */
export async function move(
  file: OpenFile,
  direction: 'read' | 'write',
  data: Uint8Array,
  position: number,
  signal: AbortSignal | undefined,
): Promise<number> {
  const transfer = new AwaitedTransfer(file, direction === 'write', data, 0, data.length, position);
  const result = await transfer.run<ReadResult<unknown> | WriteResult<unknown>>(data, signal);
  return 'bytesRead' in result ? result.bytesRead : result.bytesWritten;
}
