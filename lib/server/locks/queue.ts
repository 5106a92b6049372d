// Waiting for a lock. A waiter keeps its place, is told when its turn has come, and then asks again.
// So no lock is ever granted to a client that has died or given up.
import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { type KnownClient } from '../clients/known-client.js';
import { type FileState } from '../files/file-states.js';
import { isSameWish, obstacleOf, type Waiter, type Wish } from './lock.js';

export function enqueue(state: FileState, client: KnownClient, wish: Wish): void {
  const waiter = state.waiters.find((each) => isSameWish(each.wish, wish));
  if (waiter) {
    waiter.turnTicks = undefined;
  } else {
    state.waiters.push({ wish, client, turnTicks: undefined });
    client.waits++;
  }
}

export function dequeue(state: FileState, matches: (waiter: Waiter) => boolean): void {
  if (state.waiters.length === 0) return;
  const leaving = new Set(state.waiters.filter(matches));
  state.waiters = state.waiters.filter((waiter) => !leaving.has(waiter));
  for (const { client } of leaving) if (--client.waits === 0) client.onTurn?.();
}

/** Tells those who would now get their lock, or ELOCKBROKEN. */
export function callNext({ locks, waiters }: FileState): void {
  for (const waiter of waiters) {
    if (
      waiter.turnTicks !== undefined ||
      obstacleOf(locks, waiters, waiter.wish)?.isBroken === false
    )
      continue;
    waiter.turnTicks = 0;
    waiter.client.turns.add(waiter.wish.stateId);
    waiter.client.onTurn?.();
  }
}

/** One who lets a whole lease pass without taking its turn loses its place. */
export function ageTurns(state: FileState): void {
  dequeue(state, (waiter) => waiter.turnTicks !== undefined && ++waiter.turnTicks > LEASE_TICKS);
}
