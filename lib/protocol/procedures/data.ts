// Reading and writing (draft section 6.5). READ and WRITE are the hot procedures: both sides encode
// them by hand, at the offsets that these layouts give.
import {
  bool32,
  checksum,
  countedArray,
  ref,
  safeU64,
  struct,
  u32,
  u64,
  withData,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { directBuffer, fileHandle, stateId, verifier } from '../types.js';

const range = { file: fileHandle, stateId, position: safeU64, length: u32 };
const buffers = ref(countedArray(directBuffer));
const writeResult = struct({ length: u32, stability: u32, verifier });

export const READ_INLINE = procedure(
  137,
  'bulk',
  struct({ ...range, hint: u32 }),
  withData(struct({ endOfFile: bool32, length: u32 })),
);

export const READ_DIRECT = procedure(
  138,
  'bulk',
  struct({ ...range, hint: u32, buffers }),
  struct({ endOfFile: bool32, length: u32, checksum }),
);

/** The data follows the arguments or, if `padded`, starts at the session's inline header size. */
export const WRITE_INLINE = procedure(
  149,
  'modifying',
  withData(struct({ ...range, stability: u32, padded: bool32, hint: u32 })),
  writeResult,
);

export const WRITE_DIRECT = procedure(
  150,
  'modifying',
  struct({ ...range, stability: u32, hint: u32, checksum, buffers }),
  writeResult,
);

export const COMMIT = procedure(
  116,
  'modifying',
  struct({ file: fileHandle, position: u64, length: u32 }),
  struct({ verifier }),
);

const append = { file: fileHandle, stateId, stability: u32, length: u32 };
const appendResult = struct({ position: safeU64, verifier, stability: u32 });

/** Its data is placed as that of WRITE_INLINE is. */
export const APPEND_INLINE = procedure(
  156,
  'modifying',
  withData(struct({ ...append, padded: bool32, hint: u32 })),
  appendResult,
);

export const APPEND_DIRECT = procedure(
  157,
  'modifying',
  struct({ ...append, hint: u32, checksum, buffer: directBuffer }),
  appendResult,
);

/** A length of 0 reaches the end of the file. */
export const CACHE_HINT = procedure(
  114,
  'simple',
  struct({ file: fileHandle, position: safeU64, length: u32, pattern: u32, hint: u32 }),
  struct({}),
);

/** An extension: the first stretch from `position` on that is not a hole. Empty if there is none. */
export const FIND_DATA = procedure(
  1003,
  'simple',
  struct({ file: fileHandle, stateId, position: safeU64 }),
  struct({ start: safeU64, end: safeU64 }),
);

/** An extension: reserves space for a range, and unless `keepsSize` makes the file reach its end. */
export const ALLOCATE = procedure(
  1016,
  'modifying',
  struct({ file: fileHandle, stateId, position: safeU64, length: safeU64, keepsSize: bool32 }),
  struct({}),
);
