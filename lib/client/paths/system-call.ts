import { DafsError, hasCode } from '../../base/errors.js';
import { type Path } from '../arguments.js';

/** A handle goes stale when its name is given to another file between two steps of a call. */
const MAX_TRIES = 100;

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
  for (let tries = 1; ; tries++) {
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof DafsError) || error.syscall) throw error;
      if (tries === MAX_TRIES || !hasCode(error, 'ESTALE'))
        throw error.during(name, path.text, dest?.text);
    }
  }
}
