import { randomBytes } from 'node:crypto';

import { type Account } from '../../auth/account.js';
import { type ByteString } from '../../base/byte-string.js';
import { type FileSystemAttributes } from '../../protocol/attributes.js';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from '../../protocol/limits.js';
import { refusal, Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type ChangeInfo, type FileHandle, ObjectType } from '../../protocol/types.js';
import {
  type AttributeChanges,
  checkNames,
  type ExportedStore,
  fitting,
  type Found,
  type ListRequest,
  type NewObject,
  type Opened,
  type OpenRequest,
  type Page,
  type Place,
  type Removal,
  type Store,
} from '../store.js';
import { type Entries } from './entries.js';
import { type Inode } from './inode.js';
import { extendedBytes, InodeTable } from './inode-table.js';
import { MemoryFile } from './memory-file.js';
import { R_OK, User, W_OK, X_OK } from './permissions.js';

const MAX_EXTENDED_NAMES_BYTES = 65536;

function changing(directory: Inode, change: () => void): ChangeInfo {
  const before = directory.change;
  change();
  return { before, after: directory.change, atomic: true };
}

function isWithin(inode: Inode, ancestor: Inode | undefined): boolean {
  for (let next: Inode | undefined = inode; next; next = next.parent)
    if (next === ancestor) return true;
  return false;
}

function checkEmpty(inode: Inode | undefined): void {
  refuseUnless((inode?.entries?.size ?? 0) === 0, Status.NOTEMPTY);
}

/** Files that exist only in this process, and go with it. They behave as those of Linux do. */
export class MemoryStore implements ExportedStore {
  private constructor(
    readonly root: FileHandle,
    private readonly inodes: InodeTable,
    private readonly user: User,
    private readonly verifier: Buffer,
  ) {}

  static empty(maxBytes: number, mode = 0o755): MemoryStore {
    const [inodes, user] = [new InodeTable(maxBytes), new User()];
    const root = inodes.create({ type: ObjectType.DIRECTORY, mode }, user);
    root.links = 2;
    return new MemoryStore(root.handle, inodes, user, randomBytes(8));
  }

  as({ uid, gid, groups = [] }: Account): Store {
    return new MemoryStore(this.root, this.inodes, new User(uid, gid, groups), this.verifier);
  }

  lookUp(directory: FileHandle, names: readonly ByteString[]): Found {
    const inode = this.walk(directory, names);
    return { file: inode.handle, attributes: inode.attributes() };
  }

  parentOf(directory: FileHandle): FileHandle | undefined {
    const inode = this.inodes.get(directory);
    refuseUnless(inode.entries !== undefined, Status.NOTDIR);
    this.user.need(inode, X_OK);
    return inode.parent?.handle;
  }

  list(directory: FileHandle, request: ListRequest): Page {
    const all = this.enter(this.inodes.get(directory), request.withAttributes ? R_OK | X_OK : R_OK);
    refuseUnless(request.cookie !== 1n && request.cookie !== 2n, Status.BAD_COOKIE);
    const { taken, ended } = fitting(all.after(Number(request.cookie)), request);
    const entries = taken.map(({ name, cookie, value }) => ({
      name,
      cookie: BigInt(cookie),
      attributes: request.withAttributes
        ? value.attributes()
        : { type: value.type, fileId: BigInt(value.id) },
    }));
    return { entries, ended, verifier: request.verifier };
  }

  readLink(file: FileHandle): ByteString {
    const { type, target } = this.inodes.get(file);
    refuseUnless(type === ObjectType.SYMLINK);
    return target;
  }

  open(start: FileHandle, names: readonly ByteString[], request: OpenRequest): Opened {
    const object = { type: ObjectType.REGULAR, mode: request.mode ?? 0 };
    const name = names.at(-1);
    const directory = this.walk(start, names.slice(0, -1));
    const unchanged = { before: directory.change, after: directory.change, atomic: true };
    if (request.unlinked) {
      this.enter(directory);
      this.user.need(directory, W_OK);
      return {
        opened: this.use(this.inodes.create(object, this.user, directory)),
        created: true,
        changeInfo: unchanged,
      };
    }
    if (
      name !== undefined &&
      request.create &&
      (request.exclusive || !directory.entries?.get(name))
    ) {
      const { file, changeInfo } = at(directory, names.length - 1, () =>
        this.create(directory.handle, name, object),
      );
      return { opened: this.use(this.inodes.get(file)), created: true, changeInfo };
    }
    const inode = this.walk(start, names);
    at(inode, names.length, () => {
      if (inode.type === ObjectType.SYMLINK) throw refusal('ELOOP');
      if (inode.type !== ObjectType.REGULAR) throw refusal(inode.entries ? 'EISDIR' : 'ENXIO');
      if (request.asOwner && inode.owner === this.user.id) return;
      this.user.need(
        inode,
        (request.read ? R_OK : 0) | (request.write || request.truncate ? W_OK : 0),
      );
    });
    const opened = this.use(inode);
    if (request.truncate) opened.truncate(0);
    return { opened, created: false, changeInfo: unchanged };
  }

