import { systemClock } from '../base/clock.js';
import { type FileHandle } from '../protocol/types.js';
import { type FileRange, type Store } from '../storage/store.js';

const ROUND_MS = 20;
/** After how many rounds a stretch is dropped, and dropped again. */
const DUE_AFTER = [1, 4, 16, 64];
const LAST_ROUND = Math.max(...DUE_AFTER);
/** A hint may be ignored, and is when the disk cannot keep up with them. */
const MAX_STRETCHES = 1024;
/** How many of the latest stretches a new one may continue. */
const MAX_STREAMS = 16;

interface Stretch {
  file: FileHandle;
  start: number;
  end: number;
  rounds: number;
}

/** Joins those that touch, and gives the results that have a part which is due. */
function dueAmong(stretches: readonly Stretch[]): Stretch[] {
  const sorted = stretches.toSorted((a, b) =>
    a.file === b.file ? a.start - b.start : a.file < b.file ? -1 : 1,
  );
  const due = new Set<Stretch>();
  let joined: Stretch | undefined;
  for (const next of sorted) {
    if (joined?.file === next.file && next.start <= joined.end)
      joined.end = Math.max(joined.end, next.end);
    else joined = { ...next };
    if (DUE_AFTER.includes(next.rounds)) due.add(joined);
  }
  return [...due];
}

/**
 * Drops data from the cache after a transfer whose hint asked for that. No reply waits for it.
 *
 * The kernel drops only whole folios, which can be much larger than a transfer, so neighbours are
 * dropped together. It drops only clean ones, so the advice is repeated while they are written out.
 */
export class Evictor {
  private stretches: Stretch[] = [];
  private isRunning = false;

  constructor(private readonly store: Store) {}

  drop(file: FileHandle, { position: start, length }: FileRange): void {
    if (length === 0) return;
    const end = start + length;
    const continued = this.stretches
      .slice(-MAX_STREAMS)
      .find((each) => each.rounds === 0 && each.file === file && each.end === start);
    if (continued) continued.end = end;
    else if (this.stretches.length < MAX_STRETCHES)
      this.stretches.push({ file, start, end, rounds: 0 });
    this.schedule();
  }

  private schedule(): void {
    if (this.isRunning || this.stretches.length === 0) return;
    this.isRunning = true;
    systemClock.after(ROUND_MS, () => void this.runRound());
  }

  private async runRound(): Promise<void> {
    for (const stretch of this.stretches) stretch.rounds++;
    const due = dueAmong(this.stretches);
    // The oldest make room for new ones.
    this.stretches = this.stretches
      .filter(({ rounds }) => rounds < LAST_ROUND)
      .slice(-MAX_STRETCHES / 2);
    for (const { file, start, end } of due) {
      try {
        await this.store.advise(file, 'dontneed', { position: start, length: end - start });
      } catch {
        // The advice only frees cache, and a server may ignore a hint. Mostly the file has been
        // removed or the store has closed.
      }
    }
    this.isRunning = false;
    this.schedule();
  }
}
