// The requests about an open file's locks.
import { EVERYTHING, type LockSpan } from '../../base/spans.js';
import {
  type Conflict,
  LOCK,
  LockOption,
  LockType,
  LOCKU,
  rangeOf,
} from '../../protocol/procedures/locks.js';
import { type FileHandle, type StateId } from '../../protocol/types.js';
import { type Step, step } from '../../transport/call.js';
import { type LockKind, type Piece } from './held-locks.js';

interface Owner {
  file: FileHandle;
  stateId: StateId;
}

export type LockStep = Step<Conflict | undefined>;

export function optionsOf({ isPersistent, autorecovers }: LockKind): number {
  return (isPersistent ? LockOption.PERSIST : 0) | (autorecovers ? LockOption.AUTORECOVER : 0);
}

export function typeOf({ isWrite }: LockKind, waits = false): number {
  if (waits) return isWrite ? LockType.WRITE_WAITING : LockType.READ_WAITING;
  return isWrite ? LockType.WRITE : LockType.READ;
}

export function lockStep(
  { file, stateId }: Owner,
  span: LockSpan,
  type: number,
  options: number,
): LockStep {
  return step(LOCK, { file, stateId, type, options, ...rangeOf(span) });
}

export function unlockStep({ file, stateId }: Owner, span: LockSpan, type: number): Step<object> {
  return step(LOCKU, { file, stateId, type, ...rangeOf(span) });
}

export function reclaimStep(owner: Owner, piece: Piece): LockStep {
  return lockStep(owner, piece, typeOf(piece), optionsOf(piece) | LockOption.RECLAIM);
}

export function forfeitStep(owner: Owner): LockStep {
  return lockStep(owner, EVERYTHING, LockType.FORFEIT, 0);
}
