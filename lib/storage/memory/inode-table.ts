import { randomBytes } from 'node:crypto';
import { getHeapStatistics } from 'node:v8';

import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { refusal, Refusal, Status } from '../../protocol/status.js';
import {
  type FileHandle,
  fileHandle,
  FILE_SYSTEM_HANDLE_BYTES,
  ObjectType,
} from '../../protocol/types.js';
import { SET_GROUP_ID } from '../mode-bits.js';
import { callOrRefuse, FileCall } from '../native/file-call.js';
import { type NewObject } from '../store.js';
import { Inode } from './inode.js';
import { type User } from './permissions.js';
import { Space } from './space.js';

/** About what an inode, and a name without its bytes, take of the JavaScript heap. */
const INODE_BYTES = 768;
const ENTRY_BYTES = 128;
const CAPABILITIES = 'security.capability';

/** Makes, names and frees the inodes of a memory store, and charges them to its space. */
export class InodeTable {
  readonly space: Space;
  private readonly fileSystemHandle = randomBytes(FILE_SYSTEM_HANDLE_BYTES);
  private readonly byHandle = new Map<FileHandle, Inode>();
  /** However large the limit, names and attributes must leave the heap room to live. */
  private heapBytesLeft = getHeapStatistics().heap_size_limit / 2;
  private lastId = 0;

  constructor(limitBytes: number) {
    this.space = new Space(limitBytes);
  }

  get count(): number {
    return this.byHandle.size;
  }

  get room(): number {
    return Math.floor(
      Math.min(this.space.freeBytes, this.heapBytesLeft) / (INODE_BYTES + ENTRY_BYTES),
    );
  }

  get(handle: FileHandle): Inode {
    const inode = this.byHandle.get(handle);
    if (!inode) throw new Refusal(Status.STALE);
    return inode;
  }

  /** For what lives in the heap. A negative charge gives back. */
  charge(bytes: number): void {
    if (bytes > this.heapBytesLeft) throw refusal('ENOSPC');
    this.space.charge(bytes);
    this.heapBytesLeft -= bytes;
  }

  /** It has no name yet. */
  create({ type, mode, target = '', device }: NewObject, user: User, directory?: Inode): Inode {
    this.charge(INODE_BYTES + target.length);
    const secret = randomBytes(fileHandle.size - FILE_SYSTEM_HANDLE_BYTES);
    const handle = Buffer.concat([this.fileSystemHandle, secret]).toString('latin1');
    const inherits = directory !== undefined && (directory.mode & SET_GROUP_ID) !== 0;
    const inode = new Inode(
      handle,
      ++this.lastId,
      type,
      inherits ? user.modeWithin(directory.group, mode) : mode,
      user.id,
      inherits ? directory.group : user.group,
    );
    if (type === ObjectType.REGULAR) inode.data = this.space.createFile();
    if (type === ObjectType.SYMLINK) inode.mode = 0o777;
    if (inode.entries) inode.mode = (mode & 0o1777) | (inherits ? SET_GROUP_ID : 0);
    inode.target = target;
    inode.device = device;
    this.byHandle.set(handle, inode);
    return inode;
  }

  /** Takes the place of what had that name. */
  attach(directory: Inode, name: ByteString, inode: Inode): void {
    this.charge(ENTRY_BYTES + name.length);
    inode.lastNamed = { directory, name };
    const replaced = directory.entries?.get(name);
    directory.entries?.set(name, inode);
    // A directory also counts its own '.', and the '..' of each directory in it.
    inode.links += inode.entries ? 2 : 1;
    if (inode.entries) {
      inode.parent = directory;
      directory.links++;
    }
    inode.touch();
    directory.modify();
    if (replaced) this.unname(directory, name, replaced);
  }

  detach(directory: Inode, name: ByteString, inode: Inode): void {
    directory.entries?.delete(name);
    directory.modify();
    this.unname(directory, name, inode);
  }

  /** A program that is changed or given away loses them, whoever does that. */
  dropCapabilities({ extended, entries }: Inode): void {
    if (!extended || entries) return;
    this.charge(-extendedBytes(CAPABILITIES, extended.get(CAPABILITIES)));
    extended.delete(CAPABILITIES);
  }

  /** Frees the inode if it has no name and is not open. */
  release(inode: Inode): void {
    if (inode.links > 0 || inode.opens > 0 || !this.byHandle.delete(inode.handle)) return;
    let bytes = INODE_BYTES + inode.target.length;
    for (const [name, value] of inode.extended ?? []) bytes += extendedBytes(name, value);
    this.charge(-bytes);
    // Closing a file in memory only frees it, and nobody can reach this one any more.
    if (inode.data !== 0) callOrRefuse(FileCall.CLOSE, inode.data).catch(doNothing);
  }

  async close(): Promise<void> {
    const files = [...this.byHandle.values()].filter(({ data }) => data !== 0);
    this.byHandle.clear();
    await Promise.all(files.map(({ data }) => callOrRefuse(FileCall.CLOSE, data)));
    this.space.close();
  }

  private unname(directory: Inode, name: ByteString, inode: Inode): void {
    this.charge(-ENTRY_BYTES - name.length);
    inode.links -= inode.entries ? 2 : 1;
    if (inode.entries) directory.links--;
    inode.touch();
    this.release(inode);
  }
}

export function extendedBytes(name: ByteString, value: ByteString | undefined): number {
  return value === undefined ? 0 : ENTRY_BYTES + name.length + value.length;
}
