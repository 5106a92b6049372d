import { type Clock } from '../../base/clock.js';
import { type Limits } from './limits.js';

interface Handshake {
  readonly source: string;
  readonly close: () => void;
  readonly cancelTimer: () => void;
}

/**
 * The connections that have no session. When there are too many, the oldest from the source with the
 * most is closed. To turn newcomers away instead would let anyone lock the door by standing in it.
 */
export class Handshakes {
  count = 0;
  /** Each oldest first. */
  private readonly bySource = new Map<string, Set<Handshake>>();

  constructor(
    private readonly clock: Clock,
    private readonly limits: Limits,
  ) {}

  /** Gives what to call when the connection has authenticated or closed. */
  enter(source: string, close: () => void): () => void {
    const cancelTimer = this.clock.after(this.limits.handshakeMs, () => {
      this.dismiss(handshake);
    });
    const handshake = { source, close, cancelTimer };
    this.bySource.set(source, (this.bySource.get(source) ?? new Set()).add(handshake));
    if (++this.count > this.limits.handshakes) {
      const [oldest] = [...this.bySource.values()].reduce((a, b) => (b.size > a.size ? b : a));
      this.dismiss(oldest as Handshake);
    }
    return () => {
      this.leave(handshake);
    };
  }

  private dismiss(handshake: Handshake): void {
    this.leave(handshake);
    handshake.close();
  }

  private leave(handshake: Handshake): void {
    const others = this.bySource.get(handshake.source);
    if (!others?.delete(handshake)) return;
    if (others.size === 0) this.bySource.delete(handshake.source);
    handshake.cancelTimer();
    this.count--;
  }
}
