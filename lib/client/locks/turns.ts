import { asError } from '../../base/errors.js';
import { MultiMap } from '../../base/multi-map.js';
import { type Offset } from '../../base/spans.js';
import { AWAIT_TURN } from '../../protocol/procedures/locks.js';
import { type StateId } from '../../protocol/types.js';
import { type Session } from '../session/session.js';

/** One who wants a lock. It is noted before it asks, as its turn may come with the refusal. */
export class Waiter {
  /** It is worth asking again. */
  isCalled = false;
  /** The open's state id when it last asked. It changes if the file moves to another server. */
  stateId: StateId = '';

  constructor(
    /** The first byte that it wants. */
    readonly position: Offset,
  ) {}
}

/** A client's waits for locks. One request stays with the server, which answers it when a turn has come. */
export class Turns {
  private readonly byOpen = new MultiMap<StateId, Waiter>();
  /** By state id and position. */
  private readonly byPosition = new MultiMap<string, Waiter>();
  private readonly asleep = new Map<Waiter, { resolve(): void; reject(error: Error): void }>();
  private isAsking = false;

  constructor(private readonly session: Session) {}

  /** Call it before each request for the lock, and `delete` in the end. */
  add(waiter: Waiter, stateId: StateId): void {
    this.delete(waiter);
    waiter.stateId = stateId;
    waiter.isCalled = false;
    this.byOpen.add(stateId, waiter);
    this.byPosition.add(`${stateId}${waiter.position}`, waiter);
  }

  delete(waiter: Waiter): void {
    this.byOpen.delete(waiter.stateId, waiter);
    this.byPosition.delete(`${waiter.stateId}${waiter.position}`, waiter);
  }

  /** Settles when the waiter should ask again. */
  async wait(waiter: Waiter): Promise<void> {
    if (waiter.isCalled) return;
    await new Promise<void>((resolve, reject) => {
      this.asleep.set(waiter, { resolve, reject });
      void this.ask();
    });
  }

  wake(waiter: Waiter): void {
    waiter.isCalled = true;
    this.asleep.get(waiter)?.resolve();
    this.asleep.delete(waiter);
  }

  /** Wakes the open's waiters whose ranges start at `position`. */
  wakeAt(stateId: StateId, position: Offset): void {
    for (const waiter of this.byPosition.get(`${stateId}${position}`)) this.wake(waiter);
  }

  wakeAll(stateId?: StateId): void {
    const groups = stateId === undefined ? this.byOpen.groups() : [this.byOpen.get(stateId)];
    for (const waiters of groups) for (const waiter of waiters) this.wake(waiter);
  }

  private async ask(): Promise<void> {
    if (this.isAsking) return;
    this.isAsking = true;
    try {
      while (this.asleep.size > 0) {
        const { stateIds, positions } = await this.session.call(AWAIT_TURN, {});
        if (stateIds.length === 0) this.wakeAll(); // the server knows of no waiter
        const located = new Set(positions.map(({ stateId }) => stateId));
        for (const stateId of stateIds) if (!located.has(stateId)) this.wakeAll(stateId);
        for (const { stateId, position } of positions) this.wakeAt(stateId, position);
      }
    } catch (error) {
      for (const sleeper of this.asleep.values()) sleeper.reject(asError(error));
      this.asleep.clear();
    }
    this.isAsking = false;
  }
}
