import { constants as bufferLimits } from 'node:buffer';
import { constants, type ReadStream, type WriteStream } from 'node:fs';

import { type Abortable, doNothing, onAbort, unlessAborted } from '../base/abort.js';
import { toBuffer } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { type Advice } from '../protocol/hints.js';
import { DISCONNECT } from '../protocol/procedures/session.js';
import { type Transport } from '../transport/connection.js';
import { checkInteger, parseFsOptions, parsePath, type Path, type PathLike } from './arguments.js';
import { type BatchEntry, type BatchOptions, checkAdvice, submitBatch } from './batch/submit.js';
import { DafsFile } from './file.js';
import { type CompletionGroup, Group } from './io/completion-group.js';
import { type Buffers, type IoRequest } from './io/io-request.js';
import {
  readStreamOf,
  type ReadStreamOptions,
  type StreamOpenOptions,
  writeStreamOf,
  type WriteStreamOptions,
} from './io/streams.js';
import { type Link } from './link.js';
import { type OpenFile } from './open-file.js';
import { PathCalls } from './path-calls.js';
import { type OpenFlags, parseOpenMode } from './paths/open-flags.js';
import { openPath, openUnlinked } from './paths/opening.js';
import { type Fallbacks } from './session/dialer.js';

export interface OpenOptions extends Abortable {
  flags?: OpenFlags | undefined;
  mode?: number | string | undefined;
  /** As `advise()` on the whole file. */
  hint?: Advice | undefined;
}

export interface ClientStats {
  transport: Transport;
  /** Why each faster transport is not in use. */
  fallbacks: Partial<Record<Transport, string>>;
  /** The connection that brings batch completions. Without it, batches are synchronous. */
  backChannel: 'unused' | 'opening' | 'open' | 'unavailable';
  /** Why it is unavailable. */
  backChannelProblem: string | undefined;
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
  /** How often a read outlasted its `timeoutMs` and was sent again. */
  resentReads: number;
}

export interface ClientEvents {
  /** The connection was lost. Not emitted after `close()`. */
  disconnect: [error: DafsError];
}

/** Lets `const { readFile } = client` work, as it does with `node:fs/promises`. */
function bindMethods(target: object, prototypes: object[]): void {
  for (const prototype of prototypes) {
    for (const [name, method] of Object.entries(Object.getOwnPropertyDescriptors(prototype))) {
      if (name === 'constructor' || typeof method.value !== 'function') continue;
      Object.defineProperty(target, name, {
        ...method,
        value: (method.value as () => unknown).bind(target),
      });
    }
  }
}

/** A session with one server. Where `node:fs/promises` has the same method, it works as that does. */
export class Client extends PathCalls<ClientEvents> implements AsyncDisposable {
  readonly transport: Transport;
  /** Those of node:fs. */
  readonly constants: typeof constants = constants;
  readonly #link: Link;
  readonly #fallbacks: Fallbacks;
  readonly #files = new Set<DafsFile>();
  #closed: Promise<void> | undefined;

  /** @internal */
  constructor(link: Link, fallbacks: Fallbacks) {
    super(link);
    const { session } = link;
    this.transport = session.connection.transport;
    this.#link = link;
    this.#fallbacks = fallbacks;
    session.onEnd = (error) => {
      link.regions.close();
      link.ended.abort(error);
      link.staging.withdraw(() => true, error);
      link.batcher.onSessionEnd(error);
      // By then every call has been told, and has given back what it had borrowed.
      setImmediate(() => {
        link.staging.close();
      });
      queueMicrotask(() => {
        if (!link.closing) this.emit('disconnect', error);
      });
    };
    bindMethods(this, [PathCalls.prototype, Client.prototype]);
  }

