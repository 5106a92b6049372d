import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

import type { Addon } from '../../types/addon.js';
import { asError, codeOfErrno, DafsError } from '../base/errors.js';

let loaded: Addon | undefined;

function load(): Addon {
  const require = createRequire(import.meta.url);
  const root = fileURLToPath(new URL('../..', import.meta.url));
  try {
    // DAFS_ADDON names another build, such as one with sanitizers.
    const chosen = process.env.DAFS_ADDON;
    if (chosen) return require(chosen) as Addon;
    return (require('node-gyp-build') as (directory: string) => Addon)(root);
  } catch (cause) {
    const remedy = existsSync(`${root}/lib`) ? 'npm run build' : 'npm rebuild dafs-native';
    const problem = asError(cause).message.split('\n', 1).join('');
    const reason = `cannot load the native addon (${problem}); build it with \`${remedy}\``;
    throw new DafsError('ENOENT', reason, { cause });
  }
}

/** The addon, loaded on first use. */
export function addon(): Addon {
  return (loaded ??= load());
}

/** What the addon has thrown, as a DafsError if it has an errno. */
export function fromNative(error: unknown): unknown {
  if (error instanceof DafsError || !(error instanceof Error && 'errno' in error)) return error;
  return new DafsError(codeOfErrno(Number(error.errno)), error.message);
}

/** Runs a call into the addon. */
export function native<T>(call: (loadedAddon: Addon) => T): T {
  try {
    return call(addon());
  } catch (error) {
    throw fromNative(error);
  }
}
