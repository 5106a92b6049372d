// Reads the FileStatus of csrc/storage/file_status.h: an identity, then the kernel's struct statx.
import { getInt64, type Summary } from '../../protocol/procedures/stat.js';
import { type ByteString } from '../../base/byte-string.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { MODE_BY_TYPE, type Time } from '../../protocol/types.js';
import { type WireMemory } from '../../protocol/wire.js';

/** Device, inode and generation, 8 bytes each. */
export const IDENTITY_BYTES = 24;
export const DEVICE_BYTES = 8;
export const FILE_STATUS_BYTES = 280;

const Statx = {
  MASK: 0,
  LINKS: 16,
  UID: 20,
  GID: 24,
  MODE: 28,
  INODE: 32,
  SIZE: 40,
  BLOCKS: 48,
  ACCESS_TIME: 64,
  BIRTH_TIME: 80,
  CHANGE_TIME: 96,
  MODIFY_TIME: 112,
  DEVICE_MAJOR: 128,
  DEVICE_MINOR: 132,
} as const;
const HAS_BIRTH_TIME = 0x800;
const TYPE_BITS = 0o170000;
export const TYPE_BY_MODE = new Map([...MODE_BY_TYPE].map(([type, mode]) => [mode, type]));

export interface FileStatus {
  identity: ByteString;
  attributes: FileAttributes;
}

export function readFileStatus({ view, bytes }: WireMemory, start: number): FileStatus {
  const at = start + IDENTITY_BYTES;
  const u32 = (offset: number): number => view.getUint32(at + offset, true);
  const u64 = (offset: number): bigint => view.getBigUint64(at + offset, true);
  const time = (offset: number): Time => ({
    seconds: view.getBigInt64(at + offset, true),
    nanoseconds: u32(offset + 8),
  });
  const mode = view.getUint16(at + Statx.MODE, true);
  const changed = time(Statx.CHANGE_TIME);
  return {
    identity: bytes.toString('latin1', start, at),
    attributes: {
      type: TYPE_BY_MODE.get(mode & TYPE_BITS),
      mode: mode & ~TYPE_BITS,
      links: u32(Statx.LINKS),
      change: changed.seconds * 1_000_000_000n + BigInt(changed.nanoseconds),
      size: u64(Statx.SIZE),
      fileId: u64(Statx.INODE),
      spaceUsed: u64(Statx.BLOCKS) * 512n,
      accessTime: time(Statx.ACCESS_TIME),
      createTime: (u32(Statx.MASK) & HAS_BIRTH_TIME) === 0 ? undefined : time(Statx.BIRTH_TIME),
      metadataTime: changed,
      modifyTime: time(Statx.MODIFY_TIME),
      device: { major: BigInt(u32(Statx.DEVICE_MAJOR)), minor: BigInt(u32(Statx.DEVICE_MINOR)) },
      owner: String(u32(Statx.UID)),
      group: String(u32(Statx.GID)),
    },
  };
}

export function readSummary(view: DataView, start: number, fileSystem: number): Summary {
  const at = start + IDENTITY_BYTES;
  const hasBirthTime = (view.getUint32(at + Statx.MASK, true) & HAS_BIRTH_TIME) !== 0;
  return {
    size: getInt64(view, at + Statx.SIZE, true),
    spaceUsed: getInt64(view, at + Statx.BLOCKS, true) * 512,
    accessSeconds: getInt64(view, at + Statx.ACCESS_TIME, true),
    modifySeconds: getInt64(view, at + Statx.MODIFY_TIME, true),
    metadataSeconds: getInt64(view, at + Statx.CHANGE_TIME, true),
    createSeconds: hasBirthTime ? getInt64(view, at + Statx.BIRTH_TIME, true) : 0,
    accessNs: view.getUint32(at + Statx.ACCESS_TIME + 8, true),
    modifyNs: view.getUint32(at + Statx.MODIFY_TIME + 8, true),
    metadataNs: view.getUint32(at + Statx.CHANGE_TIME + 8, true),
    createNs: hasBirthTime ? view.getUint32(at + Statx.BIRTH_TIME + 8, true) : 0,
    fileIdHigh: view.getUint32(at + Statx.INODE + 4, true),
    fileIdLow: view.getUint32(at + Statx.INODE, true),
    fileSystem,
    mode: view.getUint16(at + Statx.MODE, true),
    links: view.getUint32(at + Statx.LINKS, true),
    owner: view.getUint32(at + Statx.UID, true),
    group: view.getUint32(at + Statx.GID, true),
    major: view.getUint32(at + Statx.DEVICE_MAJOR, true),
    minor: view.getUint32(at + Statx.DEVICE_MINOR, true),
  };
}
