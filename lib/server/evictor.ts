import { doNothing } from '../base/abort.js';
import { type FileHandle } from '../protocol/types.js';
import { type FileRange, type Store } from '../storage/store.js';

const MAX_IN_PROGRESS = 256;

/** Drops data from the cache after a transfer whose hint asked for that. No reply waits for it. */
export class Evictor {
  private inProgress = 0;

  constructor(private readonly store: Store) {}

  drop(file: FileHandle, range: FileRange): void {
    // A hint may be ignored, and is when the disk cannot keep up with them.
    if (range.length === 0 || this.inProgress >= MAX_IN_PROGRESS) return;
    this.inProgress++;
    void this.advise(file, range)
      .catch(doNothing)
      .finally(() => this.inProgress--);
  }

  private async advise(file: FileHandle, range: FileRange): Promise<void> {
    await this.store.advise(file, 'dontneed', range);
  }
}
