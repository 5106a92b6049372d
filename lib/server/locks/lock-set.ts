import { MultiMap } from '../../base/multi-map.js';
import { SpanList } from '../../base/span-list.js';
import { type LockSpan } from '../../base/spans.js';
import { type StateId } from '../../protocol/types.js';
import { type ClientKey } from '../state/records.js';
import { IntervalTree } from './interval-tree.js';
import { conflicts, isDurable, type Lock, type Wish } from './lock.js';

/** Some of a file's locks, and those that take their place. */
export interface Edit {
  readonly before: readonly Lock[];
  readonly after: readonly Lock[];
}

/** One file's locks. Those of one owner, held or broken, never overlap. */
export class LockSet {
  size = 0;
  brokenCount = 0;
  /** The autorecovery locks. */
  readonly withUndo = new Set<Lock>();
  private durable: Set<Lock> | undefined;
  private readonly byOwner = new Map<StateId, SpanList<Lock>>();
  private readonly heldByClient = new MultiMap<ClientKey, Lock>();
  // Each lock is in exactly one of these trees.
  private readonly reads = new IntervalTree<Lock>();
  private readonly writes = new IntervalTree<Lock>();
  private readonly broken = new IntervalTree<Lock>();

  all(): Lock[] {
    return [...this.byOwner.values()].flatMap(({ all }) => all);
  }

  /** It changes with the set. */
  of(owner: StateId): readonly Lock[] {
    return this.byOwner.get(owner)?.all ?? [];
  }

  /** Whether the owner has a lock that is not broken. */
  isHolder(owner: StateId): boolean {
    return this.of(owner).some(({ isBroken }) => !isBroken);
  }

  /** The client's locks that are not broken. */
  heldBy(client: ClientKey): ReadonlySet<Lock> {
    return this.heldByClient.get(client);
  }

  /** The locks of all owners that overlap `span`. */
  near({ start, end }: LockSpan): Lock[] {
    return [this.reads, this.writes, this.broken].flatMap((tree) => tree.all({ start, end }));
  }

  /** The owner's locks that overlap `span` or touch it. */
  ownNear(owner: StateId, span: LockSpan): Lock[] {
    return this.byOwner.get(owner)?.near(span) ?? [];
  }

  /** The broken locks that overlap `span`, in the order of their positions. */
  brokenWithin({ start, end }: LockSpan): Lock[] {
    return this.broken.all({ start, end });
  }

  /** A lock that conflicts with the wish: a broken one if there is any, or else a held one. */
  obstacleTo(wish: Wish): Lock | undefined {
    return this.brokenObstacleTo(wish) ?? this.heldObstacleTo(wish);
  }

  brokenObstacleTo(wish: Wish): Lock | undefined {
    return this.broken.first({ start: wish.start, end: wish.end }, (lock) => conflicts(lock, wish));
  }

  /** The first conflicting write lock of another owner, or else the first such read lock. */
  heldObstacleTo(wish: Wish): Lock | undefined {
    return this.writes.first(wish) ?? (wish.isWrite ? this.reads.first(wish) : undefined);
  }

  /** As `heldObstacleTo`, but the choice among several does not depend on their positions. */
  anyHeldObstacleTo(wish: Wish): Lock | undefined {
    return this.writes.any(wish) ?? (wish.isWrite ? this.reads.any(wish) : undefined);
  }

  /** The durable locks that the file would have after the edit. */
  preview({ before, after }: Edit): Lock[] {
    const gone = new Set(before);
    const kept = [...(this.durable ?? [])].filter((lock) => !gone.has(lock));
    return kept.concat(after.filter(isDurable));
  }

  apply({ before, after }: Edit): void {
    // Going backwards, an owner's list has the fewest locks to move up.
    for (const lock of before.toReversed()) this.delete(lock);
    for (const lock of after) this.add(lock);
    for (const { stateId } of before)
      if (this.of(stateId).length === 0) this.byOwner.delete(stateId);
  }

  private add(lock: Lock): void {
    const list = this.byOwner.get(lock.stateId) ?? new SpanList<Lock>();
    this.byOwner.set(lock.stateId, list);
    list.add(lock);
    this.treeOf(lock).add(lock);
    if (lock.isBroken) this.brokenCount++;
    else this.heldByClient.add(lock.client, lock);
    if (isDurable(lock)) (this.durable ??= new Set()).add(lock);
    if (lock.undo) this.withUndo.add(lock);
    this.size++;
  }

  private delete(lock: Lock): void {
    this.treeOf(lock).delete(lock);
    this.byOwner.get(lock.stateId)?.delete(lock);
    if (lock.isBroken) this.brokenCount--;
    else this.heldByClient.delete(lock.client, lock);
    this.durable?.delete(lock);
    this.withUndo.delete(lock);
    this.size--;
  }

  private treeOf({ isBroken, isWrite }: Lock): IntervalTree<Lock> {
    if (isBroken) return this.broken;
    return isWrite ? this.writes : this.reads;
  }
}
