// Extensions for a server that belongs to a cell.
import { type ByteString } from '../../base/byte-string.js';
import { location } from '../attributes.js';
import {
  bool32,
  byteString,
  countedArray,
  nothing,
  pathname,
  ref,
  safeU64,
  struct,
  u32,
  u64,
  type ValueOf,
} from '../layout.js';
import { procedure } from '../procedure.js';
import { type ChangeInfo, directBuffer, fileHandle, verifier } from '../types.js';

const text = ref(byteString);

const MARK = '\0fileset:';
const BOUND_NAME = /\0fileset:([\da-f-]{36})$/;

/** A client of this name has the fileset for its root, and what it holds moves with that. */
export function boundName(clientName: ByteString, fileset: string): ByteString {
  return clientName + MARK + fileset;
}

export function filesetIn(clientName: ByteString): string | undefined {
  return BOUND_NAME.exec(clientName)?.[1];
}

export function unboundName(clientName: ByteString): ByteString {
  return clientName.replace(BOUND_NAME, '');
}

/** A fileset, and its locations with the best first. It begins `depth` names into a path. */
const crossing = struct({
  depth: u32,
  id: text,
  name: text,
  isReplica: bool32,
  locations: ref(countedArray(location)),
});
export type Crossing = ValueOf<typeof crossing>;

/**
 * What to ask after MOVED. `path` starts at the session's root, and each crossing's depth counts from
 * the one before. `revision` is that of the cell for which the client's remembered ways hold.
 */
export const LOCATE = procedure(
  1017,
  'simple',
  struct({ revision: safeU64, path: ref(pathname) }),
  struct({
    root: fileHandle,
    revision: safeU64,
    /** Something has been detached since the client's revision. */
    isOutdated: bool32,
    /** The name and the id of the cell's own directory. */
    cellName: text,
    cellId: text,
    /** This server, as locations name it. */
    server: text,
    crossings: ref(countedArray(crossing)),
    /** What was written under these, before the session's fileset moved here, is stable. */
    formerVerifiers: ref(countedArray(verifier)),
  }),
);
export type Located = ValueOf<typeof LOCATE.result>;

/** NOENT if the cell has no such fileset. */
export const FIND_FILESET = procedure(1018, 'simple', struct({ id: text }), crossing);

/** In a replica, the change info of an OPEN names the file's contents. It is the same at each location. */
export type FileVersion = Pick<ChangeInfo, 'before' | 'after'>;

/** As RECALL_HANDLE, for a handle that another location of the session's fileset may have given. */
export const FOLLOW_HANDLE = procedure(
  1019,
  'simple',
  struct({ file: fileHandle, version: struct({ before: u64, after: u64 }), path: ref(pathname) }),
  struct({ file: fileHandle, verifier }),
);

/**
 * In place of connecting: opens a session for CELL_CALL alone. A server gives its own URL, and a token
 * that it will vouch for when it is called there. An administrator gives only the cell's id.
 */
export const JOIN_CELL = procedure(
  1020,
  'special',
  struct({ cell: text, server: text, token: text }),
  nothing,
);

/**
 * Carries a part of a request from `buffer`, or of its reply into it. The reply starts with the last
 * part of the request, and a call with a `length` of 0 fetches more of it.
 */
export const CELL_CALL = procedure(
  1021,
  'special',
  struct({ buffer: directBuffer, length: u32, isLast: bool32 }),
  struct({ length: u32, isLast: bool32 }),
);
