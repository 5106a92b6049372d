// Registers the application's own memory when that pays, and keeps it registered for a while (as
// ORFA does). Only a SharedArrayBuffer qualifies: any other can be detached under the device.
import { isSharedArrayBuffer } from 'node:util/types';

import { type Clock } from '../../base/clock.js';
import { DafsError } from '../../base/errors.js';
import { alignUp } from '../../protocol/wire.js';
import { type Region, type Regions } from './regions.js';

/** Less is copied, which is then cheaper than one registration in its whole life. */
const MIN_TRANSFER_BYTES = 32 * 1024;
/** We hold on to what is registered, so it goes when it has been unused for one or two of these. */
const IDLE_MS = 5000;
const PAGE_BYTES = 4096;

interface Entry {
  readonly region: Region;
  lastUse: number;
}

/** Its memory need not start on a page. */
function pinnedBytesOf({ byteLength }: SharedArrayBuffer): number {
  return alignUp(byteLength, PAGE_BYTES) + PAGE_BYTES;
}

/** Those of this thread that hold anything. The memlock limit is not each client's own. */
const filled = new Set<RegistrationCache>();

/** False if none had anything to give up. */
export function shrinkAllCaches(): boolean {
  return [...filled].filter((cache) => cache.shrink()).length > 0;
}

export class RegistrationCache {
  bytes = 0;
  private readonly entries = new Map<SharedArrayBuffer, Entry>();
  /** The last use of buffers that are not registered. Infinity for one that cannot be. */
  private seen = new WeakMap<SharedArrayBuffer, number>();
  /** Counts large transfers, and serves as their time. */
  private uses = 0;
  private usesAtLastSweep = 0;
  private cancelSweep: (() => void) | undefined;

  constructor(
    private readonly regions: Regions,
    private readonly budgetBytes: number,
    private readonly clock: Clock,
  ) {}

  /** For memory that the application has not registered. Undefined if its data is to be copied. */
  regionFor(buffer: ArrayBufferLike, transferBytes: number): Region | undefined {
    if (transferBytes < MIN_TRANSFER_BYTES || !isSharedArrayBuffer(buffer)) return undefined;
    const entry = this.entries.get(buffer) ?? this.admit(buffer);
    this.uses++;
    if (entry) entry.lastUse = this.uses;
    return entry?.region;
  }

  /** Forgets a buffer, and leaves it registered. */
  take(buffer: SharedArrayBuffer): Region | undefined {
    const region = this.entries.get(buffer)?.region;
    if (this.entries.delete(buffer)) this.bytes -= pinnedBytesOf(buffer);
    if (this.entries.size === 0) filled.delete(this);
    this.seen.delete(buffer);
    return region;
  }

  /** Gives up what no request uses. False if that is nothing. */
  shrink(): boolean {
    return this.evictUnusedSince(Infinity, 0);
  }

  /** Call before the connection's memory is offered to another, which may not be able to take it. */
  reset(): void {
    this.shrink();
    this.seen = new WeakMap();
  }

  close(): void {
    this.cancelSweep?.();
    this.entries.clear();
    this.bytes = 0;
    filled.delete(this);
  }

  /**
   * A buffer comes in at its second use, and only in place of others that have not been used since
   * its first. So a cycle of more than fits keeps what it has, instead of registering at each step.
   */
  private admit(buffer: SharedArrayBuffer): Entry | undefined {
    const lastUse = this.seen.get(buffer);
    const bytes = pinnedBytesOf(buffer);
    if (lastUse === Infinity || bytes > this.budgetBytes || !this.regions.reachesAnyMemory)
      return undefined;
    this.seen.set(buffer, this.uses + 1);
    if (lastUse === undefined) return undefined;
    const roomBytes = this.budgetBytes - this.pinnedByOthers() - bytes;
    if (roomBytes < 0) return undefined;
    this.evictUnusedSince(lastUse, roomBytes);
    const region = this.bytes <= roomBytes ? this.tryAdopt(buffer) : undefined;
    if (!region) return undefined;
    filled.add(this);
    const entry = { region, lastUse };
    this.entries.set(buffer, entry);
    this.bytes += bytes;
    this.cancelSweep ??= this.clock.after(IDLE_MS, this.sweep);
    return entry;
  }

  private pinnedByOthers(): number {
    if (!this.regions.pinsMemory) return 0;
    const others = [...filled].filter((cache) => cache !== this && cache.regions.pinsMemory);
    return others.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  private tryAdopt(buffer: SharedArrayBuffer): Region | undefined {
    try {
      const region = this.regions.adopt(buffer);
      if (region.registration) return region;
      this.regions.withdraw(region);
      this.seen.set(buffer, Infinity);
    } catch (error) {
      if (!(error instanceof DafsError)) throw error; // others, such as the memlock limit, mean copying
    }
    return undefined;
  }

  /** The least recently used go first, until at most `keptBytes` are left. */
  private evictUnusedSince(time: number, keptBytes: number): boolean {
    const before = this.bytes;
    if (before <= keptBytes) return false;
    const idle = [...this.entries].filter(
      ([, each]) => each.lastUse < time && each.region.users === 0,
    );
    for (const [buffer, { region }] of idle.sort(([, a], [, b]) => a.lastUse - b.lastUse)) {
      if (this.bytes <= keptBytes) break;
      this.take(buffer);
      this.regions.withdraw(region);
    }
    return this.bytes < before;
  }

  private readonly sweep = (): void => {
    this.evictUnusedSince(this.usesAtLastSweep + 1, 0);
    this.usesAtLastSweep = this.uses;
    this.cancelSweep = this.entries.size > 0 ? this.clock.after(IDLE_MS, this.sweep) : undefined;
  };
}