  create(
    handle: FileHandle,
    name: ByteString,
    object: NewObject,
  ): { file: FileHandle; changeInfo: ChangeInfo } {
    if (object.target === '') throw refusal('ENOENT');
    if ((object.target?.length ?? 0) > MAX_PATH_BYTES) throw refusal('ENAMETOOLONG');
    refuseUnless(!object.target?.includes('\0'));
    const directory = this.roomFor(handle, name);
    this.user.need(directory, W_OK);
    if (object.device && this.user.id !== 0) throw refusal('EPERM');
    const inode = this.inodes.create(object, this.user, directory);
    try {
      return { file: inode.handle, changeInfo: this.name(directory, name, inode) };
    } finally {
      this.inodes.release(inode);
    }
  }

  remove(handle: FileHandle, name: ByteString, removal: Removal): ChangeInfo {
    const directory = this.inodes.get(handle);
    const inode = this.child(directory, name);
    if (!inode) throw refusal('ENOENT');
    this.checkRemoval(directory, inode, removal);
    checkEmpty(inode);
    return changing(directory, () => {
      this.inodes.detach(directory, name, inode);
    });
  }

  rename(
    source: FileHandle,
    oldName: ByteString,
    target: FileHandle,
    name: ByteString,
  ): { source: ChangeInfo; target: ChangeInfo } {
    const [from, to] = [this.inodes.get(source), this.inodes.get(target)];
    this.enter(to);
    const inode = this.child(from, oldName);
    if (!inode) throw refusal('ENOENT');
    const replaced = this.child(to, name);
    refuseUnless(!isWithin(to, inode));
    refuseUnless(!isWithin(from, replaced), Status.NOTEMPTY);
    const before = [from.change, to.change] as const;
    if (replaced !== inode) {
      this.user.needToRemove(from, inode);
      this.user.need(to, W_OK);
      if (replaced)
        this.checkRemoval(to, replaced, inode.entries ? 'onlyDirectory' : 'noDirectory');
      if (inode.entries && from !== to) this.user.need(inode, W_OK);
      checkEmpty(replaced);
      this.name(to, name, inode);
      this.inodes.detach(from, oldName, inode);
    }
    return {
      source: { before: before[0], after: from.change, atomic: true },
      target: { before: before[1], after: to.change, atomic: true },
    };
  }

  exchange(
    first: FileHandle,
    firstName: ByteString,
    second: FileHandle,
    secondName: ByteString,
  ): void {
    const aside = `${firstName}~`;
    this.rename(first, firstName, first, aside);
    this.rename(second, secondName, first, firstName);
    this.rename(first, aside, second, secondName);
  }

  link(file: FileHandle, target: FileHandle, name: ByteString): ChangeInfo {
    const inode = this.inodes.get(file);
    const directory = this.roomFor(target, name);
    this.user.needToLink(inode);
    this.user.need(directory, W_OK);
    if (inode.entries) throw refusal('EPERM');
    if (inode.links === 0 && inode.lastNamed) throw refusal('ENOENT');
    return this.name(directory, name, inode);
  }

  setAttributes(file: FileHandle, changes: AttributeChanges): void {
    const inode = this.inodes.get(file);
    this.user.change(inode, changes);
    if ((changes.owner ?? changes.group) !== undefined) this.inodes.dropCapabilities(inode);
  }

  access(file: FileHandle): number {
    return this.user.access(this.inodes.get(file));
  }

  describeFileSystem(): FileSystemAttributes {
    const { space, room, count } = this.inodes;
    const [bytesFree, filesFree] = [BigInt(space.freeBytes), BigInt(room)];
    return {
      bytesTotal: BigInt(space.limitBytes),
      bytesFree,
      bytesAvailable: bytesFree,
      filesTotal: BigInt(count + room),
      filesFree,
      filesAvailable: filesFree,
      maxNameBytes: MAX_NAME_BYTES,
    };
  }

