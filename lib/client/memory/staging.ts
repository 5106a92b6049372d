import { doNothing } from '../../base/abort.js';
import { Fifo } from '../../base/fifo.js';
import { asError } from '../../base/errors.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { type Region, type Regions } from './regions.js';

/** Room for one largest transfer, in 32 blocks that one word keeps track of. */
export interface Arena {
  readonly bytes: Buffer<ArrayBuffer>;
  readonly region: Region;
  usedBlocks: number;
}

export interface Borrower {
  readonly length: number;
  /** `blocks` and `arena` are what to give back. */
  onStaged(arena: Arena, offset: number, blocks: number): void;
  onFailure(error: Error, wasSent: boolean): void;
}

const BLOCK_BYTES = MAX_TRANSFER_BYTES / 32;

/** The lowest run of `count` free blocks, as a mask; 0 if there is none. */
function findRun(usedBlocks: number, count: number): number {
  let starts = ~usedBlocks;
  for (let length = 1; length < count && starts !== 0; length++) starts &= starts >>> 1;
  return Math.imul(starts & -starts, -1 >>> (32 - count));
}

/**
 * Registered memory through which the data of ordinary buffers passes. They cannot be registered
 * themselves, because nothing stops them from being detached while the server writes to them.
 */
export class Staging {
  /** Called whenever a borrower has to wait. */
  onShortage: () => void = doNothing;
  private readonly arenas: Arena[] = [];
  /** Of no more use, but still lent. */
  private readonly revoked = new Set<Arena>();
  private readonly waiting = new Fifo<Borrower>();
  private serving = false;

  constructor(
    private readonly regions: Regions,
    private maxArenas: number,
  ) {}

  get isShort(): boolean {
    return this.waiting.length > 0;
  }

  /** Borrowers are served in order. */
  borrow(borrower: Borrower): void {
    this.waiting.push(borrower);
    this.serve();
  }

  giveBack(arena: Arena, blocks: number): void {
    arena.usedBlocks &= ~blocks;
    if (arena.usedBlocks === 0 && this.revoked.delete(arena)) this.regions.free(arena.bytes);
    this.serve();
  }

  /** Fails the matching borrowers that still wait. */
  withdraw(matches: (borrower: Borrower) => boolean, error: Error): void {
    for (const borrower of this.waiting.extract(matches)) borrower.onFailure(error, false);
    this.serve();
  }

  /** Lends no more from memory that the server can no longer reach. */
  dropRevoked(): void {
    for (const arena of this.arenas.splice(0)) {
      if (arena.region.registration) this.arenas.push(arena);
      else this.revoked.add(arena);
    }
  }

  /** How much more memory it may come to register. */
  get growthBytes(): number {
    return (this.maxArenas - this.arenas.length) * MAX_TRANSFER_BYTES;
  }

  /** Call once no request uses it any more. */
  close(): void {
    for (const { bytes } of this.arenas.splice(0)) this.regions.free(bytes);
  }

  private serve(): void {
    if (this.serving) return;
    this.serving = true;
    for (let next = this.waiting.peek(); next && this.lend(next); next = this.waiting.peek());
    this.serving = false;
    if (this.waiting.length > 0) this.onShortage();
  }

  /** False if the borrower must wait. */
  private lend(borrower: Borrower): boolean {
    const count = Math.max(Math.ceil(borrower.length / BLOCK_BYTES), 1);
    for (const arena of this.arenas) {
      const blocks = findRun(arena.usedBlocks, count);
      if (blocks === 0) continue;
      arena.usedBlocks |= blocks;
      this.waiting.shift();
      borrower.onStaged(arena, (31 - Math.clz32(blocks & -blocks)) * BLOCK_BYTES, blocks);
      return true;
    }
    if (this.arenas.length >= this.maxArenas) return false;
    try {
      const bytes = this.regions.allocate(MAX_TRANSFER_BYTES);
      this.arenas.push({ bytes, region: this.regions.find(bytes.buffer) as Region, usedBlocks: 0 });
    } catch (error) {
      // What we have will come free. With nothing, there is no way through.
      if (this.arenas.length > 0) this.maxArenas = this.arenas.length;
      else this.waiting.shift()?.onFailure(asError(error), false);
    }
    return true;
  }
}
