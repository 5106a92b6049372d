import { LEASE_TICKS, type ListedLock } from '../../protocol/procedures/locks.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Namespace } from '../../storage/namespace.js';

const MAX_CURSORS = 64;

/** The point that a listing of locks has reached. */
export interface Cursor {
  /** The files as the caller finds them. No two sessions have the same object. */
  readonly store: Namespace;
  readonly top: FileHandle;
  /** How many entries come before `next`. */
  readonly skip: number;
  next: IteratorResult<ListedLock>;
  readonly entries: AsyncIterator<ListedLock>;
}

/**
 * Keeps unfinished listings for up to a lease, so that each page continues where the last one ended.
 * A listing whose cursor has been dropped still works: it counts its way from the start again.
 */
export class ListingCursors {
  /** Oldest first, with the number of ticks of the lease for which each has been kept. */
  private readonly kept = new Map<Cursor, number>();

  keep(cursor: Cursor): void {
    const [oldest] = this.kept.keys();
    if (oldest && this.kept.size >= MAX_CURSORS) this.kept.delete(oldest);
    this.kept.set(cursor, 0);
  }

  /** An abandoned listing may have reached the same point, so the newest cursor is taken. */
  take(store: Namespace, top: FileHandle, skip: number): Cursor | undefined {
    const cursor = [...this.kept.keys()].findLast(
      (each) => each.store === store && each.top === top && each.skip === skip,
    );
    if (cursor) this.kept.delete(cursor);
    return cursor;
  }

  tick(): void {
    for (const [cursor, ticks] of this.kept) {
      if (ticks < LEASE_TICKS) this.kept.set(cursor, ticks + 1);
      else this.kept.delete(cursor);
    }
  }
}