  getExtended(file: FileHandle, name: ByteString): ByteString {
    const inode = this.inodes.get(file);
    this.user.needForExtended(inode, name, R_OK);
    const value = inode.extended?.get(name);
    if (value === undefined) throw refusal('ENODATA');
    return value;
  }

  listExtended(file: FileHandle): ByteString[] {
    const names = [...(this.inodes.get(file).extended?.keys() ?? [])];
    return names.filter((name) => this.user.id === 0 || !name.startsWith('trusted.'));
  }

  setExtended(file: FileHandle, name: ByteString, value: ByteString | undefined): void {
    const inode = this.inodes.get(file);
    this.user.needForExtended(inode, name, W_OK);
    const extended = (inode.extended ??= new Map<ByteString, ByteString>());
    if (!extended.has(name)) {
      if (value === undefined) throw refusal('ENODATA');
      if ([...extended.keys(), name].join().length >= MAX_EXTENDED_NAMES_BYTES)
        throw refusal('ENOSPC');
    }
    this.inodes.charge(extendedBytes(name, value) - extendedBytes(name, extended.get(name)));
    if (value === undefined) extended.delete(name);
    else extended.set(name, value);
    inode.touch();
  }

  advise(file: FileHandle): void {
    this.inodes.get(file); // there is no cache to advise
  }

  commit(file: FileHandle): Buffer {
    this.inodes.get(file); // it is as stable as it will ever be
    return this.verifier;
  }

  verifierOf(file: FileHandle): Buffer {
    return this.commit(file);
  }

  placeOf(file: FileHandle): Place {
    const names: ByteString[] = [];
    for (let seen = this.inodes.get(file).lastNamed; seen; seen = seen.directory.lastNamed)
      names.unshift(seen.name);
    return names;
  }

  close(): Promise<void> {
    return this.inodes.close();
  }

  private enter(directory: Inode, wanted: number = X_OK): Entries<Inode> {
    if (!directory.entries)
      throw refusal(directory.type === ObjectType.SYMLINK ? 'ELOOP' : 'ENOTDIR');
    this.user.need(directory, wanted);
    return directory.entries;
  }

  private child(directory: Inode, name: ByteString): Inode | undefined {
    checkNames([name]);
    const entries = this.enter(directory);
    if (name.length > MAX_NAME_BYTES) throw refusal('ENAMETOOLONG');
    return entries.get(name);
  }

  private walk(start: FileHandle, names: readonly ByteString[]): Inode {
    checkNames(names);
    return names.reduce(
      (directory, name, depth) =>
        at(directory, depth, () => {
          const inode = this.child(directory, name);
          if (!inode) throw refusal('ENOENT');
          return inode;
        }),
      this.inodes.get(start),
    );
  }

  /** The directory, if this name is free in it. */
  private roomFor(handle: FileHandle, name: ByteString): Inode {
    const directory = this.inodes.get(handle);
    if (this.child(directory, name)) throw refusal('EEXIST');
    return directory;
  }

  private checkRemoval(directory: Inode, inode: Inode, removal: Removal): void {
    this.user.needToRemove(directory, inode);
    if (removal === (inode.entries ? 'noDirectory' : 'onlyDirectory'))
      throw refusal(inode.entries ? 'EISDIR' : 'ENOTDIR');
  }

  private name(directory: Inode, name: ByteString, inode: Inode): ChangeInfo {
    return changing(directory, () => {
      this.inodes.attach(directory, name, inode);
    });
  }

  private use(inode: Inode): MemoryFile {
    inode.opens++;
    const onChange = (): void => {
      this.user.noteWrite(inode);
      this.inodes.dropCapabilities(inode);
    };
    const onClose = (): Promise<void> => {
      inode.opens--;
      this.inodes.release(inode);
      return Promise.resolve();
    };
    return new MemoryFile(
      {
        handle: inode.handle,
        verifier: this.verifier,
        isUnprivileged: this.user.id !== 0,
        onChange,
        onClose,
      },
      inode.data,
    );
  }
}

/** Makes a Refusal of `work` say how far a path had been followed. */
function at<T>({ handle }: Inode, namesFound: number, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof Refusal
      ? new Refusal(error.status, { file: handle, namesFound })
      : error;
  }
}
