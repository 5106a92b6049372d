// Finding and opening files (draft section 6.5).
import { fileAttributes } from '../attributes.js';
import {
  bool32,
  byteString,
  checksum,
  nothing,
  pathname,
  ref,
  struct,
  u32,
  u64,
  union,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { changeInfo, directBuffer, fileHandle, stateId, verifier } from '../types.js';

const justFile = struct({ file: fileHandle });

export const GET_ROOT_HANDLE = procedure(123, 'simple', nothing, justFile);

/** A failure gives the last file that was found, and how many names led to it. */
export const LOOKUP = procedure(
  130,
  'simple',
  struct({ file: fileHandle, path: ref(pathname) }),
  struct({ file: fileHandle, namesFound: u32 }),
);

export const LOOKUPP = procedure(131, 'simple', justFile, justFile);

/** Gives the directory in which the file's extended attributes appear as files. */
export const OPENATTR = procedure(136, 'simple', justFile, justFile);

export const READLINK_INLINE = procedure(
  141,
  'bulk',
  struct({ file: fileHandle }),
  struct({ target: ref(byteString) }),
);

export const READLINK_DIRECT = procedure(
  142,
  'bulk',
  struct({ file: fileHandle, buffer: directBuffer }),
  struct({ checksum }),
);

const byPath = { file: fileHandle, path: ref(pathname) };
const claim = union({
  path: [0, struct(byPath)],
  previous: [1, struct({ file: fileHandle, delegation: u32 })],
  currentDelegation: [2, struct({ ...byPath, stateId })],
  previousDelegation: [3, struct(byPath)],
  unlinked: [4, struct({ file: fileHandle })],
  /** An extension: the file itself, whatever its names. */
  handle: [1000, struct({ file: fileHandle })],
});

const withAttributes = struct({ attributes: ref(fileAttributes) });
const createHow = union({
  unchecked: [0, withAttributes],
  guarded: [1, withAttributes],
  exclusive: [2, struct({ verifier })],
});

const openArguments = struct({
  claim,
  creation: union({ none: [0, nothing], create: [1, struct({ how: createHow })] }),
  denyDelete: bool32,
  owner: ref(byteString),
  access: u32,
  deny: u32,
  shareKeyType: u32,
  shareKey: u64,
});

const permissions = { aceType: u32, aceFlags: u32, aceMask: u32, who: ref(byteString) };
const delegation = union({
  none: [0, nothing],
  read: [1, struct({ stateId, recall: bool32, ...permissions })],
  write: [2, struct({ stateId, recall: bool32, limitBy: u32, limit: u64, ...permissions })],
});

/** Fails as LOOKUP does. */
export const OPEN = procedure(
  134,
  'modifying',
  // Every kind of claim starts with the handle that a chain fills in.
  { ...openArguments, offsets: { ...openArguments.offsets, file: claim.bodyOffset } },
  struct({ file: fileHandle, stateId, changeInfo, namesFound: u32, flags: u32, delegation }),
);

export const OPEN_DOWNGRADE = procedure(
  135,
  'locking',
  struct({ file: fileHandle, stateId, access: u32, deny: u32, shareKeyType: u32, shareKey: u64 }),
  nothing,
);

export const CLOSE = procedure(115, 'modifying', struct({ file: fileHandle, stateId }), nothing);

export const DELEGPURGE = procedure(118, 'modifying', nothing, nothing);

export const DELEGRETURN = procedure(119, 'modifying', struct({ stateId }), nothing);
