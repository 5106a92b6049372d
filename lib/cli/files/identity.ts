// Whether two places are one file. A file can be reached locally, through a server under any of its
// names, and through another server, and each way has device numbers of its own.
import { type Stats } from 'node:fs';

import { ignoring } from '../../base/errors.js';
import { type Place } from './place.js';

export interface Found {
  place: Place;
  stats: Stats;
}

/** For stats that were taken together: all that every way to one file reports alike. */
export function looksTheSame(a: Stats, b: Stats): boolean {
  return (['ino', 'mode', 'size', 'mtimeMs', 'ctimeMs'] as const).every((key) => a[key] === b[key]);
}

export async function areSame(a: Found, b: Found): Promise<boolean> {
  if (a.stats.ino !== b.stats.ino) return false;
  if (a.place.origin === b.place.origin && a.stats.dev === b.stats.dev) return true;
  // Each export of a server has its own device number too, and exports may overlap.
  if (!a.place.isRemote && !b.place.isRemote) return false;
  const again = ({ place, stats }: Found): Promise<Stats> =>
    stats.isSymbolicLink() ? place.lstat() : place.stat();
  const [before, other, after] = [await again(a), await again(b), await again(a)];
  // A file that is being written never looks the same twice, but it keeps its time of birth.
  if (!looksTheSame(before, after)) return before.birthtimeMs === other.birthtimeMs;
  return looksTheSame(before, other);
}

/** Whether `place`, which need not exist, is below `directory`, as far as its volume shows. */
export async function isBelow(place: Place, directory: Found): Promise<boolean> {
  // If the parent is missing or closed, the copy or move into it fails with that error.
  let above = await place.parent.resolved().catch(ignoring('ENOENT', 'EACCES'));
  for (; above; above = above.path === '/' ? undefined : above.parent) {
    if (await areSame(directory, { place: above, stats: await above.stat() })) return true;
  }
  return false;
}
