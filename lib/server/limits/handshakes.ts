import { type Clock } from '../../base/clock.js';
import { type Log } from '../watch/log.js';
import { type DescriptorPool } from './descriptors.js';
import { type Limits } from './limits.js';

interface Handshake {
  readonly source: string;
  readonly descriptors: number;
  readonly close: () => void;
  readonly cancelTimer: () => void;
}

/**
 * The connections that have no session. When there are too many, the oldest from the source with the
 * most is closed. To turn newcomers away instead would let anyone lock the door by standing in it.
 * They use the descriptors that clients leave free, and give way when clients need those.
 */
export class Handshakes {
  count = 0;
  private descriptors = 0;
  /** Each oldest first. */
  private readonly bySource = new Map<string, Set<Handshake>>();

  constructor(
    private readonly clock: Clock,
    private readonly limits: Limits,
    private readonly pool: DescriptorPool,
    private readonly log: Log,
  ) {
    pool.onUse = this.trim;
  }

  /** Gives what to call when the connection has authenticated or closed. */
  enter(source: string, close: () => void, descriptors = 1): () => void {
    const { handshakeMs } = this.limits;
    const cancelTimer = this.clock.after(handshakeMs, () => {
      this.dismiss(handshake, 'handshakeMs', `it has had no session for ${handshakeMs} ms`);
    });
    const handshake = { source, descriptors, close, cancelTimer };
    this.bySource.set(source, (this.bySource.get(source) ?? new Set()).add(handshake));
    this.count++;
    this.descriptors += descriptors;
    this.trim();
    return () => {
      this.leave(handshake);
    };
  }

  private readonly trim = (): void => {
    while (this.count > this.limits.handshakes || this.descriptors > this.pool.roomForHandshakes) {
      const limit = this.count > this.limits.handshakes ? 'handshakes' : 'descriptors';
      const [oldest] = [...this.bySource.values()].reduce((a, b) => (b.size > a.size ? b : a));
      this.dismiss(oldest as Handshake, limit, `${this.count} connections have no session`);
    }
  };

  private dismiss(handshake: Handshake, limit: keyof Limits, reason: string): void {
    const { source } = handshake;
    this.log.limitReached(limit, `a connection from ${source} is closed: ${reason}`, { source });
    this.leave(handshake);
    handshake.close();
  }

  private leave(handshake: Handshake): void {
    const others = this.bySource.get(handshake.source);
    if (!others?.delete(handshake)) return;
    if (others.size === 0) this.bySource.delete(handshake.source);
    handshake.cancelTimer();
    this.count--;
    this.descriptors -= handshake.descriptors;
  }
}
