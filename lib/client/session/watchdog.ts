import { type Clock } from '../../base/clock.js';
import { DafsError } from '../../base/errors.js';

export interface Watched {
  /** Whether anything is waiting for the server. */
  isWaiting(): boolean;
  /** Whether the calls wait only for reclaims, which the server is answering on a new connection. */
  isReclaiming(): boolean;
  /** It should send something that a live server answers at once. */
  onSilence(silentMs: number): void;
  /** Called on every tick. Returns true if it wants more of them although nothing waits. */
  tidy(): boolean;
  giveUp(error: DafsError): void;
}

const MAX_TICK_MS = 1000;

export function silenceOf(silentMs: number): DafsError {
  return new DafsError('ETIMEDOUT', `the server has not answered for ${Math.round(silentMs)} ms`);
}

/**
 * Tells a silent server from a slow request. It counts ticks and not time, so that a process that
 * was itself stopped or blocked does not blame the server; and it does not tick while all is quiet.
 */
export class Watchdog {
  /** Set this when the server has been heard from. */
  heard = false;
  private readonly tickMs: number;
  private readonly maxSilentTicks: number;
  private silentTicks = 0;
  /** How many of those passed before the present connection was made. */
  private earlierTicks = 0;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: number,
    private readonly watched: Watched,
  ) {
    this.tickMs = Math.min(timeoutMs / 8, MAX_TICK_MS);
    this.maxSilentTicks = Math.ceil(timeoutMs / this.tickMs);
  }

  /** One silent tick is only the pause before a probe. */
  get hearsServer(): boolean {
    return this.silentTicks <= 1;
  }

  start(): void {
    this.cancel ??= this.clock.after(this.tickMs, this.tick);
  }

  /** It does not count as an answer, or a request that breaks each connection would never fail. */
  noteNewConnection(): void {
    this.earlierTicks = this.silentTicks;
  }

  stop(): void {
    this.cancel?.();
    this.cancel = undefined;
  }

  private readonly tick = (): void => {
    this.cancel = undefined;
    if (this.watched.isReclaiming()) {
      this.start();
      return;
    }
    const waiting = this.watched.isWaiting();
    this.silentTicks = this.heard || !waiting ? 0 : this.silentTicks + 1;
    this.earlierTicks = Math.min(this.earlierTicks, this.silentTicks);
    this.heard = false;
    if (this.silentTicks >= this.maxSilentTicks) {
      this.silentTicks = this.earlierTicks = 0;
      this.watched.giveUp(silenceOf(this.timeoutMs));
      return;
    }
    if (this.silentTicks > 0)
      this.watched.onSilence((this.silentTicks - this.earlierTicks) * this.tickMs);
    if (this.watched.tidy() || waiting) this.start();
  };
}
