// Batch I/O and the back-control channel (draft sections 4.2.3, 6.5.5, 6.5.16 and 6.6).
import {
  bool8,
  checksum,
  countedArray,
  nothing,
  opaque,
  ref,
  safeU64,
  struct,
  u32,
  u64,
  type ValueOf,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { directBuffer, fileHandle, stateId } from '../types.js';

export const BatchOperation = { READ: 1, WRITE: 2 } as const;

/** How many asynchronous requests a session may have that have not been reported. */
export const MAX_BATCH_REQUESTS = 1024;

export const batchRange = struct({ position: safeU64, length: u32, hint: u32 });
export type BatchRange = ValueOf<typeof batchRange>;

export const batchRequest = struct({
  file: fileHandle,
  id: u64,
  stateId,
  operation: u32,
  ranges: ref(countedArray(batchRange)),
  buffers: ref(countedArray(directBuffer)),
  checksum,
});
export type BatchRequest = ValueOf<typeof batchRequest>;

/** In place of the draft's pad, a write's completion has the start of the write verifier. */
export const batchCompletion = struct({
  id: u64,
  status: u32,
  length: u32,
  checksum,
  verifier: opaque(4),
});
export type BatchCompletion = ValueOf<typeof batchCompletion>;

const completions = struct({ completions: ref(countedArray(batchCompletion)) });

export const BATCH_SUBMIT = procedure(
  148,
  'modifying',
  struct({
    requests: ref(countedArray(batchRequest)),
    windowUs: u32,
    completionsPerNotice: u32,
    synchronous: bool8,
  }),
  completions,
);

export const HURRY_UP = procedure(160, 'modifying', struct({ id: u64 }), nothing);

/** An extension: a request that has not begun completes with ECANCELED. */
export const CANCEL = procedure(1002, 'modifying', struct({ id: u64 }), nothing);

export const BC_NULL = procedure(152, 'simple', nothing, nothing);

export const BC_BATCH_COMPLETION = procedure(155, 'simple', completions, nothing);

/** How many completions fit in a fixed section and heap of this size. */
export function completionsWithin(bytes: number): number {
  return Math.floor((bytes - 16) / batchCompletion.size);
}
