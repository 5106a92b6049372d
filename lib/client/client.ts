import { constants as bufferLimits } from 'node:buffer';
import { constants, type ReadStream, type WriteStream } from 'node:fs';

import { type Abortable, doNothing, onAbort, unlessAborted } from '../base/abort.js';
import { toBuffer } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { type Advice } from '../protocol/hints.js';
import { type Transport } from '../transport/connection.js';
import {
  checkInteger,
  type NameEncoding,
  parseFsOptions,
  parseNameOptions,
  parsePath,
  type Path,
  type PathLike,
} from './arguments.js';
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
import { listLocks, type LockInfo } from './locks/listing.js';
import { type OpenFile } from './open-file.js';
import { PathCalls } from './path-calls.js';
import {
  fence,
  type FenceOptions,
  type FenceScopeOptions,
  getFence,
  unfence,
} from './paths/fencing.js';
import { locate, type Whereabouts } from './paths/attributes.js';
import { type OpenFlags, parseOpenMode, parseSharing } from './paths/open-flags.js';
import { openPath, openUnlinked } from './paths/opening.js';

export interface OpenOptions extends Abortable {
  flags?: OpenFlags | undefined;
  mode?: number | string | undefined;
  /** While it is open, other opens for this fail with EBUSY; and this one fails if there are any. */
  deny?: 'read' | 'write' | 'both' | undefined;
  /** Opens that give a key must all give the same, or fail with EBUSY. */
  shareKey?: string | number | bigint | undefined;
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
  /** How often memory has been registered. It stops rising when the same buffers are used again. */
  registrations: number;
  /** How often a read outlasted its `timeoutMs` and was sent again. */
  resentReads: number;
  /** Reads that needed no request, on an export that is `optimistic`. */
  optimisticReads: number;
  /** Reads that had a reference, and found it stale or its data not cached. */
  optimisticMisses: number;
  /** False from a `disconnect` until the `reconnect`. */
  connected: boolean;
  reconnects: number;
}

export interface ClientEvents {
  /** The connection was lost, or the client has ended for good. Not emitted after `close()`. */
  disconnect: [error: DafsError];
  /** There is a new connection, and the client has reclaimed what it could. */
  reconnect: [];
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

/** A session with a server, and through it with its cell. Where `node:fs/promises` has the same method, it works as that does. */
export class Client extends PathCalls<ClientEvents> implements AsyncDisposable {
  /** Those of node:fs. */
  readonly constants: typeof constants = constants;
  readonly #link: Link;
  readonly #files = new Set<DafsFile>();
  #reconnects = 0;
  #closed: Promise<void> | undefined;

  /** @internal */
  constructor(link: Link) {
    super(link);
    this.#link = link;
    link.family.onDisconnect = (lost, error) => {
      queueMicrotask(() => {
        if (!lost.closing) this.emit('disconnect', error);
      });
    };
    link.family.onReconnect = () => {
      this.#reconnects++;
      queueMicrotask(() => {
        if (!link.closing) this.emit('reconnect');
      });
    };
    bindMethods(this, [PathCalls.prototype, Client.prototype]);
  }

  get transport(): Transport {
    return this.#link.session.connection.transport;
  }

