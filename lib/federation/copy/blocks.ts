// The receiver's half of rsync's algorithm (Tridgell and Mackerras, 1996): a weak sum that can roll,
// and a strong one, for each block of the file that it has. Holes have no blocks.
import { createHash } from 'node:crypto';

import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { readBytes } from '../../storage/file-bytes.js';
import { type StoreFile } from '../../storage/store.js';

export type Extent = [start: number, end: number];

const STRONG_BYTES = 16;
export const SUM_BYTES = 4 + STRONG_BYTES;
export const FACTOR = 0x01000193;
const FACTOR_2 = Math.imul(FACTOR, FACTOR);
const FACTOR_3 = Math.imul(FACTOR_2, FACTOR);
const FACTOR_4 = Math.imul(FACTOR_2, FACTOR_2);
const MIN_BLOCK_BYTES = 2048;

export interface Sums {
  readonly blockBytes: number;
  readonly extents: Extent[];
  /** For each whole block of each extent: the weak sum, and then the strong one. */
  readonly bytes: Buffer;
}

/** The bytes as digits to the base FACTOR. `length` is a multiple of 4. */
export function weakSum(data: Uint8Array, start: number, length: number): number {
  let sum = 0;
  for (let at = start, end = start + length; at < end; at += 4) {
    sum =
      (Math.imul(sum, FACTOR_4) +
        Math.imul(data[at] as number, FACTOR_3) +
        Math.imul(data[at + 1] as number, FACTOR_2) +
        Math.imul(data[at + 2] as number, FACTOR) +
        (data[at + 3] as number)) |
      0;
  }
  return sum;
}

export function strongSum(data: Uint8Array, start: number, length: number): string {
  return createHash('sha256')
    .update(data.subarray(start, start + length))
    .digest('binary')
    .slice(0, STRONG_BYTES);
}

export async function extentsOf(file: StoreFile, size: number): Promise<Extent[]> {
  const extents: Extent[] = [];
  for (let position = 0; position < size;) {
    const { start, end } = await file.findData(position);
    if (end <= Math.max(start, position) || start >= size) break;
    position = Math.min(end, size);
    extents.push([start, position]);
  }
  return extents;
}

export async function sumsOf(file: StoreFile, size: number): Promise<Sums> {
  const extents = await extentsOf(file, size);
  const dataBytes = extents.reduce((sum, [start, end]) => sum + end - start, 0);
  // The square root weighs the sums against what is sent again around a change.
  const blockBytes = Math.min(
    Math.max(2 ** Math.ceil(Math.log2(dataBytes) / 2), MIN_BLOCK_BYTES),
    MAX_TRANSFER_BYTES,
  );
  const bytes = Buffer.alloc(Math.floor(dataBytes / blockBytes) * SUM_BYTES);
  let used = 0;
  for (const [start, end] of extents) {
    for (let position = start; position + blockBytes <= end; position += MAX_TRANSFER_BYTES) {
      const length = Math.min(end - position, MAX_TRANSFER_BYTES);
      const data = await readBytes(file, position, length);
      for (let at = 0; at + blockBytes <= length; at += blockBytes, used += SUM_BYTES) {
        bytes.writeInt32LE(weakSum(data, at, blockBytes), used);
        bytes.write(strongSum(data, at, blockBytes), used + 4, 'latin1');
      }
    }
  }
  return { blockBytes, extents, bytes: bytes.subarray(0, used) };
}
