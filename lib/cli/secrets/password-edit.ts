// Changes a password file that a server may be reading, and another `dafs passwd` changing.
import { constants, type Stats } from 'node:fs';
import { type FileHandle, open, readFile, realpath, rename, rm, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../../base/abort.js';
import { DafsError, hasCode, ignoring } from '../../base/errors.js';
import { parsePasswordFile, type PasswordFile } from '../../server/auth/password-file.js';
import { native } from '../../transport/addon.js';

const NEW_MODE = 0o600;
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

export async function readPasswordFile(path: string): Promise<PasswordFile> {
  await checkIsFile(path);
  return parsePasswordFile(await readFile(path), path);
}

async function openOrCreate(path: string, mayCreate: boolean): Promise<FileHandle> {
  try {
    await checkIsFile(path);
    return await open(path, 'r');
  } catch (error) {
    if (!mayCreate || !hasCode(error, 'ENOENT')) throw error;
    return open(path, constants.O_RDONLY | constants.O_CREAT, NEW_MODE);
  }
}

/** By flock(2), which ends with its holder, and so is never left behind. */
async function lock(path: string, mayCreate: boolean): Promise<Locked> {
  for (let waitedMs = 0; waitedMs < LOCK_WAIT_MS; waitedMs += LOCK_RETRY_MS) {
    const handle = await openOrCreate(path, mayCreate);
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
  const file = await open(path, 'wx', NEW_MODE).catch((error: unknown) => {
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
    await rm(draft, { force: true }).catch(doNothing);
    throw error;
  }
  const directory = await open(dirname(real), 'r').catch(ignoring('EACCES'));
  try {
    await directory?.sync();
  } finally {
    await directory?.close();
  }
}

/** Gives the user this hash, or with none removes it. Tells whether the user was there. */
export async function changeUser(path: string, user: string, hash?: string): Promise<boolean> {
  const locked = await lock(path, hash !== undefined);
  try {
    const { lines, users } = parsePasswordFile(await locked.handle.readFile(), path);
    const index = users.get(user)?.index;
    if (index === undefined && hash === undefined) return false;
    const kept = lines.at(-1) === '' ? lines.slice(0, -1) : [...lines];
    kept.splice(index ?? kept.length, 1, ...(hash === undefined ? [] : [`${user}:${hash}`]));
    await replace(locked, kept.map((line) => `${line}\n`).join(''));
    return index !== undefined;
  } finally {
    await locked.handle.close();
  }
}
