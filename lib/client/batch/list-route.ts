import { HEADER_BYTES } from '../../protocol/header.js';
import { type Route, type Transfer } from '../io/transfer.js';
import { type Link } from '../link.js';
import { checkUsable } from '../memory/buffer-checks.js';
import { type Region } from '../memory/regions.js';
import { bytesOfRequest, SUBMIT_BYTES } from './batcher.js';
import { Part } from './part.js';

export interface FileRange {
  position: number;
  length: number;
}

/** How the server is to run and report a request. */
export interface Pace {
  /** Answer in the reply, not over the back-control channel. */
  synchronous: boolean;
  latencyMs: number;
  completionsPerNotice: number;
  timeoutMs: number;
}

/** A stretch of one of the caller's buffers. */
export interface Slice {
  data: Uint8Array;
  region: Region | undefined;
  offset: number;
  length: number;
}

/** The most ranges, and the most buffers, in one request. */
const MAX_SEGMENTS = 192;

/** Items that lie end to end. None is empty. */
class Run<Item extends { length: number }> {
  private readonly ends: number[];

  constructor(readonly items: readonly Item[]) {
    let end = 0;
    this.ends = items.map(({ length }) => (end += length));
  }

  get length(): number {
    return this.ends.at(-1) ?? 0;
  }

  /** Where the `count` items from the one at `start` on end. */
  endOf(start: number, count: number): number {
    return this.ends[this.indexOf(start) + count - 1] ?? Infinity;
  }

  cut<T>(
    start: number,
    length: number,
    make: (item: Item, offset: number, length: number) => T,
  ): T[] {
    const pieces: T[] = [];
    for (let index = this.indexOf(start), at = start; at < start + length; index++) {
      const item = this.items[index] as Item;
      const end = this.ends[index] as number;
      const taken = Math.min(end, start + length) - at;
      pieces.push(make(item, item.length - (end - at), taken));
      at += taken;
    }
    return pieces;
  }

  private indexOf(at: number): number {
    let low = 0;
    for (let high = this.ends.length - 1; low < high;) {
      const middle = (low + high) >>> 1;
      if ((this.ends[middle] as number) > at) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** Sends a transfer as batch requests, between ranges and buffers that need not align. */
export class ListRoute implements Route {
  transfer!: Transfer;
  readonly parts = new Set<Part>();
  /** The server is to hold nothing of it back any more. */
  isUrgent = false;
  readonly length: number;
  private readonly ranges: Run<FileRange>;
  private readonly buffers: Run<Slice>;

  /** Throws if a buffer cannot be used. */
  constructor(
    private readonly link: Link,
    ranges: readonly FileRange[],
    buffers: readonly Uint8Array[],
    readonly pace: Pace,
  ) {
    const slices = buffers.map((data): Slice => {
      checkUsable(data);
      return { data, region: undefined, offset: 0, length: data.length };
    });
    this.ranges = new Run(ranges.filter(({ length }) => length > 0));
    this.buffers = new Run(slices.filter(({ length }) => length > 0));
    this.length = this.ranges.length;
  }

  /** Whether the server may keep it, or the news of it, waiting. */
  get mayBeHeld(): boolean {
    return !this.isUrgent && (this.pace.latencyMs > 0 || this.pace.completionsPerNotice > 1);
  }

  begin(transfer: Transfer): void {
    this.transfer = transfer;
    for (const slice of this.buffers.items) {
      const { buffer } = slice.data;
      slice.region =
        this.link.regions.find(buffer) ?? this.link.cache.regionFor(buffer, slice.length);
      if (slice.region) slice.region.users++;
    }
    if (this.mayBeHeld) this.link.batcher.held.add(this);
  }

  pieceEnd(start: number): number {
    const room =
      this.link.session.maxRequestBytes - HEADER_BYTES - SUBMIT_BYTES - bytesOfRequest(0);
    const fitting = Math.floor(room / (bytesOfRequest(2) - bytesOfRequest(0)));
    const count = Math.max(Math.min(fitting, MAX_SEGMENTS), 1);
    return Math.min(
      start + this.link.session.limits.transferBytes,
      this.ranges.endOf(start, count),
      this.buffers.endOf(start, count),
    );
  }

  launch(start: number, length: number): void {
    const { hint } = this.transfer;
    const ranges = this.ranges.cut(start, length, ({ position }, offset, taken) => ({
      position: position + offset,
      length: taken,
      hint,
    }));
    const slices = this.buffers.cut(start, length, (slice, offset, taken) => ({
      ...slice,
      offset,
      length: taken,
    }));
    new Part(this, start, length, ranges, slices).launch();
  }

  abort(error: Error): void {
    // The last first, so that what does get done is the beginning.
    for (const part of [...this.parts].reverse()) part.cancel(error);
  }

  expedite(): void {
    this.isUrgent = true;
    for (const part of this.parts) part.expedite();
  }

  end(): void {
    for (const { region } of this.buffers.items) if (region) region.users--;
    this.link.batcher.held.delete(this);
  }
}
