import { performance } from 'node:perf_hooks';

import { DafsError, hasCode } from '../../base/errors.js';
import { type Path } from '../arguments.js';
import { isStale } from '../cell/detours.js';

const USUAL_TRIES = 100;
const MAX_TRIES = 100_000;
const MAX_RACE_MS = 10_000;

/**
 * Bounds the tries of one call. A handle goes stale when its name is given to another file between
 * two steps, and a busy program can win that race many times in a row. But the server's file system
 * may also say ESTALE for good, and then the call must end.
 */
export class RaceBudget {
  private tries = 0;
  private deadline = Infinity;

  /** Counts a try that has failed with `error`, and says whether to make another. */
  allowsRetry(error: unknown): boolean {
    if (!hasCode(error, 'ESTALE')) return false;
    if (++this.tries < USUAL_TRIES) return true;
    if (this.tries === USUAL_TRIES) this.deadline = performance.now() + MAX_RACE_MS;
    return isStale(error) && this.tries < MAX_TRIES && performance.now() < this.deadline;
  }
}

/**
 * Runs the work of one system call on paths: again if a handle has gone stale under it, and with
 * the call's name and paths on its error. `work` must have changed nothing when it finds that.
 */
export async function systemCall<T>(
  name: string,
  path: Path,
  work: () => Promise<T>,
  dest?: Path,
): Promise<T> {
  for (let budget: RaceBudget | undefined; ;) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof DafsError) || error.syscall) throw error;
      if (!(budget ??= new RaceBudget()).allowsRetry(error))
        throw error.during(name, path.text, dest?.text);
    }
  }
}

/** As `systemCall`, for work whose errors are named by its caller. */
export function retryingRaces<T>(work: () => Promise<T>): Promise<T> {
  return usingPath(() => Promise.resolve(), work);
}

/**
 * Opens something by its path and uses it, and starts again if it goes stale meanwhile. That happens
 * to a directory that is replaced, and to an open file that is replaced while the server restarts.
 * `use` must be safe to repeat. `open` has tries of its own, so its errors are final.
 */
export async function usingPath<Opened, T>(
  open: () => Promise<Opened>,
  use: (opened: Opened) => Promise<T>,
): Promise<T> {
  for (const budget = new RaceBudget(); ;) {
    const opened = await open();
    try {
      return await use(opened);
    } catch (error) {
      if (!budget.allowsRetry(error)) throw error;
    }
  }
}

/**
 * Turns ESTALE into EINDOUBT. Use it in `catch` after a change that must not be repeated: the file
 * is gone, so the client cannot learn whether the change was made.
 */
export function staleAsInDoubt(error: unknown): never {
  if (!(error instanceof DafsError) || error.code !== 'ESTALE') throw error;
  const reason =
    'the change may or may not have been made, because its file can no longer be found';
  throw new DafsError('EINDOUBT', reason, {
    syscall: error.syscall,
    path: error.path,
    cause: error,
  });
}
