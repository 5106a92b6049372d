// Makes node:fs's own Stats objects from attributes, so that `instanceof` and `isFile()` work.
import { type BigIntStats, Stats, statSync } from 'node:fs';

import { type FileAttributes, fileAttributes } from '../../protocol/attributes.js';
import { type Summary, summaryOf } from '../../protocol/procedures/stat.js';
import { type Time } from '../../protocol/types.js';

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

let bigIntPrototype: object | undefined;

/** As glibc's makedev. */
function encodeDevice(summary: Summary): bigint {
  const [major, minor] = [BigInt(summary.major), BigInt(summary.minor)];
  return (
    ((major & ~0xfffn) << 32n) |
    ((major & 0xfffn) << 8n) |
    ((minor & ~0xffn) << 12n) |
    (minor & 0xffn)
  );
}

function nanosecondsOf({ seconds, nanoseconds }: Time = EPOCH): bigint {
  return seconds * 1_000_000_000n + BigInt(nanoseconds);
}

function addDates(stats: Stats | BigIntStats): void {
  stats.atime = new Date(Math.round(Number(stats.atimeMs)));
  stats.mtime = new Date(Math.round(Number(stats.mtimeMs)));
  stats.ctime = new Date(Math.round(Number(stats.ctimeMs)));
  stats.birthtime = new Date(Math.round(Number(stats.birthtimeMs)));
}

export function statsOf(from: Summary): Stats {
  const stats = Object.create(Stats.prototype) as Stats;
  stats.dev = from.fileSystem;
  stats.mode = from.mode;
  stats.nlink = from.links;
  stats.uid = from.owner;
  stats.gid = from.group;
  stats.rdev = from.major === 0 && from.minor === 0 ? 0 : Number(encodeDevice(from));
  stats.blksize = BLOCK_BYTES;
  stats.ino = from.fileIdHigh * 2 ** 32 + from.fileIdLow;
  stats.size = from.size;
  stats.blocks = Math.floor(from.spaceUsed / 512);
  stats.atimeMs = from.accessSeconds * 1000 + from.accessNs / 1e6;
  stats.mtimeMs = from.modifySeconds * 1000 + from.modifyNs / 1e6;
  stats.ctimeMs = from.metadataSeconds * 1000 + from.metadataNs / 1e6;
  stats.birthtimeMs = from.createSeconds * 1000 + from.createNs / 1e6;
  addDates(stats);
  return stats;
}

function bigIntStats(from: FileAttributes): BigIntStats {
  // node:fs does not export this class.
  bigIntPrototype ??= Object.getPrototypeOf(statSync('/', { bigint: true })) as object;
  const stats = Object.create(bigIntPrototype) as BigIntStats;
  const summary = summaryOf(from);
  stats.dev = BigInt(summary.fileSystem);
  stats.mode = BigInt(summary.mode);
  stats.nlink = BigInt(summary.links);
  stats.uid = BigInt(summary.owner);
  stats.gid = BigInt(summary.group);
  stats.rdev = encodeDevice(summary);
  stats.blksize = BigInt(BLOCK_BYTES);
  stats.ino = from.fileId ?? 0n;
  stats.size = from.size ?? 0n;
  stats.blocks = (from.spaceUsed ?? 0n) / 512n;
  const times = {
    atime: from.accessTime,
    mtime: from.modifyTime,
    ctime: from.metadataTime,
    birthtime: from.createTime,
  };
  for (const name of ['atime', 'mtime', 'ctime', 'birthtime'] as const) {
    stats[`${name}Ns`] = nanosecondsOf(times[name]);
    stats[`${name}Ms`] = stats[`${name}Ns`] / 1_000_000n;
  }
  addDates(stats);
  return stats;
}

export function toStats(from: FileAttributes, bigint: boolean | undefined): Stats | BigIntStats {
  return bigint ? bigIntStats(from) : statsOf(summaryOf(from));
}
