import { refusal } from '../../protocol/status.js';
import { addon } from '../../transport/addon.js';
import { engine } from '../../transport/engine.js';

let lastBudget = 0;

/** A limit on native file data, and on whatever else is charged to it. */
export class Space {
  private readonly budget = ++lastBudget;

  constructor(readonly limitBytes: number) {
    engine();
    addon().limitBudget(this.budget, limitBytes);
  }

  get freeBytes(): number {
    return addon().chargeBudget(this.budget, 0);
  }

  /** A negative charge gives back. */
  charge(bytes: number): void {
    if (addon().chargeBudget(this.budget, bytes) < 0) throw refusal('ENOSPC');
  }

  /** Returns the addon's number for a new, empty file. */
  createFile(): number {
    return addon().createMemoryFile(this.budget);
  }

  close(): void {
    addon().limitBudget(this.budget, 0);
  }
}
