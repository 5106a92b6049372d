// Reading, comparing and changing attributes (draft section 6.5).
import { fileAttributes, fileSystemAttributes } from '../attributes.js';
import { checksum, nothing, ref, struct, u32, u64 } from '../layout.js';
import { procedure } from '../procedure.js';
import { directBuffer, fileHandle, stateId } from '../types.js';

export const GETATTR_INLINE = procedure(
  124,
  'bulk',
  struct({ file: fileHandle, wanted: u64 }),
  struct({ attributes: ref(fileAttributes) }),
);

export const GETATTR_DIRECT = procedure(
  125,
  'bulk',
  struct({ file: fileHandle, wanted: u64, buffer: directBuffer }),
  struct({ checksum }),
);

/** The state id counts only when the size changes. A failure too says what has been changed. */
export const SETATTR_INLINE = procedure(
  145,
  'modifying',
  struct({ file: fileHandle, stateId, attributes: ref(fileAttributes) }),
  struct({ changed: u64 }),
);

export const SETATTR_DIRECT = procedure(
  146,
  'modifying',
  struct({ file: fileHandle, stateId, checksum, buffer: directBuffer }),
  struct({ changed: u64 }),
);

const comparison = struct({ file: fileHandle, attributes: ref(fileAttributes) });

/** NOT_SAME if any differs. */
export const VERIFY = procedure(147, 'simple', comparison, nothing);

/** SAME if none differs. */
export const NVERIFY = procedure(133, 'simple', comparison, nothing);

export const ACCESS = procedure(
  113,
  'simple',
  struct({ file: fileHandle, access: u32 }),
  struct({ supported: u32, access: u32 }),
);

export const GET_FSATTR = procedure(
  122,
  'bulk',
  struct({ file: fileHandle, wanted: u64 }),
  struct({ attributes: ref(fileSystemAttributes) }),
);

/** What a fenced client may ask, as it needs these to find a file and change its fence list. */
export const FOR_FINDING = fileAttributes.bitmapOf(['type', 'handle']);
