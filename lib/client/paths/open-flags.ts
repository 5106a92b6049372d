import { createHash } from 'node:crypto';
import { constants, readFileSync } from 'node:fs';
import { inspect } from 'node:util';

import { DafsError, invalidType, invalidValue, outOfRange } from '../../base/errors.js';
import { ShareAccess, Stability } from '../../protocol/types.js';
import { checkChoice } from '../arguments.js';

export type OpenFlags = string | number;

export interface OpenMode {
  read: boolean;
  write: boolean;
  create: boolean;
  exclusive: boolean;
  truncate: boolean;
  append: boolean;
  noFollow: boolean;
  /** Only a directory will do. */
  directory: boolean;
  /** Of each write. */
  stability: number;
  /** Of a file that is created. */
  permissions: number;
  /** The bits of ShareAccess that other opens may not have. */
  deny?: number;
  shareKey?: bigint;
}

const {
  O_APPEND,
  O_CREAT,
  O_DIRECTORY,
  O_DSYNC,
  O_EXCL,
  O_NOFOLLOW,
  O_RDONLY,
  O_RDWR,
  O_SYNC,
  O_TRUNC,
  O_WRONLY,
} = constants;
const ACCESS_BITS = O_RDONLY | O_WRONLY | O_RDWR;

const FLAGS_BY_NAME = new Map<string, number>([
  ['r', O_RDONLY],
  ['rs', O_RDONLY | O_SYNC],
  ['sr', O_RDONLY | O_SYNC],
  ['w', O_WRONLY | O_CREAT | O_TRUNC],
  ['wx', O_WRONLY | O_CREAT | O_TRUNC | O_EXCL],
  ['xw', O_WRONLY | O_CREAT | O_TRUNC | O_EXCL],
  ['a', O_WRONLY | O_CREAT | O_APPEND],
  ['ax', O_WRONLY | O_CREAT | O_APPEND | O_EXCL],
  ['xa', O_WRONLY | O_CREAT | O_APPEND | O_EXCL],
  ['as', O_WRONLY | O_CREAT | O_APPEND | O_SYNC],
  ['sa', O_WRONLY | O_CREAT | O_APPEND | O_SYNC],
]);

function bitsOf(flags: unknown): number {
  if (typeof flags === 'number' && Number.isInteger(flags)) return flags;
  const bits = typeof flags === 'string' ? FLAGS_BY_NAME.get(flags.replace(/\+$/, '')) : undefined;
  if (bits === undefined)
    throw invalidValue(`The argument 'flags' is invalid. Received ${inspect(flags)}`);
  return (flags as string).endsWith('+') ? (bits & ~ACCESS_BITS) | O_RDWR : bits;
}

export function parseMode(mode: unknown): number {
  if (typeof mode === 'string' && !/^[0-7]+$/.test(mode)) {
    throw invalidValue(
      `The argument 'mode' must be a number or an octal string. Received ${inspect(mode)}`,
    );
  }
  const number = typeof mode === 'string' ? parseInt(mode, 8) : mode;
  if (typeof number !== 'number') throw invalidType('mode', 'of type number', mode);
  if (number !== number >>> 0) throw outOfRange('mode', 'an integer >= 0 && <= 4294967295', mode);
  return number & 0o7777;
}

/** process.umask() finds out by setting it, which would race with other threads' files. */
export function applyUmask(permissions: number): number {
  const [, octal = '22'] =
    /^Umask:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'latin1')) ?? [];
  return permissions & ~parseInt(octal, 8);
}

export function parseOpenMode(flags: unknown, mode: unknown): OpenMode {
  const bits = bitsOf(flags);
  const permissions = parseMode(mode ?? 0o666);
  const has = (bit: number): boolean => (bits & bit) !== 0;
  const write = (bits & ACCESS_BITS) !== O_RDONLY;
  if (has(O_DIRECTORY) && has(O_CREAT))
    throw new DafsError('EINVAL', 'open() cannot create a directory');
  const stability = (bits & O_SYNC) === O_SYNC ? Stability.FILE_SYNC : Stability.DATA_SYNC;
  return {
    read: (bits & ACCESS_BITS) !== O_WRONLY,
    write,
    create: has(O_CREAT),
    exclusive: has(O_CREAT) && has(O_EXCL),
    truncate: has(O_TRUNC),
    append: has(O_APPEND),
    noFollow: has(O_NOFOLLOW),
    directory: has(O_DIRECTORY),
    stability: has(O_DSYNC) ? stability : Stability.UNSTABLE,
    permissions: has(O_CREAT) ? applyUmask(permissions) : 0,
  };
}

const DENIED = { read: ShareAccess.READ, write: ShareAccess.WRITE, both: ShareAccess.BOTH };

export function parseSharing(
  deny: keyof typeof DENIED | undefined,
  key: unknown,
): Pick<OpenMode, 'deny' | 'shareKey'> {
  if (deny !== undefined) checkChoice('options.deny', deny, Object.keys(DENIED));
  const denying = { deny: deny === undefined ? 0 : DENIED[deny] };
  if (key === undefined) return denying;
  if (typeof key === 'string')
    return { ...denying, shareKey: createHash('sha256').update(key).digest().readBigUint64BE() };
  if (typeof key !== 'number' && typeof key !== 'bigint')
    throw invalidType('options.shareKey', 'a string, a number or a bigint', key);
  const isWhole = typeof key === 'bigint' || Number.isSafeInteger(key);
  if (!isWhole || key < 0 || key >= 2n ** 64n)
    throw outOfRange('options.shareKey', 'an integer >= 0 && < 2 ** 64', key);
  return { ...denying, shareKey: BigInt(key) };
}
