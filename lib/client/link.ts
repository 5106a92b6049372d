import { setMaxListeners } from 'node:events';

import { doNothing, unlessAborted } from '../base/abort.js';
import { type ByteString } from '../base/byte-string.js';
import { type Clock } from '../base/clock.js';
import { DafsError } from '../base/errors.js';
import { type Tally } from '../base/tally.js';
import { type Located } from '../protocol/procedures/cell.js';
import { CLOSE } from '../protocol/procedures/files.js';
import { DISCONNECT, NULL } from '../protocol/procedures/session.js';
import { type FileHandle } from '../protocol/types.js';
import { step } from '../transport/call.js';
import { backChannelOpener } from './batch/back-channel.js';
import { Batcher } from './batch/batcher.js';
import { type Fileset } from './cell/atlas.js';
import { type Family } from './cell/family.js';
import { type Resolver } from './paths/resolver.js';
import { type OpenStreams } from './io/open-streams.js';
import { Turns } from './locks/turns.js';
import { Regions } from './memory/regions.js';
import { RegistrationCache, shrinkAllCaches } from './memory/registration-cache.js';
import { type Holding } from './recovery/holding.js';
import { type Origin, Reconnector, type Standing } from './recovery/reconnector.js';
import { References } from './references/references.js';
import { type Session } from './session/session.js';
import { Staging } from './memory/staging.js';

/** Staging on RDMA is locked memory, and must fit a limit of 8 MiB with room to spare. */
const STAGING_ARENAS = { rdma: 2, shm: 8, tcp: 8 } as const;
const FAREWELL_MS = 2000;

/** A session that outlasts its connections, and what the files and requests on it have in common. */
export class Link {
  readonly regions: Regions;
  readonly staging: Staging;
  readonly cache: RegistrationCache;
  readonly references: References;
  readonly batcher: Batcher;
  readonly clock: Clock;
  readonly reconnector: Reconnector;
  readonly holdings = new Set<Holding>();
  readonly turns: Turns;
  readonly operations: Tally;
  readonly counters: Family['counters'];
  readonly streams: OpenStreams;
  /** Undefined on the link that the client began with. */
  readonly fileset: Fileset | undefined;
  /** What was written under these has come along to where the fileset is now. */
  formerVerifiers: readonly ByteString[] = [];
  wasUsed = true;
  isRetired = false;
  /** Aborts when the session ends. */
  readonly ended = new AbortController();
  /** Until the server turns out not to know the STAT extension. */
  hasQuickStat = true;

  constructor(
    readonly session: Session,
    /** The handle from which all names count: of the server's root, or of the fileset's. */
    public root: FileHandle,
    readonly origin: Origin,
    standing: Standing,
    readonly family: Family,
  ) {
    this.operations = family.operations;
    this.counters = family.counters;
    this.streams = family.streams;
    this.fileset = origin.route?.fileset;
    setMaxListeners(0, this.ended.signal);
    this.regions = new Regions(
      session.connection,
      () => session.limits.registeredBytes,
      this.fileset && family.home.regions,
    );
    this.staging = new Staging(this.regions, STAGING_ARENAS[session.connection.transport]);
    this.references = new References(session, origin);
    this.clock = origin.world.clock;
    this.cache = new RegistrationCache(
      this.regions,
      origin.settings.registrationCacheBytes,
      this.clock,
    );
    this.regions.onShortage = shrinkAllCaches;
    this.batcher = new Batcher(
      session,
      this.staging,
      backChannelOpener(session, origin),
      this.clock,
    );
    this.turns = new Turns(session);
    this.reconnector = new Reconnector(this, origin, standing);
  }

  get resolver(): Resolver {
    return this.family.resolver;
  }

  get closing(): boolean {
    return this.family.closing || this.isRetired;
  }

  get isBusy(): boolean {
    return this.holdings.size > 0 || this.session.pendingCalls > 0;
  }

  noteLocated({ root, formerVerifiers }: Located): void {
    this.root = root;
    this.formerVerifiers = formerVerifiers;
  }

  /** Without an answer it is just as over. */
  async disconnect(reason: DafsError): Promise<void> {
    const { session, clock, family } = this;
    // In a cell, all that mattered may have been done without this server.
    const cancelTimer = clock.after(
      family.atlas.top ? FAREWELL_MS : Infinity,
      session.end.bind(session, reason),
    );
    // If the server does not hear this, it ends the session when the lease runs out.
    await session.ask({ ...step(DISCONNECT, {}), isExpendable: true }).catch(doNothing);
    cancelTimer();
    session.end(reason);
  }

  hold(holding: Holding): void {
    this.holdings.add(holding);
    this.reconnector.lease.start();
  }

  /** Closes a file that nobody is waiting for: now, or when there is a connection again. */
  abandon(holding: Holding): void {
    holding.isAbandoned = true;
    if (!this.holdings.has(holding)) return;
    const observe = (): void => {
      this.holdings.delete(holding);
    };
    // Without an answer the holding stays in the set, and `resume` sends the CLOSE again.
    this.session.ask({ ...step(CLOSE, holding), observe, isExpendable: true }).catch(doNothing);
  }

  /** Whether there were any. */
  loseLocks(reason: string): boolean {
    return [...this.holdings].filter(({ locks }) => locks.lose(reason)).length > 0;
  }

  onSuspended(): void {
    this.regions.detach();
    this.references.clear();
    this.batcher.onSuspended();
  }

  /** Throws, and changes nothing, if the new connection cannot take the client's memory. */
  resume(fresh: Session, root: FileHandle): void {
    this.cache.reset();
    this.regions.attach(fresh.connection);
    if (this.fileset) this.session.alias(this.root, root);
    this.root = root;
    this.session.resume(fresh);
    for (const holding of this.holdings) if (holding.isAbandoned) this.abandon(holding);
    this.batcher.onResumed();
    this.turns.wakeAll();
  }

  /** Call before the session's calls are told. */
  onFailing(error: DafsError, isFinal: boolean): void {
    if (isFinal && !this.fileset) this.family.end(error);
    this.regions.revokeInUse();
    this.references.clear();
    if (isFinal) {
      this.cache.close();
      this.regions.close();
      this.ended.abort(error);
      // By then every call has been told, and has given back what it had borrowed.
      setImmediate(() => {
        this.staging.close();
      });
    }
    this.staging.withdraw(() => true, error);
    if (!isFinal) this.staging.dropRevoked();
    this.batcher.onFailing(error);
    this.loseLocks(error.reason);
  }

  /**
   * For a change that cannot be taken back once it is queued: while there is no connection, it
   * waits here, where a signal can stop it.
   */
  connected(signal: AbortSignal | undefined): Promise<unknown> | undefined {
    if (!signal || !this.session.loss) return undefined;
    return unlessAborted(this.session.call(NULL, {}), signal);
  }

  /** Why no new call can start, if none can. */
  refusal(): DafsError | undefined {
    return this.closing ? new DafsError('EBADF', 'the client is closed') : this.session.failure;
  }

  /** Runs one call of the application. Its errors are given the call's name and path. */
  async perform<T>(
    syscall: string,
    path: string | undefined,
    work: () => Promise<T>,
    isCleanUp = false,
  ): Promise<T> {
    this.operations.enter();
    try {
      const refusal = isCleanUp ? undefined : this.refusal();
      if (refusal) throw refusal;
      return await work();
    } catch (error) {
      throw error instanceof DafsError && !error.syscall ? error.during(syscall, path) : error;
    } finally {
      this.operations.leave();
    }
  }
}
