import { constants as bufferLimits } from 'node:buffer';
import { EventEmitter } from 'node:events';
import { type BigIntStats, type Stats } from 'node:fs';

import { type Abortable, doNothing, onAbort, unlessAborted } from '../base/abort.js';
import { DafsError } from '../base/errors.js';
import { DISCONNECT } from '../protocol/procedures/session.js';
import { type Transport } from '../transport/connection.js';
import { checkInteger, parseFsOptions, parsePath, type Path, type PathLike } from './arguments.js';
import { type CompletionGroup, Group } from './completion-group.js';
import { type Fallbacks } from './dialer.js';
import { DafsFile, type StatOptions } from './file.js';
import { Link } from './link.js';
import { OpenFile } from './open-file.js';
import { type OpenFlags, parseOpenMode } from './open-flags.js';
import { type Resolver } from './resolver.js';
import { type Session } from './session.js';
import { toStats } from './stats.js';
import {
  checkFileData,
  type EncodingOptions,
  type FileData,
  readToEnd,
  writeAll,
} from './whole-file.js';

export interface OpenOptions extends Abortable {
  flags?: OpenFlags | undefined;
  mode?: number | string | undefined;
}

export interface ReadFileOptions extends EncodingOptions {
  flag?: OpenFlags | undefined;
}

export interface WriteFileOptions extends ReadFileOptions {
  mode?: number | string | undefined;
  /** Sync before closing. */
  flush?: boolean | undefined;
}

export interface ClientStats {
  transport: Transport;
  /** Why each faster transport is not in use. */
  fallbacks: Partial<Record<Transport, string>>;
  /** How many requests the server lets this client have in flight now. */
  credits: number;
  /** Requests in flight, or waiting for a credit. */
  pending: number;
  /** Requests sent. */
  requests: number;
  bytesRead: number;
  bytesWritten: number;
  /** How many of those bytes the client had to copy, inline or through staging. */
  bytesCopied: number;
  registeredBytes: number;
}

export interface ClientEvents {
  /** The connection was lost. Not emitted after `close()`. */
  disconnect: [error: DafsError];
}

/** A session with one server. Where `node:fs/promises` has the same method, it works as that does. */
export class Client extends EventEmitter<ClientEvents> implements AsyncDisposable {
  readonly transport: Transport;
  readonly #link: Link;
  readonly #resolver: Resolver;
  readonly #fallbacks: Fallbacks;
  readonly #files = new Set<DafsFile>();
  #closed: Promise<void> | undefined;

  /** @internal */
  constructor(session: Session, resolver: Resolver, fallbacks: Fallbacks) {
    super();
    const link = new Link(session);
    this.transport = session.connection.transport;
    this.#link = link;
    this.#resolver = resolver;
    this.#fallbacks = fallbacks;
    session.onEnd = (error) => {
      link.regions.close();
      link.staging.withdraw(() => true, error);
      queueMicrotask(() => {
        link.staging.close();
        if (!link.closing) this.emit('disconnect', error);
      });
    };
  }

