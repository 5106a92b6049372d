import { type Abortable, checkSignal, doNothing, onAbort } from '../../base/abort.js';
import { systemClock } from '../../base/clock.js';
import { DafsError, outOfRange } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import { checkKeys } from '../../base/options.js';
import { Tally } from '../../base/tally.js';
import { engine } from '../../transport/engine.js';
import { checkInteger } from '../arguments.js';
import { releaseHeld } from '../references/pacer.js';
import { type Buffers, type IoRequest } from './io-request.js';

export interface GroupWaitOptions extends Abortable {
  /** Wait until this many are done, or all of them if there are fewer. Default: 1. */
  min?: number | undefined;
  /** Return at most this many. Default: no limit. */
  max?: number | undefined;
  /** After this long, return what is done, which may be nothing. Default: no limit. */
  timeoutMs?: number | undefined;
}

/** Collects requests as they finish, so that one wait serves many. */
export interface CompletionGroup<
  Tag = unknown,
  Data extends Buffers = Buffer,
> extends AsyncDisposable {
  /** How many requests have been submitted and not yet returned by `wait` or `poll`. */
  readonly pending: number;
  /** Finished requests, in the order they finished. Failed ones too: look at each `error`. */
  wait(options?: GroupWaitOptions): Promise<IoRequest<Tag, Data>[]>;
  /** Sends what has been submitted, and takes the requests that have finished. It does not wait. */
  poll(): IoRequest<Tag, Data>[];
  /** Takes no more requests, and waits for those in flight. */
  close(): Promise<void>;
}

type Finished = IoRequest<unknown, Buffers>;

interface Waiter {
  min: number;
  max: number;
  resolve(finished: Finished[]): void;
  cleanUp(): void;
}

const WAIT_OPTIONS = ['min', 'max', 'timeoutMs', 'signal'] as const;
const settled = Promise.resolve();

function checkCount(name: string, count: number, least: number): void {
  if (count !== Infinity) checkInteger(name, count, least, Number.MAX_SAFE_INTEGER);
}

/** @internal */
export class Group implements CompletionGroup<unknown, Buffers> {
  readonly #inFlight = new Tally();
  readonly #finished = new Fifo<Finished>();
  readonly #waiters = new Fifo<Waiter>();
  #serveScheduled = false;
  #closed = false;

  get pending(): number {
    return this.#inFlight.count + this.#finished.length;
  }

  wait(options?: GroupWaitOptions): Promise<Finished[]> {
    return new Promise((resolve, reject) => {
      if (options !== undefined) checkKeys('wait', options, WAIT_OPTIONS);
      const { min = 1, max = Infinity, timeoutMs = Infinity, signal } = options ?? {};
      checkCount('min', min, 0);
      checkCount('max', max, Math.max(min, 1));
      if (typeof timeoutMs !== 'number' || !(timeoutMs >= 0))
        throw outOfRange('timeoutMs', '>= 0', timeoutMs);
      checkSignal(signal);
      const waiter: Waiter = { min, max, resolve, cleanUp: doNothing };
      if (signal || timeoutMs !== Infinity) this.#limit(waiter, timeoutMs, signal, reject);
      this.#waiters.push(waiter);
      this.#serve();
    });
  }

  poll(): Finished[] {
    releaseHeld();
    if (this.#inFlight.count > 0) engine().advance();
    return this.#take(Infinity);
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.#inFlight.idle();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  onSubmit(): void {
    if (this.#closed) throw new DafsError('EBADF', 'the completion group is closed');
    this.#inFlight.enter();
  }

  onDone(request: Finished): void {
    this.#finished.push(request);
    this.#inFlight.leave();
    if (this.#waiters.length === 0 || this.#serveScheduled) return;
    // Not at once: the rest of this batch of completions should go to the same waiter.
    this.#serveScheduled = true;
    void settled.then(this.#serve);
  }

  readonly #serve = (): void => {
    this.#serveScheduled = false;
    for (let waiter = this.#waiters.peek(); waiter; waiter = this.#waiters.peek()) {
      if (this.#finished.length < waiter.min && this.#inFlight.count > 0) return;
      this.#waiters.shift();
      waiter.cleanUp();
      waiter.resolve(this.#take(waiter.max));
    }
  };

  #take(max: number): Finished[] {
    const taken: Finished[] = [];
    while (taken.length < max && this.#finished.length > 0)
      taken.push(this.#finished.shift() as Finished);
    return taken;
  }

  #limit(
    waiter: Waiter,
    timeoutMs: number,
    signal: AbortSignal | undefined,
    reject: (error: Error) => void,
  ): void {
    const leave = (): void => {
      this.#waiters.extract((other) => other === waiter);
      waiter.cleanUp();
    };
    const cancelTimer = systemClock.after(timeoutMs, () => {
      leave();
      waiter.resolve(this.#take(waiter.max));
      this.#serve();
    });
    const stopListening = onAbort(signal, (error) => {
      leave();
      reject(error);
      this.#serve();
    });
    waiter.cleanUp = () => {
      cancelTimer();
      stopListening();
    };
  }
}
