import { readFileSync } from 'node:fs';

const MAX_PINNED_BYTES = 256 * 2 ** 20;

/** One of this process's soft limits, by its name in /proc. */
export function softLimit(name: 'open files' | 'locked memory'): number {
  const limits = readFileSync('/proc/self/limits', 'latin1');
  const [, count = Infinity] = new RegExp(`^Max ${name} +(\\d+)`, 'm').exec(limits) ?? [];
  return Number(count);
}

/** What a cache may pin unless told otherwise. It leaves room for queues, staging and the application. */
export function usualPinnedBytes(): number {
  return Math.min(Math.floor(softLimit('locked memory') / 4), MAX_PINNED_BYTES);
}
