// What the server needs from wherever the files are. A method that fails gives a Refusal.
import { type Summary } from '../protocol/procedures/stat.js';
import { type Account } from '../auth/account.js';
import { type ByteString } from '../base/byte-string.js';
import { type FileAttributes, type FileSystemAttributes } from '../protocol/attributes.js';
import { type Advice } from '../protocol/hints.js';
import { Refusal, Status } from '../protocol/status.js';
import { type ChangeInfo, type FileHandle, type Time } from '../protocol/types.js';
import { type Connection } from '../transport/connection.js';
import { type DoneListener } from '../transport/engine.js';
import { type RemoteBuffers } from '../transport/remote-buffers.js';

/** A store that need not wait may answer at once. */
export type Answer<T> = T | Promise<T>;

/** Every handle of a store starts with the same bytes. */
export const STORE_ID_BYTES = 8;

export function storeIdOf(handle: FileHandle): ByteString {
  return handle.slice(0, STORE_ID_BYTES);
}

/** Names from a store's root. */
export type Place = readonly ByteString[];

export interface Found {
  file: FileHandle;
  attributes: FileAttributes;
}

/** The result that a Refusal carries when a path was followed only part of the way. */
export interface PartlyFound {
  file: FileHandle;
  namesFound: number;
}

export interface OpenRequest {
  read?: boolean;
  write?: boolean;
  create?: boolean;
  exclusive?: boolean;
  truncate?: boolean;
  /** Makes a file with no name, in the directory. */
  unlinked?: boolean;
  /** The file's owner needs no permission. */
  asOwner?: boolean;
  mode?: number;
}

export interface Opened {
  opened: StoreFile;
  created: boolean;
  changeInfo: ChangeInfo;
}

/** Anything but a regular file. */
export interface NewObject {
  /** An ObjectType. */
  type: number;
  mode: number;
  target?: ByteString;
  device?: FileAttributes['device'];
}

export type Removal = 'anything' | 'noDirectory' | 'onlyDirectory';

export interface AttributeChanges {
  mode?: number | undefined;
  owner?: number | undefined;
  group?: number | undefined;
  accessTime?: Time | 'now' | undefined;
  modifyTime?: Time | 'now' | undefined;
}

export interface ListRequest {
  /** 0 at first, and then an entry's. */
  cookie: bigint;
  verifier: ByteString;
  /** The page ends before the names, and `entryBytes` for each, exceed `budgetBytes`. */
  budgetBytes: number;
  entryBytes: number;
  /** Otherwise only the type and the file id are needed. */
  withAttributes: boolean;
}

/** Cookies 0, 1 and 2 are reserved. */
export const FIRST_COOKIE = 3;

export interface Entry {
  name: ByteString;
  /** At least FIRST_COOKIE. */
  cookie: bigint;
  attributes: FileAttributes;
}

export interface Page {
  entries: Entry[];
  ended: boolean;
  verifier: ByteString;
}

export interface FileRange {
  position: number;
  length: number;
}

/** The peer's side of a direct read or write. */
export interface DirectTarget {
  readonly connection: Connection;
  readonly buffers: RemoteBuffers;
  readonly checksummed: boolean;
  /** These take the place of the position. The transfer stops at the first that falls short. */
  readonly ranges?: readonly FileRange[] | undefined;
}

/** The same for a file in whichever export. Files of different file systems may share one. */
export function inodeOf(file: FileHandle): ByteString {
  return file.slice(16, 32);
}

/** As the position of a write: all of it or none, at the end. The payload then says where. */
export const AT_END = -1;

/**
 * An open regular file. Reads and writes allocate nothing: they report the bytes moved, the
 * END_OF_FILE flag, a checksum and inline data in the listener's Outcome. Writes are unstable.
 */
export interface StoreFile {
  readonly handle: FileHandle;
  /** Changes whenever unstable writes to this file may have been lost. */
  readonly verifier: Buffer;
  /** Whether it writes as a caller other than root. */
  readonly isUnprivileged?: boolean;
  /** The addon's number for it. */
  readonly number?: number;

  /** Opens it anew, for a client on this host to read, for as long as `use` runs. */
  withView?(use: (number: number) => void): Promise<void>;
  readInline(position: number, length: number, listener: DoneListener): void;
  readDirect(position: number, target: DirectTarget, listener: DoneListener): void;
  writeInline(position: number, data: Uint8Array, listener: DoneListener): void;
  writeDirect(
    position: number,
    source: DirectTarget,
    checksum: number,
    listener: DoneListener,
  ): void;
  truncate(size: number): Answer<void>;
  /** As fallocate(2). No byte changes. */
  allocate?(range: FileRange, keepsSize: boolean): Promise<void>;
  /** Makes this empty file share the data of another, by reflink. False where that cannot be done. */
  cloneFrom?(source: StoreFile): Promise<boolean>;
  findData(position: number): Answer<{ start: number; end: number }>;
  /** `abandoned` says that its opener has gone without closing it. */
  close(abandoned?: boolean): Promise<void>;
}

/** No method follows a symbolic link. One that needs a directory and meets a link gives SYMLINK. */
export interface Store {
  readonly root: FileHandle;

  lookUp(directory: FileHandle, names: readonly ByteString[]): Answer<Found>;
  /** A quicker `lookUp`, where a store has one. A number is the status of a failure. */
  summarize?(directory: FileHandle, names: readonly ByteString[]): Promise<Summary | number>;
  /** Undefined for the root. */
  parentOf(directory: FileHandle): Answer<FileHandle | undefined>;
  list(directory: FileHandle, request: ListRequest): Answer<Page>;
  readLink(file: FileHandle): Answer<ByteString>;

