// The directory that a mount covers, and the kernel's table of mounts.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { access, constants, readFile, realpath, stat, statfs } from 'node:fs/promises';
import { constants as system, networkInterfaces } from 'node:os';
import { basename, dirname, join } from 'node:path';

import { doNothing } from '../base/abort.js';
import { type ByteString, toBuffer, toText } from '../base/byte-string.js';
import { codeOfErrno, DafsError, hasCode } from '../base/errors.js';
import { type Link } from '../client/link.js';
import { FIRST_PAGE } from '../client/paths/listing.js';
import { STAT_ATTRIBUTES, toStats } from '../client/paths/stats.js';
import { GETATTR_INLINE } from '../protocol/procedures/attributes.js';
import { READDIR_INLINE } from '../protocol/procedures/directories.js';
import { isLoopback } from '../transport/peer.js';
import { detachMount } from './kernel.js';
import { FILE_SYSTEM_SUBTYPE } from './records.js';

const DEVICE = '/dev/fuse';
/** Not the user's PATH, which may lead into the mount. */
const HELPER_PATH = '/run/wrappers/bin:/usr/local/bin:/usr/bin:/bin';

export interface Mounted {
  /** Its own id and that of its device. */
  readonly id: string;
  readonly path: ByteString;
  readonly isOurKind: boolean;
}

async function allMounts(): Promise<Mounted[]> {
  const lines = (await readFile('/proc/self/mountinfo', 'latin1')).split('\n');
  return lines.map((line) => {
    const [id, , device, , path = ''] = line.split(' ');
    return {
      id: `${id ?? ''} ${device ?? ''}`,
      path: path.replace(/\\([0-7]{3})/g, (_, octal: string) =>
        String.fromCharCode(parseInt(octal, 8)),
      ),
      isOurKind: line.includes(` - fuse.${FILE_SYSTEM_SUBTYPE} `),
    };
  });
}

/** The one that is on top. */
export async function mountAt(path: ByteString): Promise<Mounted | undefined> {
  return (await allMounts()).findLast((each) => each.path === path);
}

/** Takes it out of the tree, if it is still there. Programs keep what they have open. */
export async function detach({ id }: Mounted): Promise<void> {
  const path = (await allMounts()).find((each) => each.id === id)?.path;
  if (path === undefined) return;
  if ((await mountAt(path))?.id !== id)
    throw new DafsError('EBUSY', 'another mount lies on top of it');
  const errno = await detachMount(path);
  if (errno === 0) return;
  if (errno !== system.errno.EPERM) throw new DafsError(codeOfErrno(errno));
  const helper = spawn('fusermount3', ['-u', '-z', '--', toText(path)], {
    cwd: '/',
    env: { PATH: HELPER_PATH },
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  // A helper that cannot be started has no status, and is reported below.
  const [status] = (await once(helper, 'exit').catch(() => [])) as unknown[];
  if (status !== 0) throw new DafsError('EPERM', 'fusermount3 has not unmounted it');
}

export async function checkDevice(): Promise<void> {
  // A device that cannot be examined is reported as missing.
  const found = await stat(DEVICE).catch(doNothing);
  if (!found?.isCharacterDevice()) {
    const remedy = 'load the module with `modprobe fuse`, or give the container --device /dev/fuse';
    throw new DafsError('ENODEV', `${DEVICE} is missing: ${remedy}`);
  }
  await access(DEVICE, constants.R_OK | constants.W_OK).catch(() => {
    throw new DafsError('EACCES', `this user may not open ${DEVICE}: give it the usual mode, 666`);
  });
}

/** Gives its real path. A mount that a killed process has left there is taken away. */
export async function prepareMountPoint(given: ByteString): Promise<ByteString> {
  const real = (path: ByteString): Promise<ByteString> => realpath(toBuffer(path), 'latin1');
  const path = await real(given).catch(async (error: unknown) => {
    if (!hasCode(error, 'ENOTCONN')) throw error;
    return join(await real(dirname(given)), basename(given));
  });
  const there = await mountAt(path);
  if (there?.isOurKind) {
    const isDead = await statfs(toBuffer(path)).then(
      () => false,
      (error: unknown) => hasCode(error, 'ENOTCONN'),
    );
    if (!isDead) throw new DafsError('EBUSY', 'a server is mounted there already');
    await detach(there);
  }
  if (!(await stat(toBuffer(path))).isDirectory()) throw new DafsError('ENOTDIR');
  return path;
}

function isOnThisHost({ session: { connection } }: Link): boolean {
  const address = connection.peerAddress?.address;
  if (connection.transport === 'shm' || address === undefined || isLoopback(address)) return true;
  return Object.values(networkInterfaces()).some((all) =>
    all?.some((each) => each.address === address),
  );
}

/** The server would come to the mount as it walks its export, and wait for itself. */
export async function checkOutsideExports(link: Link, path: ByteString): Promise<void> {
  if (!isOnThisHost(link)) return;
  // A user may be allowed the directory that it mounts and not the root. Only that is checked then.
  const ifRefused = (error: unknown): undefined => {
    if (!(error instanceof DafsError) || error.status === undefined) throw error;
  };
  const input = { file: link.root, wanted: STAT_ATTRIBUTES };
  const root = await link.session.call(GETATTR_INLINE, input).catch(ifRefused);
  // Named exports are the entries of the root.
  const page = await link.session
    .call(READDIR_INLINE, { ...FIRST_PAGE, ...input })
    .catch(ifRefused);
  const mounted = await link.resolver.stat('/', 'follow');
  const exported = [root, ...(page?.entries ?? [])]
    .flatMap((each) => each?.attributes.values ?? [])
    .concat(mounted)
    .map((attributes) => toStats(attributes, false));
  for (let above = path; ; above = dirname(above)) {
    const { ino, birthtimeMs, ctimeMs } = await stat(toBuffer(above));
    const isSame = (other: (typeof exported)[number]): boolean =>
      other.ino === ino &&
      (other.birthtimeMs > 0 ? other.birthtimeMs === birthtimeMs : other.ctimeMs === ctimeMs);
    if (exported.some(isSame)) {
      const reason = `it lies inside what the server exports (${toText(above)}); choose a directory outside that`;
      throw new DafsError('EDEADLK', reason);
    }
    if (above === '/') return;
  }
}
