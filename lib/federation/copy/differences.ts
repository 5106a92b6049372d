// The sender's half of rsync's algorithm: which parts of a file the receiver has, and where.
import { DafsError } from '../../base/errors.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { readBytes } from '../../storage/file-bytes.js';
import { type StoreFile } from '../../storage/store.js';
import { type Extent, FACTOR, strongSum, SUM_BYTES, type Sums, weakSum } from './blocks.js';

/** Bytes to send, or so many that the receiver has at `from`. */
export type Piece =
  { position: number; data: Buffer } | { position: number; from: number; length: number };

const FILTER_BITS = 22;

export class Basis {
  readonly blockBytes: number;
  /** By position. */
  readonly blocks = new Map<number, string>();
  private readonly positions = new Map<string, number>();
  private readonly weakSums = new Set<number>();
  /** By the upper bits of a weak sum. Most that no block has stop here. */
  private readonly filter: Uint8Array;
  private readonly shift: number;
  /** What the first byte of a block has been multiplied by, once the block has rolled on. */
  private readonly firstFactor: number;

  constructor(readonly sums: Sums) {
    const { blockBytes, extents, bytes } = sums;
    if (!(blockBytes >= 4 && blockBytes <= MAX_TRANSFER_BYTES && blockBytes % 4 === 0))
      throw new DafsError('EPROTO', 'the sums of a file are malformed');
    this.blockBytes = blockBytes;
    const bits = Math.min(Math.ceil(Math.log2(bytes.length + 1)) + 2, FILTER_BITS);
    this.filter = new Uint8Array(2 ** bits);
    this.shift = 32 - bits;
    let at = 0;
    for (const [start, end] of extents) {
      for (
        let position = start;
        position + blockBytes <= end;
        position += blockBytes, at += SUM_BYTES
      ) {
        const [weak, strong] = [
          bytes.readInt32LE(at),
          bytes.toString('latin1', at + 4, at + SUM_BYTES),
        ];
        this.filter[weak >>> this.shift] = 1;
        this.weakSums.add(weak);
        this.blocks.set(position, strong);
        this.positions.set(strong, position);
      }
    }
    let factor = 1;
    for (let left = blockBytes; left > 0; left--) factor = Math.imul(factor, FACTOR);
    this.firstFactor = factor;
  }

  /** The first block of `data` from `start` on that the receiver has. `data` has at least one. */
  search(data: Buffer, start: number): { at: number; from: number } | undefined {
    const { blockBytes, filter, shift, firstFactor } = this;
    // After a block that matches, the next mostly does too, and needs no weak sum.
    const next = this.positions.get(strongSum(data, start, blockBytes));
    if (next !== undefined) return { at: start, from: next };
    let weak = weakSum(data, start, blockBytes);
    let misled = weak;
    for (let at = start + 1, last = data.length - blockBytes; at <= last; at++) {
      weak =
        (Math.imul(weak, FACTOR) -
          Math.imul(data[at - 1] as number, firstFactor) +
          (data[at + blockBytes - 1] as number)) |
        0;
      if (filter[weak >>> shift] === 0 || weak === misled || !this.weakSums.has(weak)) continue;
      const from = this.positions.get(strongSum(data, at, blockBytes));
      if (from !== undefined) return { at, from };
      misled = weak; // or a run of one byte would cost a strong sum at each step
    }
    return undefined;
  }

  /** Whether it has data only where these have. Changing it in place can make no hole. */
  liesWithin(extents: readonly Extent[], size: number): boolean {
    let index = 0;
    return this.sums.extents.every(([start, end]) => {
      while ((extents[index]?.[1] ?? Infinity) <= start) index++;
      const [outerStart = Infinity, outerEnd = 0] = extents[index] ?? [];
      return start >= size || (outerStart <= start && Math.min(end, size) <= outerEnd);
    });
  }
}

/** It ends early if the file does. */
export async function* chunksOf(
  file: StoreFile,
  [start, end]: Extent,
): AsyncGenerator<{ position: number; data: Buffer }> {
  for (let position = start; position < end;) {
    const data = await readBytes(file, position, Math.min(end - position, MAX_TRANSFER_BYTES));
    if (data.length === 0) return;
    yield { position, data };
    position += data.length;
  }
}

/** `find` gives the next block of `data` that the receiver has. */
async function* piecesOf(
  file: StoreFile,
  extent: Extent,
  blockBytes: number,
  find: (data: Buffer, start: number, position: number) => { at: number; from: number } | undefined,
): AsyncGenerator<Piece> {
  let [position] = extent;
  let data: Buffer = Buffer.alloc(0);
  for await (const chunk of chunksOf(file, extent)) {
    data = data.length === 0 ? chunk.data : Buffer.concat([data, chunk.data]);
    let done = 0;
    while (done + blockBytes <= data.length) {
      const found = find(data, done, position);
      const unmatched = found?.at ?? data.length - blockBytes + 1;
      if (unmatched > done)
        yield { position: position + done, data: data.subarray(done, unmatched) };
      done = unmatched;
      if (!found) break;
      yield { position: position + done, from: found.from, length: blockBytes };
      done += blockBytes;
    }
    data = data.subarray(done);
    position += done;
  }
  if (data.length > 0) yield { position, data };
}

/** For a new file, which is made from the basis and these. */
export function differencesOf(
  file: StoreFile,
  extent: Extent,
  basis: Basis,
): AsyncGenerator<Piece> {
  return piecesOf(file, extent, basis.blockBytes, basis.search.bind(basis));
}

/** For changing the basis itself: only a block that is where it was can stay. */
export function changesOf(file: StoreFile, extent: Extent, basis: Basis): AsyncGenerator<Piece> {
  const { blockBytes, blocks, sums } = basis;
  const extents = sums.extents.filter(([start, end]) => start < extent[1] && end > extent[0]);
  return piecesOf(file, extent, blockBytes, (data, start, position) => {
    while ((extents[0]?.[1] ?? Infinity) <= position + start) extents.shift();
    for (const [first, end] of extents) {
      const skipped = Math.max(Math.ceil((position + start - first) / blockBytes), 0);
      for (let from = first + skipped * blockBytes; from + blockBytes <= end; from += blockBytes) {
        const at = from - position;
        if (at + blockBytes > data.length) return undefined;
        if (blocks.get(from) === strongSum(data, at, blockBytes)) return { at, from };
      }
    }
    return undefined;
  });
}
