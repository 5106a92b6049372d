import { doNothing } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { narrowed } from '../../base/spans.js';
import { type Grant } from './held-locks.js';
import { type Wish } from './lock-options.js';

/** A lock on bytes of an open file. It ends with `release()`, or when the file is closed. */
export interface DafsLock extends AsyncDisposable {
  readonly type: 'read' | 'write';
  readonly position: number;
  /** Infinity for one that reaches past any end of the file. */
  readonly length: number;
  /** Aborts, with ELOCKLOST as its reason, when the client learns that the lock is lost. */
  readonly signal: AbortSignal;
  /** Waits for the file's writes, and unlocks. What was written under an autorecovery lock stays. */
  release(): Promise<void>;
  /** Undoes what was written under an autorecovery lock, and releases it. */
  rollback(): Promise<void>;
}

export type Ending = 'release' | 'rollback';

export class GrantedLock implements DafsLock, Grant {
  readonly type: 'read' | 'write';
  readonly position: number;
  readonly length: number;
  readonly #wish: Wish;
  readonly #end: (lock: GrantedLock, how: Ending) => Promise<void>;
  #controller: AbortController | undefined;
  #ending: { how: Ending; done: Promise<void> } | undefined;

  constructor(wish: Wish, end: (lock: GrantedLock, how: Ending) => Promise<void>) {
    this.type = wish.isWrite ? 'write' : 'read';
    const span = narrowed(wish);
    this.position = span.start;
    this.length = span.end - span.start;
    this.#wish = wish;
    this.#end = end;
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  get autorecovers(): boolean {
    return this.#wish.autorecovers;
  }

  onLost(error: DafsError): void {
    const controller = (this.#controller ??= new AbortController());
    // Not at once: a listener could call into a client that is in the middle of failing.
    queueMicrotask(() => {
      controller.abort(error);
    });
  }

  release(): Promise<void> {
    // The first call has reported any failure, and the lock is not held either way. Throwing again
    // would make `await using` raise an error that the application has already handled.
    return this.#ending?.done.catch(doNothing) ?? this.#finish('release');
  }

  rollback(): Promise<void> {
    if (this.#ending?.how === 'rollback') return this.#ending.done;
    if (this.autorecovers && !this.#ending) return this.#finish('rollback');
    const reason = this.autorecovers
      ? 'the lock has been released'
      : 'only a lock with `autorecover` can be rolled back';
    return Promise.reject(new DafsError('EINVAL', reason, { syscall: 'rollback' }));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  #finish(how: Ending): Promise<void> {
    this.#ending = { how, done: this.#end(this, how) };
    return this.#ending.done;
  }
}
