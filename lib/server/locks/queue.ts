// Waiting for a lock. A waiter keeps its place, is told when its turn has come, and then asks again.
// So no lock is ever granted to a client that has died or given up.
//
// Each waiter remembers one thing that blocks it, and is checked again only when that goes away. So
// the cost of a change depends on the waiters that it concerns, and not on the length of the queue.
import { MultiMap } from '../../base/multi-map.js';
import { EVERYTHING, type LockSpan, uncovered } from '../../base/spans.js';
import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { type StateId } from '../../protocol/types.js';
import { type KnownClient } from '../clients/known-client.js';
import { type FileState } from '../files/file-states.js';
import { type Interval, IntervalTree } from './interval-tree.js';
import { type Edit } from './lock-set.js';
import { type Lock, type Wish } from './lock.js';

export interface Waiter extends Interval {
  readonly arrival: number;
  readonly wish: Wish;
  readonly client: KnownClient;
  readonly state: FileState;
  /** An earlier waiter that blocks it. */
  predecessor: Waiter | undefined;
  /** An open that holds a lock that blocks it. */
  holder: StateId | undefined;
}

function keyOf(stateId: StateId, { start, end }: LockSpan, isWrite: boolean): string {
  return `${stateId}${isWrite ? 'w' : 'r'}${start}-${end}`;
}

/** The waiters for one file's locks. Call `callNext` after any change to them or to the locks. */
export class WaitQueue {
  private readonly byKey = new Map<string, Waiter>();
  private readonly byOwner = new MultiMap<StateId, Waiter>();
  private readonly readers = new IntervalTree<Waiter>();
  private readonly writers = new IntervalTree<Waiter>();
  private arrivals = 0;
  private hasNewBrokenLocks = false;

  // Each waiter is unchecked, or called, or blocked by a holder, or blocked by a predecessor.
  private readonly unchecked = new Set<Waiter>();
  /** With the number of ticks of the lease since each was called. */
  private readonly called = new Map<Waiter, number>();
  private readonly byHolder = new Map<StateId, IntervalTree<Waiter>>();
  private readonly byPredecessor = new MultiMap<Waiter, Waiter>();
  /** The same waiters as in `byPredecessor`, by their own open. */
  private readonly queuedByOwner = new MultiMap<StateId, Waiter>();

  constructor(private readonly state: FileState) {}

  get size(): number {
    return this.byKey.size;
  }

  /** Oldest first. */
  all(): Iterable<Waiter> {
    return this.byKey.values();
  }

  find(wish: Wish): Waiter | undefined {
    return this.byKey.get(keyOf(wish.stateId, wish, wish.isWrite));
  }

  /** The open's waiters for exactly `span`, or all of its waiters. */
  of(owner: StateId, span?: LockSpan): Waiter[] {
    if (!span) return [...this.byOwner.get(owner)];
    return [false, true].flatMap((isWrite) => this.byKey.get(keyOf(owner, span, isWrite)) ?? []);
  }

  isBlockedBy(lock: Lock): boolean {
    return !!this.writers.any(lock) || (lock.isWrite && !!this.readers.any(lock));
  }

  /**
   * The last waiter that conflicts with the wish and came before it. An owner that has a lock on the
   * file does not queue, as those before it may be waiting for that lock.
   */
  predecessorOf(wish: Wish): Waiter | undefined {
    if (this.state.locks.isHolder(wish.stateId)) return undefined;
    const arrival = this.find(wish)?.arrival ?? Infinity;
    const writer = this.writers.latestBefore(wish, arrival);
    return wish.isWrite ? this.readers.latestBefore(wish, arrival, writer) : writer;
  }

  /** A wish that is already in the queue keeps its place, and waits for another turn. */
  enqueue(client: KnownClient, wish: Wish): void {
    this.recheck(this.find(wish) ?? this.add(client, wish));
  }

  dequeue(waiter: Waiter): void {
    const { wish, stateId, client } = waiter;
    this.detach(waiter);
    this.byKey.delete(keyOf(stateId, wish, wish.isWrite));
    this.byOwner.delete(stateId, waiter);
    (wish.isWrite ? this.writers : this.readers).delete(waiter);
    for (const follower of this.byPredecessor.get(waiter)) this.recheck(follower);
    client.waiters.delete(waiter);
    if (client.waits === 0) client.onTurn?.();
  }

