import { asError } from '../../base/errors.js';
import { AWAIT_TURN } from '../../protocol/procedures/locks.js';
import { type StateId } from '../../protocol/types.js';
import { type Session } from '../session/session.js';

/** One who wants a lock. It is noted before it asks, as its turn may come with the refusal. */
export class Waiter {
  /** It is worth asking again. */
  isCalled = false;
  sleep: { resolve(): void; reject(error: Error): void } | undefined;

  constructor(readonly owner: { readonly stateId: StateId }) {}

  wake(): void {
    this.isCalled = true;
    this.sleep?.resolve();
    this.sleep = undefined;
  }
}

/** A client's waits for locks. One request stays with the server, which answers it when a turn has come. */
export class Turns {
  readonly waiters = new Set<Waiter>();
  private isAsking = false;

  constructor(private readonly session: Session) {}

  /** Settles when the waiter should ask again. */
  async wait(waiter: Waiter): Promise<void> {
    if (waiter.isCalled) return;
    await new Promise<void>((resolve, reject) => {
      waiter.sleep = { resolve, reject };
      void this.ask();
    });
  }

  wakeAll(stateId?: StateId): void {
    for (const waiter of this.waiters)
      if (stateId === undefined || waiter.owner.stateId === stateId) waiter.wake();
  }

  private async ask(): Promise<void> {
    if (this.isAsking) return;
    this.isAsking = true;
    try {
      while ([...this.waiters].some(({ sleep }) => sleep)) {
        const { stateIds } = await this.session.call(AWAIT_TURN, {});
        if (stateIds.length === 0) this.wakeAll(); // the server knows of no waiter
        for (const stateId of stateIds) this.wakeAll(stateId);
      }
    } catch (error) {
      for (const { sleep } of this.waiters) sleep?.reject(asError(error));
    }
    this.isAsking = false;
  }
}
