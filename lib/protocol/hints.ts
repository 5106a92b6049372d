// Cache hints (draft section 6.5.6).

/** The numbers are the draft's access patterns, and also those of posix_fadvise on Linux. */
export const PATTERNS = { normal: 0, random: 1, sequential: 2, willneed: 3, dontneed: 4 } as const;

/** How a file, or a part of it, is going to be used. */
export type Advice = keyof typeof PATTERNS;

const PREFETCH = 1;
const UNKNOWN_LEVEL = 4;

/** A level runs from 1, surely not soon, to 7, very likely soon. */
function word(readLevel: number, writeLevel: number): number {
  return (readLevel << 1) | (writeLevel << 4);
}

function highestLevel(hint: number): number {
  return Math.max((hint >> 1) & 7 || UNKNOWN_LEVEL, (hint >> 4) & 7 || UNKNOWN_LEVEL);
}

/** The hint that rides on a read or write. */
export function hintOf(advice: Advice | undefined): number {
  if (advice === 'dontneed') return word(1, 1);
  return advice === 'willneed' ? word(7, UNKNOWN_LEVEL) : 0;
}

/** Whether the data will be neither read nor written again soon. */
export function isUnwanted(hint: number): boolean {
  return highestLevel(hint) <= 2;
}

export function asksForPrefetch(hint: number): boolean {
  return (hint & PREFETCH) !== 0 && highestLevel(hint) >= UNKNOWN_LEVEL;
}