  open(path: PathLike, flags?: OpenFlags, mode?: number | string): Promise<DafsFile>;
  open(path: PathLike, options: OpenOptions): Promise<DafsFile>;
  async open(
    path: PathLike,
    second?: OpenFlags | OpenOptions | null,
    third?: number | string,
  ): Promise<DafsFile> {
    const target = parsePath(path);
    const { flags, mode, hint, signal } =
      typeof second === 'object'
        ? parseFsOptions('open', second, ['flags', 'mode', 'hint', 'signal'])
        : { flags: second, mode: third };
    if (hint !== undefined) checkAdvice('options.hint', hint);
    const how = parseOpenMode(flags ?? 'r', mode ?? third);
    // A change that landed after the caller had given up could destroy what it writes next.
    return this.#adopt(target, how.create || how.truncate ? undefined : signal, async () => {
      const file = await openPath(this.#link, target, how);
      if (hint) await file.advise(hint).catch(doNothing); // the file works without it
      return file;
    });
  }

  /**
   * Opens a new file that has no name, for reading and writing, on the file system of `directory`.
   * It goes when it is closed, unless `file.link()` has named it.
   */
  async openUnlinked(
    directory: PathLike,
    options?: Pick<OpenOptions, 'mode' | 'signal'>,
  ): Promise<DafsFile> {
    const target = parsePath(directory, 'directory');
    const { mode, signal } = parseFsOptions('openUnlinked', options, ['mode', 'signal']);
    const how = parseOpenMode('w+', mode);
    return this.#adopt(target, signal, () => openUnlinked(this.#link, target, how));
  }

  createReadStream(
    path: PathLike,
    options?: (ReadStreamOptions & StreamOpenOptions) | BufferEncoding,
  ): ReadStream {
    return readStreamOf(this.#link.streams, this.#originOf(path), options);
  }

  createWriteStream(
    path: PathLike,
    options?: (WriteStreamOptions & StreamOpenOptions) | BufferEncoding,
  ): WriteStream {
    return writeStreamOf(this.#link.streams, this.#originOf(path), options);
  }

  /** Starts reads and writes of any files of this client, and returns a request for each at once. */
  submitBatch<Tag = undefined, Data extends ArrayBufferView = Buffer>(
    requests: readonly BatchEntry<Tag, Data>[],
    options?: BatchOptions<Tag>,
  ): IoRequest<Tag, readonly Data[]>[] {
    const openOf = (file: unknown): OpenFile | undefined => {
      const open = DafsFile.openOf(file);
      return open?.link === this.#link ? open : undefined;
    };
    return submitBatch(openOf, requests, options) as unknown as IoRequest<Tag, readonly Data[]>[];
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

  createCompletionGroup<Tag = unknown, Data extends Buffers = Buffer>(): CompletionGroup<
    Tag,
    Data
  > {
    return new Group() as CompletionGroup<unknown, Buffers> as CompletionGroup<Tag, Data>;
  }

  stats(): ClientStats {
    const { session, counters, regions, batcher } = this.#link;
    return {
      transport: this.transport,
      fallbacks: { ...this.#fallbacks },
      backChannel: batcher.channel,
      backChannelProblem: batcher.channelProblem,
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

  #adopt(
    path: Path,
    signal: AbortSignal | undefined,
    open: () => Promise<OpenFile>,
  ): Promise<DafsFile> {
    const opening = this.#link.perform('open', path.text, async () => {
      const file = new DafsFile(await open(), () => {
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

  #originOf(path: PathLike): {
    path: string | Buffer;
    open(flags: OpenFlags, mode: number): Promise<DafsFile>;
  } {
    const { bytes } = parsePath(path);
    return {
      path: typeof path === 'string' ? path : toBuffer(bytes),
      open: (flags, mode) => this.open(path, flags, mode),
    };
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
    const { session, operations, batcher } = this.#link;
    const streamsEnding = this.#link.streams.finishAll();
    if (streamsEnding) await streamsEnding;
    this.#link.closing = true;
    batcher.hurry();
    await operations.idle();
    const closed = await Promise.allSettled([...this.#files].map((file) => file.close()));
    await session.call(DISCONNECT, {}).catch(doNothing); // without an answer it is just as over
    session.connection.close();
    const failed = closed.find((outcome) => outcome.status === 'rejected');
    if (failed) throw failed.reason;
  }
}
