import { abortError, invalidType } from './errors.js';

export interface Abortable {
  signal?: AbortSignal | undefined;
}

/** Checks a caller's `signal` option, and throws if it has aborted. */
export function checkSignal(signal: unknown): asserts signal is AbortSignal | undefined {
  if (signal === undefined) return;
  if (typeof signal !== 'object' || signal === null || !('aborted' in signal)) {
    throw invalidType('options.signal', 'an AbortSignal', signal);
  }
  if (signal.aborted) throw abortError(signal as AbortSignal);
}

/** Calls `listener` with the AbortError when `signal` aborts. Returns a function that undoes it. */
export function onAbort(
  signal: AbortSignal | undefined,
  listener: (error: Error) => void,
): () => void {
  if (!signal) return doNothing;
  const notify = (): void => {
    listener(abortError(signal));
  };
  signal.addEventListener('abort', notify, { once: true });
  return () => {
    signal.removeEventListener('abort', notify);
  };
}

/** Stops waiting for `work` when `signal` aborts. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    if (signal.aborted) reject(abortError(signal));
    void work.then(resolve, reject).finally(onAbort(signal, reject));
  });
}

export function doNothing(): void {
  // For outcomes that are deliberately ignored.
}