  open(path: PathLike, flags?: OpenFlags, mode?: number | string): Promise<DafsFile>;
  open(path: PathLike, options: OpenOptions): Promise<DafsFile>;
  async open(
    path: PathLike,
    second?: OpenFlags | OpenOptions | null,
    third?: number | string,
  ): Promise<DafsFile> {
    const target = parsePath(path);
    const { flags, mode, deny, shareKey, hint, signal } =
      typeof second === 'object'
        ? parseFsOptions('open', second, ['flags', 'mode', 'deny', 'shareKey', 'hint', 'signal'])
        : { flags: second, mode: third };
    if (hint !== undefined) checkAdvice('options.hint', hint);
    const how = { ...parseOpenMode(flags ?? 'r', mode ?? third), ...parseSharing(deny, shareKey) };
    // A change that landed after the caller had given up could destroy what it writes next.
    return this.#adopt(target, how.create || how.truncate ? undefined : signal, async () => {
      const away = this.#link.resolver.connected(target.bytes, signal);
      if (away) await away;
      const file = await openPath(this.#link, target, how);
      // A hint affects only speed, so the file works without it.
      if (hint) await file.advise(hint).catch(doNothing);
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

  /**
   * Adds ids to a fence list and removes others; only clients on the list may use the file or export.
   * When it returns, no operation of a client that is not on the list can still land.
   */
  async fence(path: PathLike, options: FenceOptions): Promise<void> {
    await fence(this.#link, parsePath(path), options);
  }

  /** Gives the ids on a fence list, or null if there is no list and everyone is let in. */
  async getFence(path: PathLike, options: FenceScopeOptions = {}): Promise<string[] | null> {
    return getFence(this.#link, parsePath(path), options);
  }

  /** Takes a fence list away, so that everyone is let in. */
  async unfence(path: PathLike, options: FenceScopeOptions = {}): Promise<void> {
    await unfence(this.#link, parsePath(path), options);
  }

  /** The locks that are held, waited for or broken: on a file, or on all under a directory. */
  listLocks(
    path: PathLike,
    options: Abortable & { encoding: 'buffer' },
  ): Promise<LockInfo<Buffer>[]>;
  listLocks(
    path?: PathLike,
    options?: Abortable & { encoding?: BufferEncoding | null | undefined },
  ): Promise<LockInfo[]>;
  async listLocks(
    path: PathLike = '/',
    options?: Abortable & { encoding?: NameEncoding | undefined },
  ): Promise<LockInfo<string | Buffer>[]> {
    const target = parsePath(path);
    const { signal, encoding } = parseNameOptions('listLocks', options, ['encoding', 'signal']);
    return unlessAborted(
      this.#link.perform('listLocks', target.text, () => listLocks(this.#link, target, encoding)),
      signal,
    );
  }

  /** Which fileset of a cell has the path, and where this client reaches that. Null outside a cell. */
  async locate(path: PathLike, options?: Abortable): Promise<Whereabouts | null> {
    const target = parsePath(path);
    const { signal } = parseFsOptions('locate', options, ['signal']);
    return unlessAborted(
      this.#link.perform('locate', target.text, () => locate(this.#link, target)),
      signal,
    );
  }

  /** Starts reads and writes of any files of this client, and returns a request for each at once. */
  submitBatch<Tag = undefined, Data extends ArrayBufferView = Buffer>(
    requests: readonly BatchEntry<Tag, Data>[],
    options?: BatchOptions<Tag>,
  ): IoRequest<Tag, readonly Data[]>[] {
    const openOf = (file: unknown): OpenFile | undefined => {
      const open = DafsFile.openOf(file);
      return open?.link.family === this.#link.family ? open : undefined;
    };
    return submitBatch(openOf, requests, options) as unknown as IoRequest<Tag, readonly Data[]>[];
  }

  /** Zeroed, page-aligned, registered memory: the server reads and writes it directly. */
  allocate(bytes: number): Buffer {
    checkInteger('bytes', bytes, 1, bufferLimits.MAX_LENGTH);
    const { regions, staging } = this.#link;
    return this.#withMemory('allocate', () => regions.allocate(bytes, staging.growthBytes));
  }

  /** Registers memory of your own, until `free()`. Over shm its data is still copied once. */
  register(buffer: SharedArrayBuffer): void {
    this.#withMemory('register', () => {
      const { regions, cache } = this.#link;
      regions.register(buffer, () => cache.take(buffer));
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
    const { session, counters, regions, batcher, reconnector, family } = this.#link;
    const { all } = family;
    return {
      transport: this.transport,
      fallbacks: { ...reconnector.fallbacks },
      backChannel: batcher.channel,
      backChannelProblem: batcher.channelProblem,
      credits: session.channel.window.limit,
      pending: all.reduce((sum, link) => sum + link.session.pendingCalls, 0),
      requests: family.requestsSent,
      ...counters,
      registeredBytes: regions.registeredBytes,
      registrations: regions.registrations,
      connected: all.every((link) => !link.session.loss),
      reconnects: this.#reconnects,
    };
  }

  /**
   * Waits for the calls that have been started, closes the files that are still open, and
   * disconnects. If `signal` aborts, those calls fail instead. Allocated buffers stay valid.
   */
  async close(options?: Abortable): Promise<void> {
    const { signal } = parseFsOptions('close', options, ['signal']);
    const stopListening = onAbort(signal, () => {
      this.#link.session.end(new DafsError('ECANCELED', 'the client was closed'));
    });
    const closing = this.#closed ?? this.#shutDown();
    // The first call reports a failure. Later calls only wait.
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
      // The open may still succeed. The caller has its error, and has written nothing to the file.
      opening.then((file) => file.close()).catch(doNothing);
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
    const { family } = this.#link;
    const streamsEnding = family.streams.finishAll();
    if (streamsEnding) await streamsEnding;
    family.closing = true;
    for (const { batcher, turns } of family.all) {
      batcher.hurry();
      turns.wakeAll();
    }
    await family.operations.idle();
    const closed = await Promise.allSettled([...this.#files].map((file) => file.close()));
    await family.disconnect(new DafsError('ECANCELED', 'the client was closed'));
    const failed = closed.find((outcome) => outcome.status === 'rejected');
    if (failed) throw failed.reason;
  }
}
