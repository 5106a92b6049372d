import { SpanList } from '../../base/span-list.js';
import { type LockSpan } from '../../base/spans.js';
import { type StateId } from '../../protocol/types.js';
import { type Lock } from './lock.js';

/** Some of a file's locks, and those that take their place. */
export interface Edit {
  readonly before: readonly Lock[];
  readonly after: readonly Lock[];
}

/** One file's locks. Those of one owner, held or broken, never overlap. */
export class LockSet {
  size = 0;
  /** The autorecovery locks. */
  readonly withUndo = new Set<Lock>();
  private readonly byOwner = new Map<StateId, SpanList<Lock>>();

  all(): Lock[] {
    return [...this.byOwner.values()].flatMap(({ all }) => all);
  }

  /** It changes with the set. */
  of(owner: StateId): readonly Lock[] {
    return this.byOwner.get(owner)?.all ?? [];
  }

  some(matches: (lock: Lock) => boolean): boolean {
    for (const { all } of this.byOwner.values()) if (all.some(matches)) return true;
    return false;
  }

  /** Those that overlap `span` or touch it. */
  near(span: LockSpan): Lock[] {
    const found: Lock[] = [];
    for (const list of this.byOwner.values()) for (const lock of list.near(span)) found.push(lock);
    return found;
  }

  /** What `all` would give after the edit. */
  preview({ before, after }: Edit): Lock[] {
    const gone = new Set(before);
    return [...this.all().filter((lock) => !gone.has(lock)), ...after];
  }

  apply({ before, after }: Edit): void {
    for (const lock of before) {
      this.byOwner.get(lock.stateId)?.delete(lock);
      this.withUndo.delete(lock);
    }
    for (const lock of after) {
      const list = this.byOwner.get(lock.stateId) ?? new SpanList<Lock>();
      this.byOwner.set(lock.stateId, list);
      list.add(lock);
      if (lock.undo) this.withUndo.add(lock);
    }
    for (const { stateId } of before)
      if (this.of(stateId).length === 0) this.byOwner.delete(stateId);
    this.size += after.length - before.length;
  }
}
