import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

import { DafsError } from '../base/errors.js';

const PLACES = ['build/Release', `prebuilds/linux-${process.arch}`];

/** Where the library for LD_PRELOAD is. */
export function preloadPath(): string {
  const found = PLACES.map((place) =>
    fileURLToPath(new URL(`../../${place}/dafs-preload.so`, import.meta.url)),
  ).find(existsSync);
  if (found !== undefined) return found;
  throw new DafsError(
    'ENOENT',
    'dafs-preload.so is missing; build it with `npm rebuild dafs-native`',
  );
}
