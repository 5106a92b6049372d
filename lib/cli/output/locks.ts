import { type LockHolder } from '../../base/errors.js';
import { showText } from './names.js';

/** The first and the last byte. */
export function showRange({ position, length }: LockHolder): string {
  if (length !== Infinity) return `${position}-${position + length - 1}`;
  return position === 0 ? 'all' : `${position}-`;
}

export function describeLock(holder: LockHolder): string {
  return `a ${holder.type} lock of '${showText(holder.clientId)}' (bytes: ${showRange(holder)})`;
}
