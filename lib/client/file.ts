import { type BigIntStats, type Stats } from 'node:fs';

import { type Abortable, checkSignal, doNothing, unlessAborted } from '../base/abort.js';
import { DafsError, invalidType } from '../base/errors.js';
import { checkKeys } from '../base/options.js';
import { parseFsOptions, parsePosition, type Position } from './arguments.js';
import { AwaitedTransfer, type ReadResult, type WriteResult } from './awaited-transfer.js';
import { bytesOf } from './buffer-checks.js';
import { Group } from './completion-group.js';
import { type IoArguments, parseRead, parseWrite, type RangeOptions } from './io-arguments.js';
import {
  type IoRequest,
  SUBMIT_OPTIONS,
  type SubmitOptions,
  SubmittedTransfer,
} from './io-request.js';
import { type OpenFile } from './open-file.js';
import { toStats } from './stats.js';
import {
  checkFileData,
  type Cursor,
  type EncodingOptions,
  type FileData,
  readToEnd,
  writeAll,
} from './whole-file.js';

export interface StatOptions extends Abortable {
  bigint?: boolean | undefined;
}

type Transferred = ReadResult<unknown> | WriteResult<unknown>;

/** An open file. Its methods work as those of `FileHandle` in `node:fs/promises` do. */
export class DafsFile implements AsyncDisposable {
  readonly #open: OpenFile;
  readonly #onClose: () => void;
  readonly #cursor: Cursor = { position: 0 };
  /** Calls that use the file's own position run one after another. */
  #lastAtCursor: Promise<unknown> = Promise.resolve();
  #closed: Promise<void> | undefined;

  /** @internal */
  constructor(open: OpenFile, onClose: () => void) {
    this.#open = open;
    this.#onClose = onClose;
  }

