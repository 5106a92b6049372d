import { clearInterval, clearTimeout, setInterval, setTimeout } from 'node:timers';

/** Timers, as an argument, so that a test can run time at its own pace. */
export interface Clock {
  /** Returns a function that cancels the timer. The timer does not keep the process alive. */
  after(delayMs: number, callback: () => void): () => void;
  /** Keeps the process alive until the returned function is called. */
  keepAlive(): () => void;
}

export const MAX_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  after(delayMs, callback) {
    let timer: NodeJS.Timeout;
    const wait = (leftMs: number): void => {
      timer =
        leftMs > MAX_TIMER_MS
          ? setTimeout(wait, MAX_TIMER_MS, leftMs - MAX_TIMER_MS)
          : setTimeout(callback, leftMs);
      timer.unref();
    };
    wait(delayMs);
    return () => {
      clearTimeout(timer);
    };
  },

  keepAlive() {
    const timer = setInterval(() => undefined, MAX_TIMER_MS);
    return () => {
      clearInterval(timer);
    };
  },
};

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}
