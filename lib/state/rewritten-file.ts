// Replaces a file that some processes may be reading, and others changing in the same way.
import { constants, type Stats } from 'node:fs';
import { type FileHandle, open, readFile, realpath, rename, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../base/abort.js';
import { DafsError, hasCode } from '../base/errors.js';
import { native } from '../transport/addon.js';
import { syncParentDirectory } from './sync-directory.js';

const DRAFT_MODE = 0o600;
const LOCK_WAIT_MS = 60_000;
const LOCK_RETRY_MS = 20;

interface Locked {
  /** With no link in it. */
  real: string;
  handle: FileHandle;
  stats: Stats;
}

/** A pipe would block, and a device must not be replaced. */
async function checkIsFile(path: string): Promise<void> {
  if (!(await stat(path)).isFile()) throw new DafsError('EINVAL', 'not a regular file');
}

export async function readRegularFile(path: string): Promise<Buffer> {
  await checkIsFile(path);
  return readFile(path);
}

async function openOrCreate(path: string, newMode: number | undefined): Promise<FileHandle> {
  try {
    await checkIsFile(path);
    return await open(path, 'r');
  } catch (error) {
    if (newMode === undefined || !hasCode(error, 'ENOENT')) throw error;
    return open(path, constants.O_RDONLY | constants.O_CREAT, newMode);
  }
}

/** By flock(2), which ends with its holder, and so is never left behind. */
async function lock(path: string, newMode: number | undefined): Promise<Locked> {
  for (let waitedMs = 0; waitedMs < LOCK_WAIT_MS; waitedMs += LOCK_RETRY_MS) {
    const handle = await openOrCreate(path, newMode);
    try {
      if (native((addon) => addon.tryLock(handle.fd))) {
        const real = await realpath(path);
        const [stats, named] = [await handle.stat(), await stat(real)];
        // The last holder may have put another file in its place.
        if (stats.ino === named.ino && stats.dev === named.dev) return { real, handle, stats };
      }
    } catch (error) {
      await handle.close();
      throw error;
    }
    await handle.close();
    await sleep(LOCK_RETRY_MS);
  }
  throw new DafsError('EBUSY', `another process has had it locked for ${LOCK_WAIT_MS / 1000} s`);
}

async function writeLike(path: string, text: string, { uid, gid, mode }: Stats): Promise<void> {
  const file = await open(path, 'wx', DRAFT_MODE).catch((error: unknown) => {
    if (!hasCode(error, 'EACCES')) throw error;
    throw new DafsError('EACCES', 'replacing it takes the right to write its directory');
  });
  try {
    await file.chown(uid, gid).catch((error: unknown) => {
      if (!hasCode(error, 'EPERM')) throw error;
      throw new DafsError('EPERM', `its owner and group, ${uid}:${gid}, cannot be kept; be root`);
    });
    await file.chmod(mode & 0o7777);
    await file.writeFile(text);
    await file.sync();
  } finally {
    await file.close();
  }
}

async function replace({ real, stats }: Locked, text: string): Promise<void> {
  // Only the holder of the lock uses this name, so what is there was left by one that was killed.
  const draft = join(dirname(real), `.${basename(real)}.dafs-new`);
  await rm(draft, { force: true });
  try {
    await writeLike(draft, text, stats);
    await rename(draft, real);
  } catch (error) {
    await rm(draft, { force: true }).catch(doNothing); // The next change removes it otherwise.
    throw error;
  }
  await syncParentDirectory(real);
}

/**
 * `change` gives the new contents, or undefined to keep the old. The file keeps its owner and mode.
 * With `newMode`, a missing file is taken for an empty one.
 */
export async function rewriteFile(
  path: string,
  change: (old: Buffer) => string | undefined,
  newMode?: number,
): Promise<void> {
  const locked = await lock(path, newMode);
  try {
    const text = change(await locked.handle.readFile());
    if (text !== undefined) await replace(locked, text);
  } finally {
    await locked.handle.close();
  }
}
