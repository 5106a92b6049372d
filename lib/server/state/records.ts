// What the journal holds. docs/state.md describes it, and a change here is a change of format.
import { type ByteString } from '../../base/byte-string.js';
import { type FileHandle, type StateId } from '../../protocol/types.js';
import { type Place } from '../../storage/store.js';

/** A client's verifier, and then its name. */
export type ClientKey = ByteString;

/** A file, and where to start looking for it. */
export interface Spot {
  file: FileHandle;
  place: Place;
}

/** By client key: one whose lease is running. */
export interface ClientRecord {
  /** The id of the only principal that may be this client. */
  principal?: string;
  fenceId: ByteString;
}

/** By session id: one whose responses are kept. */
export interface SessionRecord {
  principal?: string;
  client: ClientKey;
  /** Another client has taken its name. */
  isSuperseded: boolean;
}

export interface Response {
  sequence: number;
  procedure: number;
  status: number;
  body: ByteString;
}

/** What the file system shows if a change has been made. */
export type Intent =
  | {
      kind: 'made';
      directory: Spot;
      name: ByteString;
      type: number;
      /** For an OPEN. */
      opener?: { owner: ByteString; claims: number };
    }
  | { kind: 'named'; directory: Spot; name: ByteString; fileId: string; from?: Spot }
  | { kind: 'removed'; directory: Spot; name: ByteString; fileId: string }
  | { kind: 'resized'; target: Spot; size: number }
  | AppendIntent;

export interface AppendIntent {
  kind: 'appended';
  target: Spot;
  position: number;
  length: number;
  /** The CRC-32 of each part of the data that lies in one page of the file. */
  sums: number[];
}

/** By session id and then the stream in decimal. With an intent, it holds only if that is found true. */
export interface ResponseRecord extends Response {
  intent?: Intent;
}

export interface LockRecord {
  client: ClientKey;
  owner: ByteString;
  stateId: StateId;
  start: number;
  /** Null for a lock that has no end. */
  end: number | null;
  isWrite: boolean;
  isPersistent: boolean;
  isBroken: boolean;
  isRepair: boolean;
  /** The name of an autorecovery lock's log. */
  undo: string | null;
}

/** By file handle. */
export interface LocksRecord {
  place: Place;
  locks: LockRecord[];
}

/** By file handle, the id of a fileset, or WHOLE_EXPORT. */
export interface FenceRecord {
  place: Place;
  ids: ByteString[];
}

export const WHOLE_EXPORT = '';

export interface StoreRecord {
  /** Signs file handles. */
  key: ByteString;
  verifier: ByteString;
  /** The verifier holds while the export is mounted as this. */
  mount: string | null;
  /** Or else because the server synced every file that was being written, as it stopped. */
  isSynced: boolean;
  /** Writes with this verifier may be unsynced in files that are no longer open. */
  mayHaveUnsynced?: boolean;
}

/** What a server has of a fileset besides its files, as that goes to another server. */
export interface Parcel {
  /** Of this server and earlier ones: all that was written under them is on the new server's disk. */
  verifiers: ByteString[];
  fence: ByteString[] | null;
  files: ParcelFile[];
  /** Those that have something to reclaim. */
  clients: (ClientRecord & { key: ClientKey })[];
  sessions: (SessionRecord & { id: ByteString; responses: [stream: number, Response][] })[];
}

export interface ParcelFile {
  file: FileHandle;
  /** From the fileset's root, joined by '/'. */
  path: ByteString;
  fence: ByteString[] | null;
  locks: LockRecord[];
  claims: [ClientKey, kinds: number][];
}

/**
 * By a directory's names within its export, joined by '/': what the server knows of a location there.
 * It counts before the cell's repository, which may be behind.
 */
export type LocationRecord = { fileset: string; location: string } & (
  | { kind: 'replica'; confirmed?: { digest: string; atMs: number } }
  | { kind: 'arriving'; inode: string; from: string; isWhole: boolean }
  | {
      kind: 'arrived';
      verifiers: ByteString[];
      handles: [former: FileHandle, present: FileHandle, path: ByteString][];
    }
  | {
      kind: 'left';
      /** Of the directory, which tells the old copy from one that has got its name since. */
      inode: string;
      /** Of all that was in it. */
      digest: string;
      atMs: number;
      to: { id: string; server: string; path: string };
      /** Until the new server has said that it has it. */
      parcel?: Parcel;
    }
);
