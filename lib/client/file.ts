import { type BigIntStats, type ReadStream, type Stats, type WriteStream } from 'node:fs';
import { createInterface, type Interface } from 'node:readline';
import { type ReadableStream } from 'node:stream/web';

import { type Abortable, doNothing, unlessAborted } from '../base/abort.js';
import { DafsError } from '../base/errors.js';
import { checkKeys } from '../base/options.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { type Advice } from '../protocol/hints.js';
import {
  checkFlags,
  checkInteger,
  parseFsOptions,
  parsePath,
  parsePosition,
  type PathLike,
  type Position,
} from './arguments.js';
import { checkAdvice, parseBuffers, submitOne } from './batch/submit.js';
import { isStale } from './cell/detours.js';
import { append } from './io/append.js';
import { type ReadResult, type WriteResult } from './io/awaited-transfer.js';
import { FileCalls, type Transferred } from './io/file-calls.js';
import { parseRead, parseWrite, type RangeOptions } from './io/io-arguments.js';
import { type IoRequest, type SubmitOptions } from './io/io-request.js';
import {
  readStreamOf,
  type ReadStreamOptions,
  webStreamOf,
  writeStreamOf,
  type WriteStreamOptions,
} from './io/streams.js';
import {
  checkChunk,
  checkFileData,
  chunkBytes,
  type EncodingOptions,
  type FileData,
  forEachChunk,
  isChunk,
  readToEnd,
  writeAll,
} from './io/whole-file.js';
import {
  type LockConflict,
  type LockOptions,
  parseWish,
  type TestLockOptions,
} from './locks/lock-options.js';
import { type DafsLock, type Ending, type GrantedLock } from './locks/lock.js';
import { type OpenFile } from './open-file.js';
import {
  modeChange,
  ownerChange,
  sizeChange,
  type TimeLike,
  timesChange,
} from './paths/changes.js';
import { linkHandle } from './paths/entries.js';
import { toStats } from './paths/stats.js';
import { systemCall } from './paths/system-call.js';

export interface AdviseOptions extends Abortable {
  position?: Position | undefined;
  /** Default, and 0: to the end of the file. */
  length?: number | undefined;
}

export interface StatOptions extends Abortable {
  bigint?: boolean | undefined;
}

/** An open file. Its methods work as those of `FileHandle` in `node:fs/promises` do. */
export class DafsFile implements AsyncDisposable {
  readonly #open: OpenFile;
  readonly #onClose: () => void;
  readonly #calls: FileCalls;
  #closed: Promise<void> | undefined;

  /** @internal */
  constructor(open: OpenFile, onClose: () => void) {
    this.#open = open;
    this.#calls = new FileCalls(open);
    this.#onClose = onClose;
  }

