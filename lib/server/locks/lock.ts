// Byte-range locks as values: which conflict, and how one owner's split and merge.
import { type ByteString } from '../../base/byte-string.js';
import { cutOut, joined, overlap, type LockSpan } from '../../base/spans.js';
import { type StateId } from '../../protocol/types.js';
import { type ClientKey } from '../state/records.js';
import { type Edit, type LockSet } from './lock-set.js';
import { type Undo } from './undo.js';

export interface Lock extends LockSpan {
  readonly client: ClientKey;
  readonly owner: ByteString;
  /** Of the open that owns it. */
  readonly stateId: StateId;
  readonly isWrite: boolean;
  readonly isPersistent: boolean;
  /** It has lost its holder. With an `undo`, the rollback is still to be done. */
  readonly isBroken: boolean;
  /** Of an autorecovery lock. */
  readonly undo: Undo | undefined;
  /** An autorecovery lock that has taken the place of a broken one. */
  readonly isRepair?: boolean;
}

export interface Wish extends Lock {
  readonly autorecovers: boolean;
  readonly repairs: boolean;
}

export function lockOf(
  { client, owner, stateId, start, end, isWrite, isPersistent }: Wish,
  undo?: Undo,
): Lock {
  return { client, owner, stateId, start, end, isWrite, isPersistent, isBroken: false, undo };
}

/** Whether it is recorded, and so outlasts the server. */
export function isDurable(lock: Lock): boolean {
  return lock.isPersistent || lock.undo !== undefined;
}

export function isHeldBy(stateId: StateId, lock: Lock): boolean {
  return lock.stateId === stateId && !lock.isBroken;
}

export function conflicts(lock: Lock, wish: Wish): boolean {
  if (!overlap(lock, wish)) return false;
  if (lock.isBroken) return !wish.repairs || lock.undo !== undefined;
  return lock.stateId !== wish.stateId && (lock.isWrite || wish.isWrite);
}

export function unlocked(locks: LockSet, stateId: StateId, span: LockSpan): Edit {
  const before = locks.ownNear(stateId, span).filter((lock) => isHeldBy(stateId, lock));
  return { before, after: cutOut(before, span) };
}

/** The new lock takes the place of its owner's others, and of broken ones. */
export function locked(locks: LockSet, lock: Lock): Edit {
  const before = locks
    .ownNear(lock.stateId, lock)
    .concat(locks.brokenWithin(lock).filter(({ stateId }) => stateId !== lock.stateId));
  const after = joined(
    cutOut(before, lock),
    lock,
    (other) =>
      isHeldBy(lock.stateId, other) &&
      other.isWrite === lock.isWrite &&
      other.isPersistent === lock.isPersistent &&
      !other.undo &&
      !lock.undo,
  );
  return { before, after };
}
