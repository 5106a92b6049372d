// A file's attributes, for people and for programs.
import { constants, type Stats } from 'node:fs';

import { type ByteString } from '../../base/byte-string.js';
import { type Place } from '../files/place.js';
import { jsonFields } from './names.js';

export interface Described {
  place: Place;
  stats: Stats;
  /** Of a symbolic link. */
  target?: ByteString | undefined;
}

const TYPES = new Map([
  [constants.S_IFREG, { letter: '-', name: 'file' }],
  [constants.S_IFDIR, { letter: 'd', name: 'directory' }],
  [constants.S_IFLNK, { letter: 'l', name: 'symlink' }],
  [constants.S_IFIFO, { letter: 'p', name: 'fifo' }],
  [constants.S_IFSOCK, { letter: 's', name: 'socket' }],
  [constants.S_IFCHR, { letter: 'c', name: 'character-device' }],
  [constants.S_IFBLK, { letter: 'b', name: 'block-device' }],
]);

export function typeOf({ mode }: Stats): { letter: string; name: string } {
  return TYPES.get(mode & constants.S_IFMT) ?? { letter: '?', name: 'unknown' };
}

/** Such as `drwxr-xr-x`. */
export function modeLetters(stats: Stats): string {
  const triples = ['-xSs', '-xSs', '-xTt'].map((lastLetters, index) => {
    const bits = stats.mode >> (6 - 3 * index);
    const special = stats.mode & (0o4000 >> index) ? 2 : 0;
    return `${bits & 4 ? 'r' : '-'}${bits & 2 ? 'w' : '-'}${lastLetters.charAt(special + (bits & 1))}`;
  });
  return typeOf(stats).letter + triples.join('');
}

export function modeDigits({ mode }: Stats): string {
  return (mode & 0o7777).toString(8).padStart(4, '0');
}

/** Null for a time beyond the range of a Date. */
export function isoTime(milliseconds: number): string | null {
  return new Date(Math.floor(milliseconds)).toJSON();
}

/** Such as `2024-05-17 09:30`, in the local time zone. */
export function localTime(milliseconds: number): string {
  const offsetMs = new Date(milliseconds).getTimezoneOffset() * 60_000;
  return isoTime(milliseconds - offsetMs)?.replace(/T(\d+:\d+).*/, ' $1') ?? '?';
}

export function jsonOf({ place, stats, target }: Described): object {
  return {
    ...jsonFields('name', place.name || '/'),
    ...jsonFields('path', place.argument),
    type: typeOf(stats).name,
    ...(target !== undefined && jsonFields('target', target)),
    size: stats.size,
    allocatedBytes: stats.blocks * 512,
    mode: modeDigits(stats),
    nlink: stats.nlink,
    uid: stats.uid,
    gid: stats.gid,
    ino: stats.ino,
    atime: isoTime(stats.atimeMs),
    mtime: isoTime(stats.mtimeMs),
    ctime: isoTime(stats.ctimeMs),
    birthtime: stats.birthtimeMs === 0 ? null : isoTime(stats.birthtimeMs),
  };
}
