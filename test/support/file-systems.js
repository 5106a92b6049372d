// Real file systems of each supported type, mounted for one test. Use them in a mount namespace.
import { execFileSync } from 'node:child_process';
import { closeSync, mkdirSync, openSync, truncateSync, writeFileSync, writeSync } from 'node:fs';

import { plainEnvironment, temporaryDirectory } from './fixtures.js';

export const FILE_SYSTEMS = ['ext4', 'xfs', 'btrfs', 'tmpfs', 'overlay'];
export const FILE_SYSTEM_PACKAGES = {
  e2fsprogs: 'mkfs.ext4',
  xfsprogs: 'mkfs.xfs',
  'btrfs-progs': 'mkfs.btrfs',
};

/** The least that mkfs accepts, or that leaves some room. */
const SMALLEST_MIB = { ext4: 32, xfs: 300, btrfs: 128, tmpfs: 32, overlay: 32 };

export function shell(command, ...args) {
  const env = plainEnvironment({ PATH: `${process.env.PATH}:/usr/sbin:/sbin` });
  execFileSync(command, args, { env, stdio: ['ignore', 'ignore', 'inherit'] });
}

/** Mounts a new directory with these arguments of mount(8), until the test ends. */
function mountNew(t, ...args) {
  const path = temporaryDirectory(t);
  shell('mount', ...args, path);
  t.teardown(() => shell('umount', '--lazy', path)); // A loop device then detaches itself.
  return path;
}

/** `fillLower` makes the files of the lower layer. The layers lie on ext4, unless told otherwise. */
export function mountOverlay(t, { fillLower, options = '', mebibytes, lowerDisk } = {}) {
  const disk = mountFileSystem(t, 'ext4', mebibytes);
  const [lower, upper, work] = [`${lowerDisk ?? disk}/lower`, `${disk}/upper`, `${disk}/work`];
  for (const directory of [lower, upper, work]) mkdirSync(directory);
  fillLower?.(lower);
  const how = [
    '-t',
    'overlay',
    '-o',
    `lowerdir=${lower},upperdir=${upper},workdir=${work},${options}`,
    'overlay',
  ];
  const path = mountNew(t, ...how);
  const remount = () => {
    shell('umount', path);
    shell('mount', ...how, path);
  };
  return { path, remount };
}

/** Returns the path of an empty file system. Its image is in memory, so that syncs are quick. */
export function mountFileSystem(t, type, mebibytes = SMALLEST_MIB[type]) {
  if (type === 'overlay') return mountOverlay(t, { mebibytes }).path;
  if (type === 'tmpfs') return mountNew(t, '-t', 'tmpfs', '-o', `size=${mebibytes}m`, 'small');
  const image = `${mountNew(t, '-t', 'tmpfs', 'image')}/image`;
  writeFileSync(image, '');
  truncateSync(image, mebibytes * 2 ** 20);
  shell(`mkfs.${type}`, '-q', ...(type === 'ext4' ? ['-b', '4096', '-i', '4096'] : []), image);
  return mountNew(t, '-o', 'loop', image);
}

/** Appends to the file until not even one more block fits. */
export function fillDisk(path) {
  const file = openSync(path, 'a');
  const append = (bytes) => {
    const data = Buffer.alloc(bytes, 1);
    let written = 0;
    try {
      for (;;) written += writeSync(file, data);
    } catch (error) {
      if (error.code !== 'ENOSPC') throw error;
    }
    return written;
  };
  // Some file systems find more room when they sync.
  do shell('sync', '--file-system', path);
  while (append(2 ** 20) + append(4096) > 0);
  closeSync(file);
}
