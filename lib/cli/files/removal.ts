import { concurrently } from '../../base/concurrently.js';
import { hasCode, ignoring } from '../../base/errors.js';
import { type Place } from './place.js';

/** Who hears of what is removed, and of what is not. */
export interface Witness {
  attempt(work: () => Promise<unknown>): Promise<boolean>;
  tell(line: string): Promise<void>;
}

const UNLINKS_AT_ONCE = 16;

/** What somebody else has removed meanwhile is no error. */
export async function removeEntry(place: Place, isDirectory: boolean): Promise<void> {
  await place
    .call((fs, path) => (isDirectory ? fs.rmdir(path) : fs.unlink(path)))
    .catch(ignoring('ENOENT'));
}

/** Removes all that it can. It follows no link, and leaves alone what is attached or mounted. Tells whether the directory has gone. */
export async function removeTree(directory: Place, witness: Witness): Promise<boolean> {
  const remove = (place: Place, isDirectory: boolean): Promise<boolean> =>
    witness.attempt(async () => {
      await removeEntry(place, isDirectory);
      await witness.tell(`removed ${place.shown}`);
    });
  let isGone = false as boolean;
  const mayEnter = await witness.attempt(async () => {
    // Only rmdir can tell every junction and mount point from a directory.
    isGone = await removeEntry(directory, true).then(
      () => true,
      (error: unknown) => {
        // Any other error is met again, and reported, when the emptied directory is removed.
        if (hasCode(error, 'EBUSY')) throw error;
        return false;
      },
    );
    if (isGone) await witness.tell(`removed ${directory.shown}`);
  });
  if (isGone || !mayEnter) return isGone;
  const below: Place[] = [];
  let failures = 0;
  const isListed = await witness.attempt(() =>
    concurrently(directory.entries(), UNLINKS_AT_ONCE, async ({ name, isDirectory }) => {
      if (isDirectory) below.push(directory.child(name));
      else if (!(await remove(directory.child(name), false))) failures++;
    }),
  );
  for (const place of below) if (!(await removeTree(place, witness))) failures++;
  return isListed && failures === 0 && remove(directory, true);
}