  /** @internal */
  static openOf(file: unknown): OpenFile | undefined {
    return typeof file === 'object' && file !== null && #open in file ? file.#open : undefined;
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
      return this.#calls.transfer(false, parseRead(buffer, offset, length, position));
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
      return this.#calls.transfer(true, parseWrite(buffer, offset, length, position));
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  async readv<T extends readonly ArrayBufferView[]>(
    buffers: T,
    position?: Position | null,
  ): Promise<{ bytesRead: number; buffers: T }> {
    return {
      bytesRead: await this.#calls.vector(false, parseBuffers('buffers', buffers), position),
      buffers,
    };
  }

  async writev<T extends readonly ArrayBufferView[]>(
    buffers: T,
    position?: Position | null,
  ): Promise<{ bytesWritten: number; buffers: T }> {
    return {
      bytesWritten: await this.#calls.vector(true, parseBuffers('buffers', buffers), position),
      buffers,
    };
  }

  /**
   * Adds up to 1 MiB at the end of the file, in one piece whoever else appends, and tells where.
   * It is on the server's disk when this returns.
   */
  async append(data: string | ArrayBufferView, options?: Abortable): Promise<{ position: number }> {
    const { signal } = parseFsOptions('append', options, ['signal']);
    checkChunk('data', data);
    const bytes = chunkBytes(data, 'utf8');
    return this.#calls.perform('append', async () => {
      this.#open.checkAllowed(true);
      return { position: await append(this.#open, bytes, signal) };
    });
  }

  /** Starts to fill `buffer` from `position`, and returns at once. */
  submitRead<Tag = undefined, Data extends ArrayBufferView = Buffer>(
    buffer: Data,
    position: Position,
    options?: SubmitOptions<Tag>,
  ): IoRequest<Tag, Data> {
    return submitOne(this.#open, false, buffer, position, options) as unknown as IoRequest<
      Tag,
      Data
    >;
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
    return submitOne(this.#open, true, buffer, position, options) as unknown as IoRequest<
      Tag,
      Data
    >;
  }

  readFile(options?: (Abortable & { encoding?: null | undefined }) | null): Promise<Buffer>;
  readFile(options: (Abortable & { encoding: BufferEncoding }) | BufferEncoding): Promise<string>;
  async readFile(options?: EncodingOptions | BufferEncoding | null): Promise<Buffer | string> {
    const settings = parseFsOptions('readFile', options, ['encoding', 'signal']);
    const read = this.#calls.atCursor(false, () =>
      readToEnd(this.#open, this.#calls.cursor, settings),
    );
    return unlessAborted(read, settings.signal);
  }

  async writeFile(
    data: FileData,
    options?: EncodingOptions | BufferEncoding | null,
  ): Promise<void> {
    const settings = parseFsOptions('writeFile', options, ['encoding', 'signal']);
    checkFileData(data);
    const open = this.#open;
    const write = (bytes: Uint8Array): Promise<void> =>
      writeAll(open, this.#calls.cursor, bytes, settings);
    if (isChunk(data)) {
      const bytes = chunkBytes(data, settings.encoding);
      if (bytes.length > 0 || open.isClosing) await this.#calls.atCursor(true, () => write(bytes));
      return;
    }
    // Each chunk takes its own turn, so that other calls need not wait for a slow source.
    await this.#calls.perform('write', () => {
      open.checkAllowed(true);
      return forEachChunk(open.link, data, settings, (bytes) =>
        this.#calls.inTurn(() => write(bytes)),
      );
    });
  }

  /** The same as `writeFile()`: it appends if the file was opened for that. */
  appendFile(data: FileData, options?: EncodingOptions | BufferEncoding | null): Promise<void> {
    return this.writeFile(data, options);
  }

  createReadStream(options?: ReadStreamOptions): ReadStream {
    return readStreamOf(this.#open.link.streams, { file: this }, options);
  }

  createWriteStream(options?: WriteStreamOptions): WriteStream {
    return writeStreamOf(this.#open.link.streams, { file: this }, options);
  }

  readableWebStream(
    options: { autoClose?: boolean | undefined; type?: 'bytes' | undefined } = {},
  ): ReadableStream<Uint8Array> {
    checkKeys('readableWebStream', options, ['autoClose', 'type']);
    checkFlags(options, 'autoClose');
    return webStreamOf(this, options.autoClose ?? false);
  }

  readLines(options?: ReadStreamOptions): Interface {
    return createInterface({ input: this.createReadStream(options), crlfDelay: Infinity });
  }

  async truncate(length?: number): Promise<void> {
    const change = sizeChange(length);
    await this.#calls.perform('ftruncate', () => {
      if (!this.#open.mode.write) throw new DafsError('EINVAL', 'the file is not open for writing');
      return this.#open.setAttributes(change);
    });
  }

  async chmod(mode: number | string): Promise<void> {
    await this.#change('fchmod', modeChange(mode));
  }

  async chown(uid: number, gid: number): Promise<void> {
    await this.#change('fchown', ownerChange(uid, gid));
  }

  async utimes(atime: TimeLike, mtime: TimeLike): Promise<void> {
    await this.#change('futime', timesChange(atime, mtime));
  }

  /** Tells the server how the file, or a part of it, is going to be used. */
  async advise(advice: Advice, options?: AdviseOptions): Promise<void> {
    checkAdvice('advice', advice);
    const {
      position = 0,
      length = 0,
      signal,
    } = parseFsOptions('advise', options, ['position', 'length', 'signal']);
    const start = parsePosition(
      position,
      checkInteger('length', length, 0, Number.MAX_SAFE_INTEGER),
    );
    await unlessAborted(
      this.#calls.perform('fadvise', () => this.#open.advise(advice, start, length)),
      signal,
    );
  }

  /** Locks bytes against other open files. It takes the place of this file's own locks on them. */
  async lock(options?: LockOptions): Promise<DafsLock> {
    const wish = parseWish('lock', options);
    return this.#calls.perform('lock', () => this.#open.locker.lock(wish, this.#endLock));
  }

  /** Gives the lock that `lock()` would be refused for, or null. */
  async testLock(options?: TestLockOptions): Promise<LockConflict | null> {
    const wish = parseWish('testLock', options);
    return unlessAborted(
      this.#calls.perform('testLock', () => this.#open.locker.test(wish)),
      wish.signal,
    );
  }

  /** Gives the file a name, or a further one. It fails with EEXIST rather than replace another. */
  async link(path: PathLike): Promise<void> {
    const target = parsePath(path);
    const { link, holding } = this.#open;
    await this.#calls.perform('link', () => {
      // Before it is sent: the server may restart between the change and its reply.
      holding.names ??= link.resolver.plainWay(target.bytes)?.names ?? [];
      return systemCall('link', target, () =>
        linkHandle(link.resolver, { link, file: holding.file }, target).catch(
          async (error: unknown) => {
            // Another try can help only if it is the directory that is stale, and not this file.
            if (isStale(error))
              await link.perform('link', target.text, () => this.#open.attributes(), true);
            throw error;
          },
        ),
      );
    });
  }

  stat(options?: StatOptions & { bigint?: false | undefined }): Promise<Stats>;
  stat(options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  stat(options?: StatOptions): Promise<Stats | BigIntStats>;
  async stat(options?: StatOptions): Promise<Stats | BigIntStats> {
    const { bigint, signal } = parseFsOptions('stat', options, ['bigint', 'signal']);
    return toStats(
      await unlessAborted(
        this.#calls.perform('fstat', () => this.#open.attributes()),
        signal,
      ),
      bigint,
    );
  }

  /** Waits for the writes that have been started, and until they are on the server's disk. */
  async sync(options?: Abortable): Promise<void> {
    const { signal } = parseFsOptions('sync', options, ['signal']);
    const earlier = this.#calls.lastAtCursor;
    await unlessAborted(
      this.#calls.perform('fsync', () => earlier.then(() => this.#open.sync())),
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
    const { link } = this.#open;
    const closing = link.operations
      .track(async () => {
        const streamsEnding = link.closing ? undefined : link.streams.finishThoseOf(this);
        if (streamsEnding) await streamsEnding;
        await this.#open.close();
      })
      .finally(this.#onClose);
    // The first call reports a failure. As in node:fs, later calls only wait.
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

  readonly #endLock = async (lock: GrantedLock, how: Ending): Promise<void> => {
    const { link, path, operations, locker, isClosing } = this.#open;
    if (isClosing && how === 'release') return this.#closed;
    if (isClosing) throw new DafsError('EBADF', 'file closed', { syscall: how, path });
    const earlier = this.#calls.lastAtCursor;
    // Also for a client that has ended, whose locks are all lost.
    return link.perform(
      how,
      path,
      () => operations.track(() => earlier.then(() => locker.end(lock, how))),
      true,
    );
  };

  #change(syscall: string, changes: FileAttributes): Promise<void> {
    return this.#calls.perform(syscall, () => this.#open.setAttributes(changes));
  }
}
