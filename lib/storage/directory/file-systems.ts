// Tells which file systems under an export cannot keep the guarantees. docs/guarantees.md lists them.
import { lstat, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';

export interface Mount {
  readonly point: string;
  readonly type: string;
  readonly options: readonly string[];
}

export interface Caveat {
  readonly mount: Mount;
  /** False if the problem affects only unusual files. */
  readonly isSerious: boolean;
  readonly reason: string;
}

/** These give a file the same inode number and generation for as long as it exists. */
const LASTING_IDENTITY = /^(ext[234]|xfs|btrfs|tmpfs|overlay|f2fs|zfs|bcachefs)$/;
const MAX_ENTRIES_PROBED = 256;

export function hasLastingIdentity({ type }: Mount): boolean {
  return LASTING_IDENTITY.test(type);
}

function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory === '/' ? '/' : `${directory}/`);
}

/** Parses one line of /proc/self/mountinfo, as proc(5) describes it. */
function parseMount(line: string): Mount {
  const fields = line.split(' ');
  const [type = '', , options = ''] = fields.slice(fields.indexOf('-', 6) + 1);
  const point = (fields[4] ?? '').replace(/\\([0-7]{3})/g, (_, octal: string) =>
    String.fromCharCode(parseInt(octal, 8)),
  );
  return { point, type, options: options.split(',') };
}

/** The mount that holds the directory comes first, and then those that are mounted inside it. */
export async function mountsOf(realRoot: string): Promise<Mount[]> {
  const lines = (await readFile('/proc/self/mountinfo', 'utf8')).trimEnd().split('\n');
  // A later mount hides an earlier one at the same point.
  const visible = [...new Map(lines.map(parseMount).map((each) => [each.point, each])).values()];
  const above = visible.filter(({ point }) => isWithin(realRoot, point));
  const inside = visible.filter(({ point }) => point !== realRoot && isWithin(point, realRoot));
  return [...above.sort((a, b) => b.point.length - a.point.length).slice(0, 1), ...inside];
}

/**
 * Unless its layers share a file system or it has xino, overlayfs gives files another device number
 * than directories, and gives directories inode numbers that do not last.
 */
async function hasSeveralDevices(top: string, mounts: readonly Mount[]): Promise<boolean> {
  // What the server cannot look at, or what has just gone, tells nothing either way.
  const unseen = (): undefined => undefined;
  const device = (await lstat(top).catch(unseen))?.dev;
  const paths = [top];
  for (const path of paths) {
    const stats = await lstat(path).catch(unseen);
    if (stats?.isFile()) return stats.dev !== device;
    if (!stats?.isDirectory()) continue;
    const names = (await readdir(path).catch(unseen)) ?? [];
    const children = names
      .slice(0, MAX_ENTRIES_PROBED - paths.length)
      .map((name) => join(path, name));
    paths.push(...children.filter((child) => !mounts.some(({ point }) => point === child)));
  }
  return false;
}

async function hasIndex({ options }: Mount): Promise<boolean> {
  if (options.includes('index=on') || options.includes('index=off'))
    return options.includes('index=on');
  // The option is listed only where it differs from the default, which a container may not show.
  const usual = await readFile('/sys/module/overlay/parameters/index', 'latin1').catch(() => 'N');
  return usual.startsWith('Y');
}

/** `hasKernelHandles` says whether name_to_handle_at(2) works on the export's root. */
export async function caveatsOf(
  realRoot: string,
  mounts: readonly Mount[],
  hasKernelHandles: boolean,
): Promise<Caveat[]> {
  const caveats: Caveat[] = [];
  for (const mount of mounts) {
    const add = (reason: string, isSerious = true): number =>
      caveats.push({ mount, isSerious, reason });
    if (!hasLastingIdentity(mount)) {
      add(
        'it may not identify a file in the same way for as long as the file exists, so locks and ' +
          'fence lists can be lost, above all when it is mounted again; ' +
          'export ext4, XFS, Btrfs, tmpfs or overlayfs instead',
      );
    }
    if (mount.type !== 'overlay') continue;
    const isRoot = mount === mounts[0];
    if (isRoot && !hasKernelHandles) {
      add(
        'a file from a lower layer loses its locks and its fence list when it is first changed; ' +
          'use Linux 6.6 or later and allow name_to_handle_at, or export a volume',
      );
    }
    if (await hasSeveralDevices(isRoot ? realRoot : mount.point, mounts)) {
      add(
        'its layers are on different file systems, so a directory can lose its fence list; ' +
          'mount it with xino=on',
      );
    }
    if (mount.options.some((option) => option.endsWith('volatile')))
      add('it is mounted with volatile and ignores syncs, so no change is stable');
    if (!(await hasIndex(mount))) {
      add(
        'without index=on, a file that has several hard links in a lower layer becomes another ' +
          'file when it is first changed, and leaves its read locks, share reservations and fence list behind',
        false,
      );
    }
  }
  return caveats;
}
