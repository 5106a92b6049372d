import { type Clock, sleep } from '../../base/clock.js';
import { Gates } from '../../base/gate.js';
import { RecentMap } from '../../base/recent-map.js';

const FIRST_DELAY_MS = 250;
/** Less than a client waits to connect, so that it hears why it has failed. */
const MAX_DELAY_MS = 4000;
const FORGET_MS = 600_000;
const KEYS_KEPT = 16384;

/** Makes each failure to authenticate take twice as long as the last with the same key. */
export class Throttle {
  private readonly failures = new RecentMap<string, { delayMs: number; at: number }>(KEYS_KEPT);
  private readonly gates = new Gates();

  constructor(private readonly clock: Clock) {}

  penalize(key: string): Promise<void> {
    const [last, at] = [this.failures.get(key), performance.now()];
    const isRepeat = last !== undefined && at - last.at < FORGET_MS;
    const delayMs = isRepeat ? Math.min(2 * last.delayMs, MAX_DELAY_MS) : FIRST_DELAY_MS;
    this.failures.set(key, { delayMs, at });
    return sleep(this.clock, delayMs);
  }

  /**
   * For what can be guessed. The next try waits out the delay too, or a guesser would only need more
   * connections, and no patience.
   */
  attempt(key: string, hasLeft: () => boolean, isRight: () => Promise<boolean>): Promise<boolean> {
    return this.gates.alone([key], async () => {
      if (hasLeft()) return false;
      if (await isRight()) return true;
      await this.penalize(key);
      return false;
    });
  }
}
