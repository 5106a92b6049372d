import { setMaxListeners } from 'node:events';

import { DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { type BackChannelOpener } from './batch/back-channel.js';
import { Batcher } from './batch/batcher.js';
import { type Resolver } from './paths/resolver.js';
import { OpenStreams } from './io/open-streams.js';
import { Regions } from './memory/regions.js';
import { type Session } from './session/session.js';
import { Staging } from './memory/staging.js';

/** Staging on RDMA is locked memory, and must fit a limit of 8 MiB with room to spare. */
const STAGING_ARENAS = { rdma: 2, shm: 8, tcp: 8 } as const;

/** What a client's files and requests have in common. */
export class Link {
  readonly regions: Regions;
  readonly staging: Staging;
  readonly batcher: Batcher;
  /** The application's calls that have not finished. */
  readonly operations = new Tally();
  readonly counters = { bytesRead: 0, bytesWritten: 0, bytesCopied: 0, resentReads: 0 };
  readonly streams = new OpenStreams();
  /** Aborts when the session ends. */
  readonly ended = new AbortController();
  closing = false;
  /** Until the server turns out not to know the STAT extension. */
  hasQuickStat = true;

  constructor(
    readonly session: Session,
    readonly resolver: Resolver,
    openBackChannel: BackChannelOpener,
  ) {
    setMaxListeners(0, this.ended.signal);
    this.regions = new Regions(session.connection);
    this.staging = new Staging(this.regions, STAGING_ARENAS[session.connection.transport]);
    this.batcher = new Batcher(session, this.staging, openBackChannel);
  }

  /** Why no new call can start, if none can. */
  refusal(): DafsError | undefined {
    return this.closing ? new DafsError('EBADF', 'the client is closed') : this.session.failure;
  }

  /** Runs one call of the application. Its errors are given the call's name and path. */
  async perform<T>(syscall: string, path: string | undefined, work: () => Promise<T>): Promise<T> {
    this.operations.enter();
    try {
      const refusal = this.refusal();
      if (refusal) throw refusal;
      return await work();
    } catch (error) {
      throw error instanceof DafsError && !error.syscall ? error.during(syscall, path) : error;
    } finally {
      this.operations.leave();
    }
  }
}
