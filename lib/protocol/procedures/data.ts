// Reading and writing (draft sections 6.5.27, 6.5.28, 6.5.38 and 6.5.39). These are the hot
// procedures: both sides encode them by hand, at the offsets that these layouts give.
import { bool32, checksum, countedArray, ref, safeU64, struct, u32, u64 } from '../layout.js';
import { procedure } from '../procedure.js';
import { directBuffer, fileHandle, stateId, verifier } from '../types.js';

const range = { file: fileHandle, stateId, position: safeU64, length: u32 };
const buffers = ref(countedArray(directBuffer));
const writeResult = struct({ length: u32, stability: u32, verifier });

/** The data follows the result. */
export const READ_INLINE = procedure(
  137,
  'bulk',
  struct({ ...range, hint: u32 }),
  struct({ endOfFile: bool32, length: u32 }),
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
  struct({ ...range, stability: u32, padded: bool32, hint: u32 }),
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
