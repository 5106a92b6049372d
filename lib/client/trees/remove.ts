// rm.
import { setTimeout as sleep } from 'node:timers/promises';

import { type Abortable, checkSignal } from '../../base/abort.js';
import { concurrently } from '../../base/concurrently.js';
import { DafsError, hasCode, ignoring } from '../../base/errors.js';
import { ObjectType } from '../../protocol/types.js';
import { checkFlags, checkInteger, childOf, parseFsOptions, type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { stat } from '../paths/attributes.js';
import { removeDirectory, unlink } from '../paths/entries.js';
import { list } from '../paths/listing.js';
import { systemCall } from '../paths/system-call.js';

export interface RmOptions extends Abortable {
  /** A path that does not exist is no error. */
  force?: boolean | undefined;
  recursive?: boolean | undefined;
  /** How often to try again when a directory has filled up meanwhile. Default: 0. */
  maxRetries?: number | undefined;
  /** In milliseconds, and this much longer each time. Default: 100. */
  retryDelay?: number | undefined;
}

const UNLINKS_AT_ONCE = 16;

export function parseRmOptions(options: RmOptions | undefined): RmOptions {
  const settings = parseFsOptions('rm', options, [
    'force',
    'recursive',
    'maxRetries',
    'retryDelay',
    'signal',
  ]);
  checkFlags(settings, 'force', 'recursive');
  checkInteger('options.maxRetries', settings.maxRetries ?? 0, 0, 2 ** 31 - 1);
  checkInteger('options.retryDelay', settings.retryDelay ?? 0, 0, 2 ** 31 - 1);
  return settings;
}

/** What somebody else removes meanwhile is no error. */
async function removeTree(link: Link, path: Path, signal: AbortSignal | undefined): Promise<void> {
  try {
    await removeDirectory(link, path);
    return;
  } catch (error) {
    // '..' is never empty, and what it holds is not what the caller named.
    if (!hasCode(error, 'ENOTEMPTY', 'EEXIST') || /(^|\/)\.\.\/*$/.test(path.bytes)) throw error;
  }
  // A listing that starts again holds only what has not been removed yet.
  await systemCall('scandir', path, () => removeEntries(link, path, signal));
  await removeDirectory(link, path);
}

async function removeEntries(
  link: Link,
  path: Path,
  signal: AbortSignal | undefined,
): Promise<void> {
  for await (const page of list(link, 'scandir', path, { signal })) {
    const directories = page.filter(({ attributes }) => attributes.type === ObjectType.DIRECTORY);
    const others = page.filter(({ attributes }) => attributes.type !== ObjectType.DIRECTORY);
    await concurrently(others, UNLINKS_AT_ONCE, async ({ name }) => {
      checkSignal(signal);
      await unlink(link, childOf(path, name)).catch(ignoring('ENOENT'));
    });
    for (const { name } of directories) {
      checkSignal(signal);
      await removeTree(link, childOf(path, name), signal).catch(ignoring('ENOENT'));
    }
  }
}

export async function remove(
  link: Link,
  path: Path,
  { force, recursive, maxRetries = 0, retryDelay = 100, signal }: RmOptions,
): Promise<void> {
  const found = await stat(link, path, 'keep').catch(force ? ignoring('ENOENT') : undefined);
  if (!found) return;
  const isDirectory = found.type === ObjectType.DIRECTORY;
  if (isDirectory && !recursive) {
    throw new DafsError(
      'ERR_FS_EISDIR',
      'the path is a directory, and `recursive` is not set',
    ).during('rm', path.text);
  }
  for (let tries = 1; ; tries++) {
    try {
      await (isDirectory ? removeTree(link, path, signal) : unlink(link, path)).catch(
        ignoring('ENOENT'),
      );
      return;
    } catch (error) {
      if (tries > maxRetries || !hasCode(error, 'EBUSY', 'EMFILE', 'ENFILE', 'ENOTEMPTY', 'EPERM'))
        throw error;
      await sleep(tries * retryDelay, undefined, { signal });
    }
  }
}
