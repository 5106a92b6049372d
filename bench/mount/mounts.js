import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync } from 'node:fs';

import { preloadPath } from '../../dist/mount/preload.js';
import { startScript } from '../processes.js';

/** @import { Setting } from '../main.js' */

/**
 * A way to the export. `wrapper` is what a command is to be run under.
 * @typedef {{ directory: string, wrapper: string[] }} Way
 */

/**
 * Gives `work` the export locally, through bindfs, and through a mount with and without the library.
 * A second mount keeps names if `caches`, and otherwise uses tcp.
 * @template T
 * @param {Setting} setting
 * @param {boolean} caches
 * @param {(ways: Record<string, Way>) => Promise<T>} work
 * @returns {Promise<T>}
 */
export async function withMounts({ directory, url, work: scratch }, caches, work) {
  const [bound = '', shm = '', other = ''] = ['bindfs', 'shm', 'other'].map((name) =>
    mkdtempSync(`${scratch}/${name}-`),
  );
  const [variant, variantFlags] = caches
    ? ['--cache-names', ['--transport', 'shm', '--cache-names']]
    : ['tcp', ['--transport', 'tcp']];
  const preloaded = ['env', `LD_PRELOAD=${preloadPath()}`];
  const unmountAll = () => spawnSync('umount', ['--lazy', bound, shm, other]);
  // Before the scratch directory is removed, with all that shows in it.
  process.prependListener('exit', unmountAll);
  try {
    execFileSync('bindfs', [...(caches ? [] : ['-o', 'direct_io']), directory, bound]);
    const mount = ['mount', ...(caches ? [] : ['--no-cache'])];
    await startScript('../dist/cli/main.js', ...mount, '--transport', 'shm', url, shm);
    await startScript('../dist/cli/main.js', ...mount, ...variantFlags, url, other);
    return await work({
      local: { directory, wrapper: ['env'] },
      bindfs: { directory: bound, wrapper: ['env'] },
      mount: { directory: shm, wrapper: ['env'] },
      library: { directory: shm, wrapper: preloaded },
      [`mount, ${variant}`]: { directory: other, wrapper: ['env'] },
      [`library, ${variant}`]: { directory: other, wrapper: preloaded },
    });
  } finally {
    process.off('exit', unmountAll);
    unmountAll();
  }
}
