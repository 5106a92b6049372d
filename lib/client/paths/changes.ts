// The arguments of chmod, chown, utimes and truncate, as attributes to set.
import { isDate } from 'node:util/types';

import { invalidType } from '../../base/errors.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { type SetTime, TimeSource } from '../../protocol/types.js';
import { checkInteger } from '../arguments.js';
import { parseMode } from './open-flags.js';

/** A number, also in a string, counts seconds. */
export type TimeLike = Date | number | string;

/** As in chown(2), where it is also written -1. */
const UNCHANGED_ID = 2 ** 32 - 1;

export function modeChange(mode: unknown): FileAttributes {
  return { mode: parseMode(mode) };
}

export function ownerChange(uid: unknown, gid: unknown): FileAttributes {
  const owner = checkInteger('uid', uid, -1, UNCHANGED_ID) >>> 0;
  const group = checkInteger('gid', gid, -1, UNCHANGED_ID) >>> 0;
  return {
    ...(owner !== UNCHANGED_ID && { owner: String(owner) }),
    ...(group !== UNCHANGED_ID && { group: String(group) }),
  };
}

function secondsOf(name: string, time: unknown): number {
  if (typeof time === 'number' && time < 0 && Number.isFinite(time)) return Date.now() / 1000;
  const seconds = isDate(time)
    ? time.getTime() / 1000
    : typeof time === 'string'
      ? Number(time)
      : time;
  if (typeof seconds === 'number' && Math.abs(seconds) <= Number.MAX_SAFE_INTEGER) return seconds;
  throw invalidType(name, 'a valid Date or a time in seconds', time);
}

function timeOf(name: string, value: unknown): SetTime {
  const exact = secondsOf(name, value);
  // The rounding is that of node:fs: to whole microseconds, towards zero.
  const whole = Math.trunc(exact);
  const microseconds = Math.trunc(((exact - whole) * 1e9) / 1000);
  const borrow = microseconds < 0 ? 1 : 0;
  const time = {
    seconds: BigInt(whole - borrow),
    nanoseconds: (microseconds + borrow * 1e6) * 1000,
  };
  return { time, how: TimeSource.CLIENT };
}

export function timesChange(atime: unknown, mtime: unknown): FileAttributes {
  return { setAccessTime: timeOf('atime', atime), setModifyTime: timeOf('mtime', mtime) };
}

export function sizeChange(length: unknown = 0): FileAttributes {
  const { MIN_SAFE_INTEGER, MAX_SAFE_INTEGER } = Number;
  return {
    size: BigInt(Math.max(checkInteger('len', length, MIN_SAFE_INTEGER, MAX_SAFE_INTEGER), 0)),
  };
}