  /** Takes note of the waiters that a change to the file's locks may have unblocked. */
  noteEdit({ before, after }: Edit): void {
    const held = after.filter(({ isBroken }) => !isBroken);
    this.hasNewBrokenLocks ||= held.length < after.length;
    for (const lock of before) {
      const blocked = this.byHolder.get(lock.stateId);
      if (!blocked) continue;
      const kept = held.filter(
        ({ stateId, isWrite }) => stateId === lock.stateId && (isWrite || !lock.isWrite),
      );
      for (const freed of uncovered(lock, kept))
        for (const waiter of blocked.all({ start: freed.start, end: freed.end }))
          this.recheck(waiter);
    }
    for (const { stateId } of held)
      for (const waiter of this.queuedByOwner.get(stateId)) this.recheck(waiter);
  }

  /** Tells those who would now get their lock, or ELOCKBROKEN. */
  callNext(): void {
    if (this.hasNewBrokenLocks) this.recheckBroken();
    if (this.unchecked.size === 0) return;
    const waiters = [...this.unchecked].sort((a, b) => a.arrival - b.arrival);
    this.unchecked.clear();
    for (const waiter of waiters) {
      if (!this.state.locks.brokenObstacleTo(waiter.wish) && this.findBlocker(waiter)) continue;
      this.called.set(waiter, 0);
      waiter.client.turns.add(waiter.stateId, waiter.start);
      waiter.client.onTurn?.();
    }
  }

  /** One who lets a whole lease pass without taking its turn loses its place. */
  ageTurns(): void {
    for (const [waiter, ticks] of this.called) {
      if (ticks < LEASE_TICKS) this.called.set(waiter, ticks + 1);
      else this.dequeue(waiter);
    }
  }

  private add(client: KnownClient, wish: Wish): Waiter {
    const { start, end, stateId, isWrite } = wish;
    const waiter: Waiter = {
      start,
      end,
      stateId,
      arrival: this.arrivals++,
      wish,
      client,
      state: this.state,
      predecessor: undefined,
      holder: undefined,
    };
    this.byKey.set(keyOf(stateId, wish, isWrite), waiter);
    this.byOwner.add(stateId, waiter);
    (isWrite ? this.writers : this.readers).add(waiter);
    client.waiters.add(waiter);
    return waiter;
  }

  /**
   * Records what blocks the waiter, and returns false if nothing does. A predecessor is preferred to
   * a holder, so that writers form a chain and a release concerns only the first of them.
   */
  private findBlocker(waiter: Waiter): boolean {
    waiter.predecessor = this.predecessorOf(waiter.wish);
    if (waiter.predecessor) {
      this.byPredecessor.add(waiter.predecessor, waiter);
      this.queuedByOwner.add(waiter.stateId, waiter);
      return true;
    }
    waiter.holder = this.state.locks.anyHeldObstacleTo(waiter.wish)?.stateId;
    if (waiter.holder === undefined) return false;
    const blocked = this.byHolder.get(waiter.holder) ?? new IntervalTree<Waiter>();
    this.byHolder.set(waiter.holder, blocked);
    blocked.add(waiter);
    return true;
  }

  /** A waiter hears of a broken lock at once, whatever else blocks it. */
  private recheckBroken(): void {
    this.hasNewBrokenLocks = false;
    const broken = this.state.locks.brokenWithin(EVERYTHING);
    const start = broken[0]?.start;
    if (start === undefined) return;
    const query = {
      start,
      end: broken.reduce((last, { end }) => (end > last ? end : last), start),
    };
    for (const waiter of this.readers.all(query).concat(this.writers.all(query)))
      if (!this.called.has(waiter)) this.recheck(waiter);
  }

  private recheck(waiter: Waiter): void {
    this.detach(waiter);
    this.unchecked.add(waiter);
  }

  private detach(waiter: Waiter): void {
    const { predecessor, holder } = waiter;
    waiter.predecessor = waiter.holder = undefined;
    this.unchecked.delete(waiter);
    this.called.delete(waiter);
    if (predecessor) {
      this.byPredecessor.delete(predecessor, waiter);
      this.queuedByOwner.delete(waiter.stateId, waiter);
    } else if (holder !== undefined) {
      const blocked = this.byHolder.get(holder);
      blocked?.delete(waiter);
      if (blocked?.isEmpty) this.byHolder.delete(holder);
    }
  }
}
