import { type Offset } from '../../base/spans.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { type ValueOf } from '../../protocol/layout.js';
import { type AWAIT_TURN, turnPosition } from '../../protocol/procedures/locks.js';
import { type StateId, stateId } from '../../protocol/types.js';

/** Two references, and the counts of two arrays. */
const OVERHEAD_BYTES = 24;
/** For one open. With more, the client is told to ask again for all that the open waits for. */
const MAX_POSITIONS = 256;

/** The waits of one client whose turn has come, until an AWAIT_TURN tells the client of them. */
export class DueTurns {
  /** By open, the first byte of each range. Undefined stands for all of the open's ranges. */
  private readonly byOpen = new Map<StateId, Set<Offset> | undefined>();

  get isEmpty(): boolean {
    return this.byOpen.size === 0;
  }

  add(id: StateId, position: Offset): void {
    const positions = this.byOpen.has(id) ? this.byOpen.get(id) : new Set<Offset>();
    positions?.add(position);
    this.byOpen.set(id, positions && positions.size <= MAX_POSITIONS ? positions : undefined);
  }

  /** For an open that is closed. */
  delete(id: StateId): void {
    this.byOpen.delete(id);
  }

  /** Removes and returns as many as fit in a reply of `maxBytes`. */
  take(maxBytes: number): ValueOf<typeof AWAIT_TURN.result> {
    const stateIds: StateId[] = [];
    const positions: ValueOf<typeof turnPosition>[] = [];
    let freeBytes = maxBytes - HEADER_BYTES - OVERHEAD_BYTES;
    for (const [id, due = new Set<Offset>()] of this.byOpen) {
      if ((freeBytes -= stateId.size) < 0) break;
      this.byOpen.delete(id);
      stateIds.push(id);
      if (due.size * turnPosition.size > freeBytes) continue;
      freeBytes -= due.size * turnPosition.size;
      for (const position of due) positions.push({ stateId: id, position });
    }
    return { stateIds, positions };
  }
}
