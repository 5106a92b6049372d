// The basic types of draft section 6.1.4.
import { type ByteString } from '../base/byte-string.js';
import { bool32, i64, opaque, safeU64, struct, u32, u64, type ValueOf } from './layout.js';

/** 16 bytes that name a file system, then 48 that only the server understands. */
export type FileHandle = ByteString;
export const FILE_SYSTEM_HANDLE_BYTES = 16;
export const fileHandle = opaque(64);

export type StateId = ByteString;
export const stateId = opaque(8);
/** For reading or writing a file without opening it. */
export const NO_STATE_ID: StateId = '\0'.repeat(stateId.size);
export const verifier = opaque(8);

export const directBuffer = struct({ address: safeU64, length: u32, key: u32 });
export type DirectBuffer = ValueOf<typeof directBuffer>;

export const changeInfo = struct({ before: u64, after: u64, atomic: bool32 });
export type ChangeInfo = ValueOf<typeof changeInfo>;
export const UNKNOWN_CHANGE: ChangeInfo = { before: 0n, after: 0n, atomic: false };

export const time = struct({ seconds: i64, nanoseconds: u32 });
export type Time = ValueOf<typeof time>;

export const setTime = struct({ time, how: u32 });
export type SetTime = ValueOf<typeof setTime>;
export const TimeSource = { SERVER: 1, CLIENT: 2 } as const;

export const deviceNumber = struct({ major: u64, minor: u64 });

export const ObjectType = {
  REGULAR: 1, // the draft leaves this number out
  DIRECTORY: 2,
  BLOCK_DEVICE: 3,
  CHARACTER_DEVICE: 4,
  SYMLINK: 5,
  SOCKET: 6,
  FIFO: 7,
  ATTRIBUTE_DIRECTORY: 8,
  NAMED_ATTRIBUTE: 9,
} as const;

/** The type bits of a POSIX mode, by object type. */
export const MODE_BY_TYPE: ReadonlyMap<number, number> = new Map([
  [ObjectType.REGULAR, 0o100000],
  [ObjectType.DIRECTORY, 0o040000],
  [ObjectType.BLOCK_DEVICE, 0o060000],
  [ObjectType.CHARACTER_DEVICE, 0o020000],
  [ObjectType.SYMLINK, 0o120000],
  [ObjectType.SOCKET, 0o140000],
  [ObjectType.FIFO, 0o010000],
]);

export const Stability = { UNSTABLE: 0, DATA_SYNC: 1, FILE_SYNC: 2 } as const;

export const ShareAccess = { READ: 1, WRITE: 2, BOTH: 3 } as const;

export const ShareKeyType = { NONE: 0, BOTH: 3 } as const;

export const Access = {
  READ: 1,
  LOOKUP: 2,
  MODIFY: 4,
  EXTEND: 8,
  DELETE: 16,
  EXECUTE: 32,
} as const;

/** The last two are extensions, for unlink(2) and rmdir(2). */
export const RemoveMode = {
  UNCHECKED: 0,
  UNLESS_OPEN: 1,
  NO_DIRECTORY: 1000,
  ONLY_DIRECTORY: 1001,
} as const;

/** The most that one read or write moves. A longer one is answered with a short count. */
export const MAX_TRANSFER_BYTES = 1024 * 1024;
