// Gives a copy the owner, mode and times of another file.
import { type Stats } from 'node:fs';

import { asError, hasCode, ignoring } from '../../base/errors.js';
import { reasonOf } from '../failure.js';
import { type Place } from '../files/place.js';
import { type Handle } from '../files/volume.js';

const SET_ID = 0o6000;

/** Only root gives files away, and some file systems have no owners, modes or times. */
const NOT_ALLOWED = ['EPERM', 'EINVAL', 'ENOTSUP', 'ENOSYS'];
/** For an owner, which is kept only where that is allowed. */
const ifAllowed = ignoring(...NOT_ALLOWED);

/** The data is whole, so the copy goes on. But the user is told what it lacks. */
function warningOf(place: Place, what: string): (error: unknown) => void {
  return (error) => {
    if (!hasCode(error, ...NOT_ALLOWED)) throw error;
    console.error(`dafs: ${place.shown}: cannot set its ${what}: ${reasonOf(asError(error))}`);
  };
}

/**
 * A string, because utimes takes a negative number for "now". It cuts to whole microseconds, so
 * half of one is added: a double may lie just short of the time that it stands for.
 */
function secondsOf(milliseconds: number): string {
  const microseconds = Math.floor(milliseconds * 1000 + 0.25);
  const margin = microseconds % 1e6 === 0 ? 0 : Math.sign(microseconds) / 2;
  return String((microseconds + margin) / 1e6);
}

export async function keepOwnerAndMode(
  place: Place,
  file: Handle,
  { uid, gid, mode }: Pick<Stats, 'uid' | 'gid' | 'mode'>,
): Promise<void> {
  const isOwned = await file.chown(uid, gid).then(() => true, ifAllowed);
  if (!isOwned) await file.chown(-1, gid).catch(ifAllowed);
  // A set-ID bit must not come to stand for another user.
  await setMode(place, file, isOwned ? mode : mode & ~SET_ID);
}

export async function setMode(place: Place, file: Handle, mode: number): Promise<void> {
  await file.chmod(mode & 0o7777).catch(warningOf(place, 'mode'));
}

export async function keepAttributes(place: Place, file: Handle, like: Stats): Promise<void> {
  await file
    .utimes(secondsOf(like.atimeMs), secondsOf(like.mtimeMs))
    .catch(warningOf(place, 'times'));
  await keepOwnerAndMode(place, file, like);
}

export function keepLinkAttributes(link: Place, like: Stats): Promise<void> {
  return link.call(async (fs, path) => {
    await fs
      .lutimes(path, secondsOf(like.atimeMs), secondsOf(like.mtimeMs))
      .catch(warningOf(link, 'times'));
    await fs.lchown(path, like.uid, like.gid).catch(ifAllowed);
  });
}
