// The file that `dafs lock` locks.
import { constants } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { DafsError, hasCode, ignoring } from '../../base/errors.js';
import { DafsFile } from '../../client/file.js';
import { type LockOptions } from '../../client/locks/lock-options.js';
import { type DafsLock } from '../../client/locks/lock.js';
import { forfeitStep } from '../../client/locks/steps.js';
import { type OpenFile } from '../../client/open-file.js';
import { resultOf } from '../../client/session/session.js';
import { blaming, Failure } from '../failure.js';
import { type Place } from '../files/place.js';
import { describeLock } from '../output/locks.js';

export class LockedFile {
  private constructor(
    private readonly place: Place,
    private readonly file: DafsFile,
  ) {}

  /** Asks for no more than it needs: creating takes a sync, and an export that may be changed. */
  static open(place: Place, isShared: boolean): Promise<LockedFile> {
    const access = isShared ? constants.O_RDONLY : constants.O_WRONLY;
    return place.ask(async (client, path) => {
      const file = await client.open(path, access).catch(ignoring('ENOENT'));
      return new LockedFile(place, file ?? (await client.open(path, access | constants.O_CREAT)));
    });
  }

  /**
   * Undefined if another still has it after `waitMs`. That time starts with the first refusal, so
   * that a slow server is never taken for a conflict.
   */
  async lock(
    options: LockOptions,
    waitMs: number,
    onConflict: (obstacle: string) => void,
  ): Promise<DafsLock | undefined> {
    const { file, place } = this;
    const attempt = (more: LockOptions): Promise<DafsLock | undefined> =>
      file.lock({ ...options, ...more }).catch((error: unknown) => {
        if (hasCode(error, 'ABORT_ERR')) return undefined;
        if (!(error instanceof DafsError && error.holder)) throw error;
        const obstacle = describeLock(error.holder);
        if (error.code === 'ELOCKBROKEN')
          throw new Failure(place, `${obstacle} is broken; mend what it guarded, under --repair`);
        onConflict(obstacle);
        return undefined;
      });
    return blaming(place, async () => {
      const lock = await attempt({});
      if (lock ?? waitMs === 0) return lock;
      const signal = waitMs === Infinity ? undefined : AbortSignal.timeout(waitMs);
      return attempt({ wait: true, signal });
    });
  }

  /** A process that has been frozen learns of a loss only when it next hears from the server. */
  async hearFromServer(): Promise<void> {
    // Only the round trip matters. If it fails, the lock's signal or its release reports the loss.
    await this.file.stat().catch(doNothing);
  }

  /** Gives up the lock as a holder that has died does. */
  breakLock(): Promise<void> {
    const { link, holding } = DafsFile.openOf(this.file) as OpenFile;
    // First, so that neither a reconnection nor closing the file takes it for held.
    holding.locks.lose('it was given up');
    return blaming(this.place, async () => {
      resultOf(await link.session.ask(forfeitStep(holding)));
    });
  }
}