  /** With no names, opens the file itself. */
  open(directory: FileHandle, names: readonly ByteString[], request: OpenRequest): Answer<Opened>;
  create(
    directory: FileHandle,
    name: ByteString,
    object: NewObject,
  ): Answer<{ file: FileHandle; changeInfo: ChangeInfo }>;
  remove(directory: FileHandle, name: ByteString, removal: Removal): Answer<ChangeInfo>;
  rename(
    source: FileHandle,
    oldName: ByteString,
    directory: FileHandle,
    name: ByteString,
  ): Answer<{ source: ChangeInfo; target: ChangeInfo }>;
  link(file: FileHandle, directory: FileHandle, name: ByteString): Answer<ChangeInfo>;

  setAttributes(file: FileHandle, changes: AttributeChanges): Answer<void>;
  /** Those of R_OK, W_OK and X_OK that the caller has. */
  access(file: FileHandle): Answer<number>;
  describeFileSystem(file: FileHandle): Answer<FileSystemAttributes>;

  getExtended(file: FileHandle, name: ByteString): Answer<ByteString>;
  listExtended(file: FileHandle): Answer<ByteString[]>;
  /** With no value, removes it. */
  setExtended(file: FileHandle, name: ByteString, value: ByteString | undefined): Answer<void>;

  /** A length of 0 reaches the end of the file. */
  advise(file: FileHandle, advice: Advice, range: FileRange): Answer<void>;
  /** Makes every finished change to the file stable, and returns its verifier. */
  commit(file: FileHandle): Answer<Buffer>;
  /** Makes all of the file's file system stable. The file itself may have moved, or be unreadable. */
  syncAll?(file: FileHandle): Promise<void>;
  verifierOf(file: FileHandle): Buffer;

  /** Where the file was last seen. */
  placeOf(file: FileHandle): Place;
  /**
   * For a store whose files outlast the server: finds the file of an earlier run's handle, at `place`
   * or among `mostEntries` others. Gives the handle that it has now, or undefined.
   */
  recall?(file: FileHandle, place: Place, mostEntries: number): Promise<FileHandle | undefined>;
  /** The file that is now at `place`, if that lies on a file system where handles do not last. */
  successorAt?(place: Place): Promise<FileHandle | undefined>;
  close(): Answer<void>;
}

export interface ExportedStore extends Store {
  /** The same files, with the permissions of another user. What is opened writes as that user. */
  as(account: Account): Store;
  /** Gives each of two directories the other's name, in one step. Their old handles go stale. */
  exchange(
    first: FileHandle,
    firstName: ByteString,
    second: FileHandle,
    secondName: ByteString,
  ): Answer<void>;
}

/** Whether the files' permissions bind a caller with this account. With none, it is the server itself. */
export function isUnprivileged(account: Account | undefined): boolean {
  return account !== undefined && account.uid !== 0;
}

const NOT_A_NAME = /^\.{0,2}$|[/\0]/;

export function isName(name: string): boolean {
  return !NOT_A_NAME.test(name);
}

export function checkNames(names: readonly ByteString[]): void {
  for (const name of names) if (!isName(name)) throw new Refusal(Status.INVAL);
}

/** For a page of entries that are all at hand. */
export function fitting<T extends { name: ByteString }>(
  entries: Iterable<T>,
  { budgetBytes, entryBytes }: ListRequest,
): { taken: T[]; ended: boolean } {
  const taken: T[] = [];
  let usedBytes = 0;
  for (const entry of entries) {
    usedBytes += entryBytes + entry.name.length;
    if (usedBytes > budgetBytes) return { taken, ended: false };
    taken.push(entry);
  }
  return { taken, ended: true };
}

/** For work that starts `depth` names into a path: its failure counts those among the names found. */
export async function deeperBy<T>(depth: number, work: () => Answer<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!(error instanceof Refusal) || !error.result) throw error;
    const { file, namesFound } = error.result as PartlyFound;
    throw new Refusal(error.status, { file, namesFound: namesFound + depth });
  }
}

const DEAD_ENDS: readonly number[] = [
  Status.NOENT,
  Status.NOTDIR,
  Status.SYMLINK,
  Status.STALE,
  Status.ACCES,
  Status.NAMETOOLONG,
  Status.INVAL,
];

/** For `catch`: passes over a failure which says that a name leads nowhere. Any other leaves that open. */
export function ignoreDeadEnd(error: unknown): undefined {
  if (!(error instanceof Refusal && DEAD_ENDS.includes(error.status))) throw error;
}

/** With these, the name may exist although the lookup has failed. */
const INCONCLUSIVE: readonly number[] = [Status.ACCES, Status.STALE];

/**
 * What a name leads to, if anything. It rejects if it cannot tell, as while an ancestor is being
 * renamed. A change might then still succeed, with no intent and no check of the entry's fence list.
 */
export async function entryToChange(
  store: Store,
  directory: FileHandle,
  name: ByteString,
): Promise<Found | undefined> {
  return (async () => store.lookUp(directory, [name]))().catch((error: unknown) => {
    if (error instanceof Refusal && INCONCLUSIVE.includes(error.status)) throw error;
    ignoreDeadEnd(error);
    return undefined;
  });
}
