import { type Clock } from '../../base/clock.js';
import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { type Session } from '../session/session.js';

export interface Leaseholder {
  /** Whether the client has anything that the lease is for. */
  holdsAnything(): boolean;
  onSilence(silentMs: number): void;
  /** The server may have given the client's locks to others. */
  onLapse(): void;
}

/** Renews the client's lease, and tells when that has failed. Like the server, it counts ticks. */
export class Lease {
  private cancel: (() => void) | undefined;
  private sent = 0;
  private heard = 0;
  private heardBySuccessor = 0;
  private silentTicks = 0;
  /** Since the server last could not have given anything away. */
  private uncertainTicks = 0;

  constructor(
    private readonly clock: Clock,
    private readonly session: Session,
    private readonly timeoutMs: number,
    private readonly holder: Leaseholder,
    private leaseMs: number,
  ) {}

  get lengthMs(): number {
    return this.leaseMs;
  }

  start(): void {
    this.cancel ??= this.clock.after(this.leaseMs / LEASE_TICKS, this.tick);
  }

  stop(): void {
    this.cancel?.();
    this.cancel = undefined;
  }

  /** A new connection has been made. The server may have been given another lease. */
  noteRenewed(leaseMs = this.leaseMs): void {
    this.leaseMs = leaseMs;
    this.silentTicks = this.uncertainTicks = 0;
    this.stop();
    this.start();
  }

  /** Although there is no session, the server cannot have given anything of ours away so far. */
  noteNothingLost(): void {
    this.uncertainTicks = 0;
  }

  /** While `reclaim` runs, the replies on the new session show that the server is waiting for us. */
  async whileReclaiming(fresh: Session, reclaim: () => Promise<void>): Promise<void> {
    this.session.successor = fresh;
    this.heardBySuccessor = fresh.repliesHeard;
    try {
      await reclaim();
    } finally {
      this.noteSuccessorsReplies();
      this.session.successor = undefined;
    }
  }

  private noteSuccessorsReplies(): void {
    const heard = this.session.successor?.repliesHeard ?? this.heardBySuccessor;
    if (heard !== this.heardBySuccessor) this.silentTicks = this.uncertainTicks = -1;
    this.heardBySuccessor = heard;
  }

  private readonly tick = (): void => {
    const { session, holder } = this;
    this.cancel = undefined;
    if (session.successor?.repliesHeard === this.heardBySuccessor) session.successor.probe();
    this.noteSuccessorsReplies();
    if (session.repliesHeard !== this.heard || !holder.holdsAnything())
      this.silentTicks = this.uncertainTicks = -1;
    // On shm we would see at once that the server has let go of us.
    if (!session.loss && session.connection.transport === 'shm') this.uncertainTicks = -1;
    const silentMs = (++this.silentTicks * this.leaseMs) / LEASE_TICKS;
    const hasRenewed = session.requestsSent !== this.sent;
    this.heard = session.repliesHeard;
    this.sent = session.requestsSent;
    if (!holder.holdsAnything() || session.failure) return;
    this.start();
    if (!hasRenewed) session.probe();
    // The first silent tick is only the pause between two renewals.
    if (
      ++this.uncertainTicks >= LEASE_TICKS - 1 ||
      (this.silentTicks > 1 && silentMs >= this.timeoutMs)
    )
      holder.onLapse();
    else if (this.silentTicks > 1) holder.onSilence(silentMs);
  };
}