  read<T extends ArrayBufferView>(
    buffer: T,
    offset?: number | null,
    length?: number | null,
    position?: Position | null,
  ): Promise<ReadResult<T>>;
  read<T extends ArrayBufferView>(buffer: T, options: RangeOptions): Promise<ReadResult<T>>;
  read<T extends ArrayBufferView = Buffer>(
    options?: RangeOptions & { buffer?: T },
  ): Promise<ReadResult<T>>;
  read(
    buffer?: unknown,
    offset?: unknown,
    length?: unknown,
    position?: unknown,
  ): Promise<Transferred> {
    try {
      return this.#transfer(false, parseRead(buffer, offset, length, position));
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  write<T extends ArrayBufferView>(
    buffer: T,
    offset?: number | null,
    length?: number | null,
    position?: Position | null,
  ): Promise<WriteResult<T>>;
  write<T extends ArrayBufferView>(buffer: T, options: RangeOptions): Promise<WriteResult<T>>;
  write(
    text: string,
    position?: Position | null,
    encoding?: BufferEncoding | null,
  ): Promise<WriteResult<string>>;
  write(
    buffer: unknown,
    offset?: unknown,
    length?: unknown,
    position?: unknown,
  ): Promise<Transferred> {
    try {
      return this.#transfer(true, parseWrite(buffer, offset, length, position));
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** Starts to fill `buffer` from `position`, and returns at once. */
  submitRead<Tag = undefined, Data extends ArrayBufferView = Buffer>(
    buffer: Data,
    position: Position,
    options?: SubmitOptions<Tag>,
  ): IoRequest<Tag, Data> {
    return this.#submit(false, buffer, position, options) as IoRequest<Tag, Data>;
  }

  /**
   * Starts to write all of `buffer` at `position`, and returns at once. If it fails and nobody
   * looks, `sync()` or `close()` reports the failure.
   */
  submitWrite<Tag = undefined, Data extends ArrayBufferView = Buffer>(
    buffer: Data,
    position: Position,
    options?: SubmitOptions<Tag>,
  ): IoRequest<Tag, Data> {
    return this.#submit(true, buffer, position, options) as IoRequest<Tag, Data>;
  }

  readFile(options?: (Abortable & { encoding?: null | undefined }) | null): Promise<Buffer>;
  readFile(options: (Abortable & { encoding: BufferEncoding }) | BufferEncoding): Promise<string>;
  async readFile(options?: EncodingOptions | BufferEncoding | null): Promise<Buffer | string> {
    const settings = parseFsOptions('readFile', options, ['encoding', 'signal']);
    const read = this.#atCursor(false, () => readToEnd(this.#open, this.#cursor, settings));
    return unlessAborted(read, settings.signal);
  }

  async writeFile(
    data: FileData,
    options?: EncodingOptions | BufferEncoding | null,
  ): Promise<void> {
    const settings = parseFsOptions('writeFile', options, ['encoding', 'signal']);
    checkFileData(data);
    await this.#atCursor(true, () => writeAll(this.#open, this.#cursor, data, settings));
  }

  stat(options?: StatOptions & { bigint?: false | undefined }): Promise<Stats>;
  stat(options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  stat(options?: StatOptions): Promise<Stats | BigIntStats>;
  async stat(options?: StatOptions): Promise<Stats | BigIntStats> {
    const { bigint, signal } = parseFsOptions('stat', options, ['bigint', 'signal']);
    return toStats(
      await unlessAborted(
        this.#perform('fstat', () => this.#open.attributes()),
        signal,
      ),
      bigint,
    );
  }

  /** Waits for the writes that have been started, and until they are on the server's disk. */
  async sync(options?: Abortable): Promise<void> {
    const { signal } = parseFsOptions('sync', options, ['signal']);
    const earlier = this.#lastAtCursor;
    await unlessAborted(
      this.#perform('fsync', () => earlier.then(() => this.#open.sync())),
      signal,
    );
  }

  /** The same as `sync()`: the protocol has one way to commit. */
  datasync(options?: Abortable): Promise<void> {
    return this.sync(options);
  }

  /** Waits for the calls that have been started. Like close(2), it does not sync. */
  close(): Promise<void> {
    if (this.#closed) return this.#closed;
    const closing = this.#open.link.operations
      .track(() => this.#open.close())
      .finally(this.#onClose);
    this.#closed = closing.catch(doNothing);
    return closing.catch((error: unknown) => {
      throw error instanceof DafsError && !error.syscall
        ? error.during('close', this.#open.path)
        : error;
    });
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Why a read or write cannot start, if it cannot. */
  #refusal(isWrite: boolean): DafsError | undefined {
    const { mode, link } = this.#open;
    if (this.#closed) return new DafsError('EBADF', 'file closed');
    if (isWrite ? mode.write : mode.read) return link.refusal();
    return new DafsError('EBADF', `the file is not open for ${isWrite ? 'writing' : 'reading'}`);
  }

  #perform<T>(syscall: string, work: () => Promise<T>): Promise<T> {
    const { link, path, operations } = this.#open;
    return link.perform(syscall, path, () => {
      if (this.#closed) throw new DafsError('EBADF', 'file closed');
      return operations.track(work);
    });
  }

  #atCursor<T>(isWrite: boolean, work: () => Promise<T>): Promise<T> {
    const refusal = this.#refusal(isWrite);
    const earlier = this.#lastAtCursor;
    const result = this.#perform(isWrite ? 'write' : 'read', async () => {
      if (refusal) throw refusal;
      await earlier;
      return work();
    });
    this.#lastAtCursor = result.then(doNothing, () => earlier);
    return result;
  }

  #transfer(isWrite: boolean, io: IoArguments): Promise<Transferred> {
    if (io.position === null) return this.#transferAtCursor(isWrite, io);
    const transfer = new AwaitedTransfer(
      this.#open,
      isWrite,
      io.data,
      io.offset,
      io.length,
      io.position,
    );
    return transfer.run(io.buffer, io.signal, this.#refusal(isWrite));
  }

  #transferAtCursor(isWrite: boolean, io: IoArguments): Promise<Transferred> {
    return this.#atCursor(isWrite, async () => {
      const { data, offset, length, signal } = io;
      checkSignal(signal);
      const transfer = new AwaitedTransfer(
        this.#open,
        isWrite,
        data,
        offset,
        length,
        this.#cursor.position,
      );
      const result = await transfer.run<Transferred>(io.buffer, signal);
      this.#cursor.position += 'bytesRead' in result ? result.bytesRead : result.bytesWritten;
      return result;
    });
  }

  #submit(
    isWrite: boolean,
    buffer: ArrayBufferView,
    position: Position,
    options: SubmitOptions | undefined,
  ): IoRequest<unknown, ArrayBufferView> {
    const data = bytesOf(buffer);
    const start = parsePosition(position, data.length);
    const request = new SubmittedTransfer(this.#open, isWrite, data, 0, data.length, start);
    request.buffer = buffer;
    if (options !== undefined) {
      checkKeys(isWrite ? 'submitWrite' : 'submitRead', options, SUBMIT_OPTIONS);
      const { group, tag } = options;
      if (group !== undefined && !(group instanceof Group)) {
        throw invalidType('options.group', 'a group from createCompletionGroup()', group);
      }
      group?.onSubmit();
      request.group = group;
      request.tag = tag;
    }
    request.start(this.#refusal(isWrite));
    return request;
  }
}
