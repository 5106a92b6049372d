// mkdir with `recursive`, and mkdtemp.
import { randomInt } from 'node:crypto';

import { DafsError, hasCode } from '../../base/errors.js';
import { ObjectType } from '../../protocol/types.js';
import { type Path, pathOf } from '../arguments.js';
import { type Link } from '../link.js';
import { stat } from '../paths/attributes.js';
import { makeDirectory } from '../paths/entries.js';

const LETTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';
const MAX_TRIES = 100;

/** Returns the first directory that it made. */
export async function makeDirectories(
  link: Link,
  path: Path,
  mode: number,
): Promise<Path | undefined> {
  let first: Path | undefined;

  const make = async (each: Path, mayMakeParent: boolean): Promise<void> => {
    try {
      await makeDirectory(link, each, mode);
      first ??= each;
    } catch (error) {
      const cut = each.bytes.lastIndexOf('/');
      if (hasCode(error, 'ENOENT') && mayMakeParent && cut > 0) {
        await make(pathOf(each.bytes.slice(0, cut)), true);
        return make(each, false);
      }
      if (!hasCode(error, 'EEXIST')) throw error;
      const found = await stat(link, each).catch((failure: unknown) => {
        if (each === path || !hasCode(failure, 'ENOENT', 'ELOOP')) throw failure;
      });
      if (found?.type !== ObjectType.DIRECTORY)
        throw new DafsError(each === path ? 'EEXIST' : 'ENOTDIR');
    }
  };

  await make(path, true).catch((error: unknown) => {
    throw error instanceof DafsError ? error.during('mkdir', path.text) : error;
  });
  return first;
}

export async function makeTemporaryDirectory(link: Link, prefix: Path): Promise<Path> {
  for (let tries = 1; ; tries++) {
    const suffix = Array.from({ length: 6 }, () => LETTERS.charAt(randomInt(LETTERS.length))).join(
      '',
    );
    const path = pathOf(prefix.bytes + suffix);
    try {
      await makeDirectory(link, path, 0o700);
      return path;
    } catch (error) {
      if (hasCode(error, 'EEXIST') && tries < MAX_TRIES) continue;
      throw error instanceof DafsError ? error.during('mkdtemp', `${prefix.text}XXXXXX`) : error;
    }
  }
}
