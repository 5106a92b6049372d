import { DafsError } from '../../base/errors.js';
import { type Advice } from '../../protocol/hints.js';
import { type Abortable, checkSignal, onAbort } from '../../base/abort.js';
import { checkKeys } from '../../base/options.js';
import { type CompletionGroup, type Group } from './completion-group.js';
import { Transfer } from './transfer.js';

/** The buffer of a request, or the list of them that a request of a batch has. */
export type Buffers = ArrayBufferView | readonly ArrayBufferView[];

/** A read or write that runs while the application does something else. */
export interface IoRequest<Tag = unknown, Data extends Buffers = Buffer> {
  /** Belongs to the request until it is done. */
  readonly buffer: Data;
  readonly position: number;
  readonly tag: Tag;
  readonly done: boolean;
  /** How many bytes were moved, once it is done. A read is short only at the end of the file. */
  readonly bytes: number;
  readonly error: Error | undefined;
  /** Gives `bytes`, or rejects with `error`. A signal ends the waiting, not the request. */
  wait(options?: Abortable): Promise<number>;
  /** Ends it with ECANCELED, unless it has begun. Either way it is reported as usual. */
  cancel(): void;
  /** Ends its latency window, and lets a read go before others that wait. */
  expedite(): void;
}

export interface SubmitOptions<Tag = unknown> {
  /** Where the request is reported when it is done. */
  group?: CompletionGroup<Tag, Buffers> | undefined;
  /** Anything, to recognise the request by. */
  tag?: Tag;
  /** `'dontneed'` drops the data from the server's cache afterwards. */
  hint?: Advice | undefined;
  /** How long the server may hold a write, to gather it with adjacent ones. */
  latencyMs?: number | undefined;
  /** A read that has not completed after this long is sent again. */
  timeoutMs?: number | undefined;
}

/** @internal */
export class SubmittedTransfer extends Transfer implements IoRequest<unknown, Buffers> {
  buffer!: Buffers;
  tag: unknown;
  done = false;
  bytes = 0;
  group: Group | undefined;
  private failure: Error | undefined;
  /** How many waits would be told of a failure. */
  private waits = 0;
  private ended: Promise<number> | undefined;
  private resolve: ((bytes: number) => void) | undefined;
  private reject: ((error: Error) => void) | undefined;

  get error(): Error | undefined {
    if (this.failure) this.file.writes.unseenFailures.delete(this.failure);
    return this.failure;
  }

  wait(options?: Abortable): Promise<number> {
    if (options !== undefined) return this.waitWith(options);
    if (!this.done) {
      this.waits++;
      return (this.ended ??= new Promise((resolve, reject) => {
        this.resolve = resolve;
        this.reject = reject;
      }));
    }
    const { error } = this;
    return error ? Promise.reject(error) : Promise.resolve(this.bytes);
  }

  cancel(): void {
    this.abort(new DafsError('ECANCELED', 'the request was cancelled'));
  }

  protected override onEnd(error: Error | undefined): void {
    this.done = true;
    this.bytes = this.limit;
    this.failure = error;
    if (error) this.reject?.(error);
    else this.resolve?.(this.bytes);
    if (error && this.isWrite && this.waits === 0) this.file.writes.unseenFailures.add(error);
    this.group?.onDone(this);
  }

  private async waitWith(options: Abortable): Promise<number> {
    checkKeys('wait', options, ['signal']);
    const { signal } = options;
    checkSignal(signal);
    if (this.done) return this.wait();
    return new Promise((resolve, reject) => {
      // Whoever has stopped waiting does not see a failure, so sync() and close() must report it.
      const stopListening = onAbort(signal, (error) => {
        if (this.done) return;
        this.waits--;
        reject(error);
      });
      void this.wait().then(resolve, reject).finally(stopListening);
    });
  }
}
