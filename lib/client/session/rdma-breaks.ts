import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { type DafsError } from '../../base/errors.js';

const MAX_BREAKS = 3;
/** Breaks are forgotten when there has been none for this long. */
const MEMORY_MS = 60_000;

/**
 * Counts the breaks of a client's RDMA connections, so that `transport: 'auto'` leaves a path that
 * connects and then fails again. A break that a restart of the server has caused does not count.
 */
export class RdmaBreaks {
  private count = 0;
  private lastReason = '';
  /** Identifies one run of one server. */
  private serverId: ByteString | undefined;
  private cancelTimer = doNothing;

  constructor(private readonly clock: Clock) {}

  note(error: DafsError): void {
    this.count++;
    this.lastReason = error.reason;
    this.cancelTimer();
    this.cancelTimer = this.clock.after(MEMORY_MS, () => (this.count = 0));
  }

  /** Says why RDMA should not be tried again with the server that has this id, if it should not. */
  objectionTo(serverId: ByteString): string | undefined {
    if (this.serverId !== undefined && this.serverId !== serverId) this.count = 0;
    this.serverId = serverId;
    if (this.count < MAX_BREAKS) return undefined;
    return `the RDMA connection broke ${this.count} times in a row (${this.lastReason})`;
  }
}
