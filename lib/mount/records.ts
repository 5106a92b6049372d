// What the mount exchanges with csrc/fuse and with csrc/preload, in the host's byte order.
// scripts/layouts.js makes the C++ declarations from these.
import { i64, opaque, safeU64, struct, u32, u64, type ValueOf } from '../protocol/layout.js';
import { TOKEN_BYTES } from '../protocol/procedures/session.js';
import { fileHandle, stateId } from '../protocol/types.js';

export const FuseOperation = {
  /** The kernel is ready. Like the next two, it takes no answer. */
  INIT: 1,
  /** `length` lookups of the node. */
  FORGET: 2,
  /** Of the request with this id. */
  INTERRUPT: 3,
  LOOKUP: 4,
  GETATTR: 5,
  SETATTR: 6,
  READLINK: 7,
  MKNOD: 8,
  UNLINK: 9,
  RMDIR: 10,
  RENAME: 11,
  LINK: 12,
  OPEN: 13,
  CREATE: 14,
  READ: 15,
  WRITE: 16,
  FLUSH: 17,
  RELEASE: 18,
  FSYNC: 19,
  LSEEK: 20,
  OPENDIR: 21,
  READDIR: 22,
  RELEASEDIR: 23,
  FSYNCDIR: 24,
  STATFS: 25,
  ACCESS: 26,
  SETXATTR: 27,
  GETXATTR: 28,
  LISTXATTR: 29,
  REMOVEXATTR: 30,
  GETLK: 31,
  SETLK: 32,
  IOCTL: 33,
  FALLOCATE: 34,
} as const;

/** The bits of a request's `options`. */
export const FuseOption = {
  /** A read or write that puts pages into the kernel's cache. */
  FILLS_CACHE: 1 << 0,
  /** A write of pages that a program has changed through a mapping. */
  WRITES_BACK: 1 << 1,
  WITH_ATTRIBUTES: 1 << 2,
  READ_LOCK: 1 << 3,
  WRITE_LOCK: 1 << 4,
  WAITS: 1 << 5,
  /** The lock is of flock(2). */
  WHOLE_FILE: 1 << 6,
  SETS_MODE: 1 << 7,
  SETS_USER: 1 << 8,
  SETS_GROUP: 1 << 9,
  SETS_SIZE: 1 << 10,
  SETS_ACCESS_TIME: 1 << 11,
  SETS_MODIFY_TIME: 1 << 12,
  ACCESSED_NOW: 1 << 13,
  MODIFIED_NOW: 1 << 14,
} as const;

/** A name follows it; then, after a zero byte, another name, a link's target or a value. Or just data. */
export const fuseRequest = struct({
  operation: u32,
  id: u32,
  node: safeU64,
  /** Of an open file or directory, or 0. */
  handle: safeU64,
  /** Also a size to set. This and `length` are at most 2^53 - 1, which stands for all above. */
  position: safeU64,
  length: safeU64,
  /** The caller's. */
  user: u32,
  group: u32,
  pid: u32,
  /** As the system call had them. */
  flags: u32,
  options: u32,
  mode: u32,
  major: u32,
  minor: u32,
  /** Where a rename or link leads. */
  directory: safeU64,
  lockOwner: u64,
  newUser: u32,
  newGroup: u32,
  accessSeconds: i64,
  modifySeconds: i64,
  accessNs: u32,
  modifyNs: u32,
});
export type FuseArguments = ValueOf<typeof fuseRequest>;

export const FuseAnswer = {
  // With a number.
  STATUS: 1,
  WRITTEN: 2,
  NEEDED_SIZE: 3,
  POSITION: 4,
  /** With bytes, and where in them it starts. */
  DATA: 5,
  // With an errand.
  CONTROL: 6,
  // With a fuseEntry.
  ENTRY: 7,
  ATTRIBUTES: 8,
  OPENED: 9,
  CREATED: 10,
  // With the room for it, and many of those, each followed by its name up to a multiple of 8.
  LISTING: 11,
  LISTING_WITH_ATTRIBUTES: 12,
  // With the record of that name.
  LOCK: 13,
  FILE_SYSTEM: 14,
} as const;

export const fuseEntry = struct({
  node: safeU64,
  inode: u64,
  size: u64,
  blocks: u64,
  accessSeconds: i64,
  modifySeconds: i64,
  changeSeconds: i64,
  accessNs: u32,
  modifyNs: u32,
  changeNs: u32,
  mode: u32,
  links: u32,
  user: u32,
  group: u32,
  major: u32,
  minor: u32,
  /** For how long the kernel may keep the name, and the attributes. */
  nameMs: u32,
  attributesMs: u32,
  nameBytes: u32,
  /** Of a file that has been opened. In a listing, the offset of the next entry. */
  handle: safeU64,
  bypassesCache: u32,
  keepsCache: u32,
});
export type FuseEntry = ValueOf<typeof fuseEntry>;

/**
 * The lock in a GETLK or SETLK request, and in the answer to GETLK. An answer with neither
 * READ_LOCK nor WRITE_LOCK means that no lock conflicts. A length of 0 means that it has no end.
 */
export const fuseLock = struct({ position: u64, length: u64, options: u32, pid: u32 });

export const fuseFileSystem = struct({
  blocks: u64,
  freeBlocks: u64,
  availableBlocks: u64,
  files: u64,
  freeFiles: u64,
  blockBytes: u32,
  nameBytes: u32,
});

/** What the preloaded library asks of the mount, by an ioctl on one of its files. */
export const Errand = {
  READ_PASS: 1,
  WRITE_PASS: 2,
  /** Where the server is, and a token for a side session. */
  INVITATION: 3,
  /** Ends the side session with this token. */
  DISMISSAL: 4,
} as const;

const token = opaque(TOKEN_BYTES);

export const errand = struct({
  kind: u32,
  transport: u32,
  /** Names the mount's session, which passes and side sessions belong to. */
  route: u64,
  file: fileHandle,
  pass: stateId,
  token,
  /** What the server's answer to the token must be. */
  proof: token,
  port: u32,
  /** It ends with a zero byte. */
  address: opaque(112),
});

/** _IOWR('D', 1, errand). A change of what errands mean takes a new number. */
export const ERRAND_COMMAND = ((3 << 30) | (errand.size << 16) | (0x44 << 8) | 1) >>> 0;

/** As /proc/self/mountinfo shows it, after `fuse.`. */
export const FILE_SYSTEM_SUBTYPE = 'dafs';
