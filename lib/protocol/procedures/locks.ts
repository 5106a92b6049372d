// Byte-range locks (draft sections 6.5.18 to 6.5.20), and our extensions to them.
import { lengthOf, type LockSpan, type Offset, toOffset } from '../../base/spans.js';
import {
  bool32,
  byteString,
  converted,
  countedArray,
  nothing,
  opaque,
  optional,
  ref,
  optionalArray,
  struct,
  u32,
  u64,
  type ValueOf,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { fileHandle, stateId } from '../types.js';

export const LockType = {
  READ: 1,
  WRITE: 2,
  READ_WAITING: 3,
  WRITE_WAITING: 4,
  /** Rolls an autorecovery lock back, and releases it. */
  ABORT: 5,
  // Extensions.
  /** In LOCK: the open's locks end as if its client had died, and its writes are refused. */
  FORFEIT: 1000,
  /** In LOCKU: the client knows that the open's locks are lost, and its writes may go on. */
  ACKNOWLEDGE: 1001,
  /** In LOCKU: the open no longer waits for this range. */
  WITHDRAW: 1002,
} as const;

/** The draft describes REPAIR, and gives it no number. */
export const LockOption = { RECLAIM: 1, PERSIST: 2, AUTORECOVER: 4, REPAIR: 8 } as const;

/** A lease is counted in this many ticks, so that a side which was itself stopped blames nobody. */
export const LEASE_TICKS = 8;
export const MIN_LEASE_MS = 100;
export const MAX_LEASE_MS = 24 * 3600 * 1000;

const TO_THE_END = 2n ** 64n - 1n;

/** The largest end of a finite range: one past the last byte that fcntl(2) can lock. */
export const MAX_LOCK_END = 2n ** 63n;

const position = converted<bigint, Offset>(u64, toOffset, BigInt);
/** Infinity travels as all ones. */
const length = converted<bigint, Offset>(
  u64,
  (value) => (value === TO_THE_END ? Infinity : toOffset(value)),
  (value) => (value === Infinity ? TO_THE_END : BigInt(value)),
);
const range = { position, length };

/** The bytes of a lock, as messages carry them. */
export interface LockRange {
  position: Offset;
  length: Offset;
}

export function rangeOf(span: LockSpan): LockRange {
  return { position: span.start, length: lengthOf(span) };
}

const text = ref(byteString);

/** The client's name takes the place of a pad. */
const conflict = struct({
  clientId: opaque(8),
  owner: text,
  clientName: text,
  ...range,
  type: u32,
});
export type Conflict = ValueOf<typeof conflict>;

export const LOCK = procedure(
  127,
  'locking',
  struct({ file: fileHandle, type: u32, options: u32, stateId, ...range }),
  optional(conflict),
);

export const LOCKT = procedure(
  128,
  'locking',
  struct({ file: fileHandle, type: u32, owner: text, ...range }),
  optional(conflict),
);

export const LOCKU = procedure(
  129,
  'locking',
  struct({ file: fileHandle, type: u32, stateId, ...range }),
  nothing,
);

/** The first byte of a range that an open waits for. */
export const turnPosition = struct({ stateId, position });

/** An extension: answered when it is worth asking again for locks that these opens wait for. */
export const AWAIT_TURN = procedure(
  1005,
  'simple',
  nothing,
  struct({
    stateIds: ref(countedArray(stateId)),
    /** For an open that has none here, the turn may be that of any of its ranges. */
    positions: optionalArray(turnPosition),
  }),
);

export const LockState = { HELD: 0, WAITING: 1, BROKEN: 2 } as const;

export const listedLock = struct({
  ...range,
  type: u32,
  options: u32,
  state: u32,
  clientName: text,
  /** From the server's root, joined by slashes: where the file was last seen. */
  path: text,
});
export type ListedLock = ValueOf<typeof listedLock>;

/** An extension: the locks on a file, or on those under a directory, from the `skip`th on. */
export const LIST_LOCKS = procedure(
  1008,
  'bulk',
  struct({ file: fileHandle, skip: u32 }),
  struct({ ended: bool32, locks: ref(countedArray(listedLock)) }),
);
