// STAT, an extension: LOOKUP and GETATTR in one request, with a result of fixed shape. It is a hot
// procedure, so the result holds only plain numbers and is encoded by hand.
import { type FileAttributes } from '../attributes.js';
import { type Field, i64, pathname, ref, struct, u32, u64 } from '../layout.js';
import { procedure } from '../procedure.js';
import { FILE_SYSTEM_HANDLE_BYTES, fileHandle, MODE_BY_TYPE } from '../types.js';

/** What stat(2) tells of a file. */
export interface Summary {
  fileIdHigh: number;
  fileIdLow: number;
  size: number;
  spaceUsed: number;
  accessSeconds: number;
  modifySeconds: number;
  metadataSeconds: number;
  createSeconds: number;
  accessNs: number;
  modifyNs: number;
  metadataNs: number;
  createNs: number;
  /** As `fileSystemNumberOf` gives it. */
  fileSystem: number;
  /** With the type bits of POSIX. */
  mode: number;
  links: number;
  owner: number;
  group: number;
  major: number;
  minor: number;
}

const {
  size,
  alignment,
  offsets: AT,
} = struct({
  size: u64,
  spaceUsed: u64,
  accessSeconds: i64,
  modifySeconds: i64,
  metadataSeconds: i64,
  createSeconds: i64,
  accessNs: u32,
  modifyNs: u32,
  metadataNs: u32,
  createNs: u32,
  fileIdHigh: u32,
  fileIdLow: u32,
  fileSystem: u32,
  mode: u32,
  links: u32,
  owner: u32,
  group: u32,
  major: u32,
  minor: u32,
});

const NOBODY = 65534;

/** Exact up to 2^53, as node:fs is. */
export function getInt64(view: DataView, at: number, little: boolean): number {
  return (
    view.getInt32(at + (little ? 4 : 0), little) * 2 ** 32 +
    view.getUint32(at + (little ? 0 : 4), little)
  );
}

function setInt64(view: DataView, at: number, value: number, little: boolean): void {
  view.setInt32(at + (little ? 4 : 0), Math.min(Math.floor(value / 2 ** 32), 2 ** 31 - 1), little);
  view.setUint32(at + (little ? 0 : 4), value >>> 0, little);
}

const summary: Field<Summary> & { offsets: typeof AT } = {
  size,
  alignment,
  offsets: AT,
  read(reader, at) {
    const { view, littleEndian: little } = reader;
    reader.need(at, size);
    return {
      size: getInt64(view, at + AT.size, little),
      spaceUsed: getInt64(view, at + AT.spaceUsed, little),
      accessSeconds: getInt64(view, at + AT.accessSeconds, little),
      modifySeconds: getInt64(view, at + AT.modifySeconds, little),
      metadataSeconds: getInt64(view, at + AT.metadataSeconds, little),
      createSeconds: getInt64(view, at + AT.createSeconds, little),
      accessNs: view.getUint32(at + AT.accessNs, little),
      modifyNs: view.getUint32(at + AT.modifyNs, little),
      metadataNs: view.getUint32(at + AT.metadataNs, little),
      createNs: view.getUint32(at + AT.createNs, little),
      fileIdHigh: view.getUint32(at + AT.fileIdHigh, little),
      fileIdLow: view.getUint32(at + AT.fileIdLow, little),
      fileSystem: view.getUint32(at + AT.fileSystem, little),
      mode: view.getUint32(at + AT.mode, little),
      links: view.getUint32(at + AT.links, little),
      owner: view.getUint32(at + AT.owner, little),
      group: view.getUint32(at + AT.group, little),
      major: view.getUint32(at + AT.major, little),
      minor: view.getUint32(at + AT.minor, little),
    };
  },
  write({ view, littleEndian: little }, at, _scope, value) {
    setInt64(view, at + AT.size, value.size, little);
    setInt64(view, at + AT.spaceUsed, value.spaceUsed, little);
    setInt64(view, at + AT.accessSeconds, value.accessSeconds, little);
    setInt64(view, at + AT.modifySeconds, value.modifySeconds, little);
    setInt64(view, at + AT.metadataSeconds, value.metadataSeconds, little);
    setInt64(view, at + AT.createSeconds, value.createSeconds, little);
    view.setUint32(at + AT.accessNs, value.accessNs, little);
    view.setUint32(at + AT.modifyNs, value.modifyNs, little);
    view.setUint32(at + AT.metadataNs, value.metadataNs, little);
    view.setUint32(at + AT.createNs, value.createNs, little);
    view.setUint32(at + AT.fileIdHigh, value.fileIdHigh, little);
    view.setUint32(at + AT.fileIdLow, value.fileIdLow, little);
    view.setUint32(at + AT.fileSystem, value.fileSystem, little);
    view.setUint32(at + AT.mode, value.mode, little);
    view.setUint32(at + AT.links, value.links, little);
    view.setUint32(at + AT.owner, value.owner, little);
    view.setUint32(at + AT.group, value.group, little);
    view.setUint32(at + AT.major, value.major, little);
    view.setUint32(at + AT.minor, value.minor, little);
  },
};

/** It fails as LOOKUP does, but has no result then. */
export const STAT = procedure(
  1004,
  'bulk',
  struct({ file: fileHandle, path: ref(pathname) }),
  summary,
);

/** A number for the file system. Its handle may only be compared, so this is a hash of it: FNV-1a. */
export function fileSystemNumberOf(handle = ''): number {
  let hash = 0x811c9dc5;
  for (let index = 0; index < FILE_SYSTEM_HANDLE_BYTES; index++) {
    hash = Math.imul(hash ^ handle.charCodeAt(index), 0x01000193);
  }
  return hash >>> 0;
}

function idOf(owner: string | undefined): number {
  const id = Number(owner);
  return Number.isInteger(id) ? id : NOBODY;
}

export function summaryOf(from: FileAttributes): Summary {
  const { fileId = 0n, accessTime, modifyTime, metadataTime, createTime, device } = from;
  return {
    size: Number(from.size ?? 0),
    spaceUsed: Number(from.spaceUsed ?? 0),
    accessSeconds: Number(accessTime?.seconds ?? 0),
    modifySeconds: Number(modifyTime?.seconds ?? 0),
    metadataSeconds: Number(metadataTime?.seconds ?? 0),
    createSeconds: Number(createTime?.seconds ?? 0),
    accessNs: accessTime?.nanoseconds ?? 0,
    modifyNs: modifyTime?.nanoseconds ?? 0,
    metadataNs: metadataTime?.nanoseconds ?? 0,
    createNs: createTime?.nanoseconds ?? 0,
    fileIdHigh: Number(fileId >> 32n),
    fileIdLow: Number(fileId & 0xffffffffn),
    fileSystem: fileSystemNumberOf(from.handle),
    mode: (MODE_BY_TYPE.get(from.type ?? 0) ?? 0) | (from.mode ?? 0),
    links: from.links ?? 1,
    owner: idOf(from.owner),
    group: idOf(from.group),
    major: Number(device?.major ?? 0),
    minor: Number(device?.minor ?? 0),
  };
}
