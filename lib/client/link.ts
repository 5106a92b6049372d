import { DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { Regions } from './regions.js';
import { type Session } from './session.js';
import { Staging } from './staging.js';

/** Staging on RDMA is locked memory, and must fit a limit of 8 MiB with room to spare. */
const STAGING_ARENAS = { rdma: 2, shm: 8, tcp: 8 } as const;

/** What a client's files and requests have in common. */
export class Link {
  readonly regions: Regions;
  readonly staging: Staging;
  /** The application's calls that have not finished. */
  readonly operations = new Tally();
  readonly counters = { bytesRead: 0, bytesWritten: 0, bytesCopied: 0 };
  closing = false;

  constructor(readonly session: Session) {
    this.regions = new Regions(session.connection);
    this.staging = new Staging(this.regions, STAGING_ARENAS[session.connection.transport]);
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

/** The error for a change whose reply never came. */
export function inDoubt(cause: DafsError): DafsError {
  const reason = `the change may or may not have been made, because ${cause.reason}`;
  return new DafsError('EINDOUBT', reason, { cause });
}
