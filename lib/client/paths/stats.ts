// Makes node:fs's own Stats objects from attributes, so that `instanceof` and `isFile()` work.
import { type BigIntStats, Stats, statSync } from 'node:fs';

import { type FileAttributes, fileAttributes } from '../../protocol/attributes.js';
import { FILE_SYSTEM_HANDLE_BYTES, MODE_BY_TYPE, type Time } from '../../protocol/types.js';

export const STAT_ATTRIBUTES = fileAttributes.bitmapOf([
  'type',
  'mode',
  'links',
  'size',
  'fileId',
  'spaceUsed',
  'accessTime',
  'createTime',
  'metadataTime',
  'modifyTime',
  'device',
  'handle',
  'owner',
  'group',
]);

const EPOCH: Time = { seconds: 0n, nanoseconds: 0 };
const BLOCK_BYTES = 4096;
const NOBODY = 65534;

let bigIntPrototype: object | undefined;

/** A number for the file system. Its handle may only be compared, so this is a hash of it. */
function deviceOf(handle = ''): number {
  let hash = 0x811c9dc5;
  for (let index = 0; index < FILE_SYSTEM_HANDLE_BYTES; index++) {
    hash = Math.imul(hash ^ handle.charCodeAt(index), 0x01000193);
  }
  return hash >>> 0;
}

/** As glibc's makedev. */
function encodeDevice({ major, minor }: NonNullable<FileAttributes['device']>): bigint {
  if (major === 0n && minor === 0n) return 0n;
  return (
    ((major & ~0xfffn) << 32n) |
    ((major & 0xfffn) << 8n) |
    ((minor & ~0xffn) << 12n) |
    (minor & 0xffn)
  );
}

function idOf(owner: string | undefined): number {
  const id = Number(owner);
  return Number.isInteger(id) ? id : NOBODY;
}

function fill(stats: object, from: FileAttributes, convert: typeof Number | typeof BigInt): void {
  const target = stats as Record<string, number | bigint>;
  target.dev = convert(deviceOf(from.handle));
  target.mode = convert((MODE_BY_TYPE.get(from.type ?? 0) ?? 0) | (from.mode ?? 0));
  target.nlink = convert(from.links ?? 1);
  target.uid = convert(idOf(from.owner));
  target.gid = convert(idOf(from.group));
  target.rdev = convert(from.device ? encodeDevice(from.device) : 0);
  target.blksize = convert(BLOCK_BYTES);
  target.ino = convert(from.fileId ?? 0);
  target.size = convert(from.size ?? 0);
  target.blocks = convert((from.spaceUsed ?? 0n) / 512n);
}

function millisecondsOf({ seconds, nanoseconds }: Time = EPOCH): number {
  return Number(seconds) * 1000 + nanoseconds / 1e6;
}

function nanosecondsOf({ seconds, nanoseconds }: Time = EPOCH): bigint {
  return seconds * 1_000_000_000n + BigInt(nanoseconds);
}

function addDates(stats: Stats | BigIntStats): void {
  const dateOf = (milliseconds: number | bigint): Date =>
    new Date(Math.round(Number(milliseconds)));
  stats.atime = dateOf(stats.atimeMs);
  stats.mtime = dateOf(stats.mtimeMs);
  stats.ctime = dateOf(stats.ctimeMs);
  stats.birthtime = dateOf(stats.birthtimeMs);
}

function numberStats(from: FileAttributes): Stats {
  const stats = Object.create(Stats.prototype) as Stats;
  fill(stats, from, Number);
  stats.atimeMs = millisecondsOf(from.accessTime);
  stats.mtimeMs = millisecondsOf(from.modifyTime);
  stats.ctimeMs = millisecondsOf(from.metadataTime);
  stats.birthtimeMs = millisecondsOf(from.createTime);
  return stats;
}

function bigIntStats(from: FileAttributes): BigIntStats {
  // node:fs does not export this class.
  bigIntPrototype ??= Object.getPrototypeOf(statSync('/', { bigint: true })) as object;
  const stats = Object.create(bigIntPrototype) as BigIntStats;
  fill(stats, from, BigInt);
  const { accessTime, modifyTime, metadataTime, createTime } = from;
  const times = {
    atime: accessTime,
    mtime: modifyTime,
    ctime: metadataTime,
    birthtime: createTime,
  };
  for (const name of ['atime', 'mtime', 'ctime', 'birthtime'] as const) {
    stats[`${name}Ns`] = nanosecondsOf(times[name]);
    stats[`${name}Ms`] = stats[`${name}Ns`] / 1_000_000n;
  }
  return stats;
}

export function toStats(from: FileAttributes, bigint: boolean | undefined): Stats | BigIntStats {
  const stats = bigint ? bigIntStats(from) : numberStats(from);
  addDates(stats);
  return stats;
}