  open(path: PathLike, flags?: OpenFlags, mode?: number | string): Promise<DafsFile>;
  open(path: PathLike, options: OpenOptions): Promise<DafsFile>;
  async open(
    path: PathLike,
    second?: OpenFlags | OpenOptions | null,
    third?: number | string,
  ): Promise<DafsFile> {
    const target = parsePath(path);
    const { flags, mode, signal } =
      typeof second === 'object'
        ? parseFsOptions('open', second, ['flags', 'mode', 'signal'])
        : { flags: second, mode: third };
    const opening = this.#link.perform('open', target.text, async () => {
      const file = new DafsFile(await this.#open(target, flags ?? 'r', mode ?? third), () => {
        this.#files.delete(file);
      });
      this.#files.add(file);
      return file;
    });
    return unlessAborted(opening, signal).catch((error: unknown) => {
      opening.then((file) => file.close()).catch(doNothing); // it may yet succeed, for nobody
      throw error;
    });
  }

  readFile(
    path: PathLike,
    options?: (ReadFileOptions & { encoding?: null | undefined }) | null,
  ): Promise<Buffer>;
  readFile(
    path: PathLike,
    options: (ReadFileOptions & { encoding: BufferEncoding }) | BufferEncoding,
  ): Promise<string>;
  async readFile(
    path: PathLike,
    options?: ReadFileOptions | BufferEncoding | null,
  ): Promise<Buffer | string> {
    const settings = parseFsOptions('readFile', options, ['encoding', 'flag', 'signal']);
    const reading = this.#using(parsePath(path), settings.flag ?? 'r', undefined, (file) =>
      readToEnd(file, { position: 0 }, settings),
    );
    return unlessAborted(reading, settings.signal);
  }

  async writeFile(
    path: PathLike,
    data: FileData,
    options?: WriteFileOptions | BufferEncoding | null,
  ): Promise<void> {
    const settings = parseFsOptions('writeFile', options, [
      'encoding',
      'flag',
      'mode',
      'flush',
      'signal',
    ]);
    checkFileData(data);
    await this.#using(parsePath(path), settings.flag ?? 'w', settings.mode, async (file) => {
      await writeAll(file, { position: 0 }, data, settings);
      if (settings.flush) await file.sync();
    });
  }

  stat(path: PathLike, options?: StatOptions & { bigint?: false | undefined }): Promise<Stats>;
  stat(path: PathLike, options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  stat(path: PathLike, options?: StatOptions): Promise<Stats | BigIntStats>;
  async stat(path: PathLike, options?: StatOptions): Promise<Stats | BigIntStats> {
    const { bytes, text } = parsePath(path);
    const { bigint, signal } = parseFsOptions('stat', options, ['bigint', 'signal']);
    const finding = this.#link.perform('stat', text, () => this.#resolver.stat(bytes));
    return toStats(await unlessAborted(finding, signal), bigint);
  }

  /** Zeroed, page-aligned, registered memory: the server reads and writes it directly. */
  allocate(bytes: number): Buffer {
    checkInteger('bytes', bytes, 1, bufferLimits.MAX_LENGTH);
    return this.#withMemory('allocate', () => this.#link.regions.allocate(bytes));
  }

  /** Registers memory of your own, until `free()`. Over shm its data is still copied once. */
  register(buffer: SharedArrayBuffer): void {
    this.#withMemory('register', () => {
      this.#link.regions.register(buffer);
    });
  }

  /** Frees what `allocate()` returned, which is then empty; or undoes `register()`. */
  free(buffer: ArrayBufferView | SharedArrayBuffer): void {
    this.#link.regions.free(buffer);
  }

  createCompletionGroup<Tag = unknown, Data extends ArrayBufferView = Buffer>(): CompletionGroup<
    Tag,
    Data
  > {
    return new Group() as CompletionGroup<unknown, ArrayBufferView> as CompletionGroup<Tag, Data>;
  }

  stats(): ClientStats {
    const { session, counters, regions } = this.#link;
    return {
      transport: this.transport,
      fallbacks: { ...this.#fallbacks },
      credits: session.channel.window.limit,
      pending: session.pendingCalls,
      requests: session.requestsSent,
      ...counters,
      registeredBytes: regions.registeredBytes,
    };
  }

  /**
   * Waits for the calls that have been started, closes the files that are still open, and
   * disconnects. If `signal` aborts, those calls fail instead. Allocated buffers stay valid.
   */
  async close(options?: Abortable): Promise<void> {
    const { signal } = parseFsOptions('close', options, ['signal']);
    const stopListening = onAbort(signal, () => {
      this.#link.session.connection.close();
    });
    const closing = this.#closed ?? this.#shutDown();
    this.#closed = closing.catch(doNothing);
    await closing.finally(stopListening);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #open(path: Path, flags: unknown, mode: unknown): Promise<OpenFile> {
    return OpenFile.open(this.#link, this.#resolver, path, parseOpenMode(flags, mode));
  }

  #using<T>(
    path: Path,
    flags: unknown,
    mode: unknown,
    work: (file: OpenFile) => Promise<T>,
  ): Promise<T> {
    return this.#link.perform('open', path.text, async () => {
      const file = await this.#open(path, flags, mode);
      const result = await work(file).catch(async (error: unknown) => {
        await file.close().catch(doNothing); // the first error is the one that explains
        throw error;
      });
      await file.close();
      return result;
    });
  }

  #withMemory<T>(syscall: string, work: () => T): T {
    try {
      const refusal = this.#link.refusal();
      if (refusal) throw refusal;
      return work();
    } catch (error) {
      throw error instanceof DafsError ? error.during(syscall) : error;
    }
  }

  async #shutDown(): Promise<void> {
    const { session, operations } = this.#link;
    this.#link.closing = true;
    await operations.idle();
    const closed = await Promise.allSettled([...this.#files].map((file) => file.close()));
    await session.call(DISCONNECT, {}).catch(doNothing); // without an answer it is just as over
    session.connection.close();
    const failed = closed.find((outcome) => outcome.status === 'rejected');
    if (failed) throw failed.reason;
  }
}
