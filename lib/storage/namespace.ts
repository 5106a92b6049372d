import { constants } from 'node:fs';

import { type Summary, summaryOf } from '../protocol/procedures/stat.js';
import { type Account } from '../auth/account.js';
import { type ByteString } from '../base/byte-string.js';
import { type FileSystemAttributes } from '../protocol/attributes.js';
import { type Advice } from '../protocol/hints.js';
import { Refusal, refuseUnless, Status } from '../protocol/status.js';
import { type ChangeInfo, type FileHandle, ObjectType } from '../protocol/types.js';
import { MemoryStore } from './memory/memory-store.js';
import { NamedAttributes } from './named-attributes.js';
import {
  type Answer,
  type AttributeChanges,
  deeperBy,
  type ExportedStore,
  type FileRange,
  type Found,
  type ListRequest,
  type NewObject,
  type Opened,
  type OpenRequest,
  type Page,
  type Place,
  type Removal,
  type Store,
  storeIdOf,
} from './store.js';

export interface Export {
  readonly store: ExportedStore;
  readonly readOnly: boolean;
  readonly optimistic?: boolean;
}

/** What one caller may do in one export. */
export interface Rights {
  /** Whose permissions count, if not the server's own. */
  readonly account: Account | undefined;
  readonly read: boolean;
  readonly write: boolean;
  /** Undefined where that follows from the permissions of the file. */
  readonly fence: boolean | undefined;
}

/** A server's one export has the name ''. */
export type RightsOf = (exportName: ByteString) => Rights;

interface Entry extends Rights {
  /** Undefined unless it is one of several exports. */
  readonly name?: ByteString;
  readonly store: Store;
  readonly readOnly: boolean;
}

export interface View {
  readonly whole: Namespace;
  readonly rightsOf: RightsOf;
  readonly maxDepth: number;
}

const ALL_RIGHTS: Rights = { account: undefined, read: true, write: true, fence: true };

/** Enough for the names of any number of exports. */
const HALL_BYTES = 2 ** 30;

/**
 * Everything that a server shows, as one store: it sends each call to the export that the handle
 * belongs to. Named exports are the entries of a root that cannot be changed.
 */
export class Namespace implements Store {
  readonly root: FileHandle;
  private readonly byId = new Map<ByteString, Entry>();
  private readonly named = new Map<ByteString, Entry>();
  /** The ids of the exports that give out references. */
  private readonly optimistic = new Set<ByteString>();
  private readonly hall: Store | undefined;
  private readonly namedAttributes: NamedAttributes;
  private guest: Store | undefined;

  constructor(
    readonly exports: Export | ReadonlyMap<ByteString, Export>,
    readonly view?: View,
  ) {
    const add = (
      store: Store,
      readOnly: boolean,
      rights = ALL_RIGHTS,
      name?: ByteString,
    ): Entry => {
      const entry = { store, readOnly, ...rights, ...(name && { name }) };
      this.byId.set(storeIdOf(store.root), entry);
      return entry;
    };
    const addExport = (name: ByteString, { store, readOnly, optimistic }: Export): Entry => {
      if (optimistic) this.optimistic.add(storeIdOf(store.root));
      const rights = view?.rightsOf(name);
      return add(rights?.account ? store.as(rights.account) : store, readOnly, rights, name);
    };
    if ('store' in exports) {
      this.root = addExport('', exports).store.root;
    } else {
      this.hall = view?.whole.hall ?? hallOf(exports.keys());
      this.root = add(this.hall, true).store.root;
      for (const [name, each] of exports) this.named.set(name, addExport(name, each));
    }
    const checkWritable = (file: FileHandle): void => {
      this.writable(file);
    };
    const common = view?.whole.namedAttributes.common;
    this.namedAttributes = new NamedAttributes(this, checkWritable, common);
    add(this.namedAttributes, false);
    if (view?.whole.guest) this.host(view.whole.guest);
  }

  /** The same, but that no path ends at a junction. */
  // eslint-disable-next-line @typescript-eslint/prefer-return-this-type -- a cell's view gives another
  get plain(): Namespace {
    return this;
  }

  /** Takes in a store that nobody may change, and that no name leads to. Later views have it too. */
  host(guest: Store): void {
    this.guest = guest;
    this.byId.set(storeIdOf(guest.root), {
      store: guest,
      readOnly: true,
      ...ALL_RIGHTS,
    });
  }

  /** The export that a path from the server's root lies in, and the place in that. */
  exportAt(path: Place): (Export & { place: Place }) | undefined {
    const { exports } = this;
    const found = 'store' in exports ? exports : exports.get(path[0] ?? '');
    return found && { ...found, place: this.placeAt(path) };
  }

  /** The same files as one caller finds them, who may go at most so deep into an export. */
  seenWith(rightsOf: RightsOf, maxDepth: number): Namespace {
    return new Namespace(this.exports, { whole: this, rightsOf, maxDepth });
  }

  get hasOptimistic(): boolean {
    return this.optimistic.size > 0;
  }

  isOptimistic(handle: FileHandle): boolean {
    return this.optimistic.has(storeIdOf(handle));
  }

  mayRead(handle: FileHandle): boolean {
    return this.byId.get(storeIdOf(handle))?.read === true;
  }

  /** Throws a Refusal if the caller may not even read there. */
  rightsAt(handle: FileHandle): Rights {
    return this.exportOf(handle);
  }

  /** Whether it belongs to the account that the caller has in its export. */
  async isOwn(file: FileHandle): Promise<boolean> {
    const { account } = this.rightsAt(file);
    return account?.uid === Number((await this.lookUp(file, [])).attributes.owner);
  }

  rootOf(handle: FileHandle): FileHandle {
    return this.storeOf(handle).root;
  }

  async attributeDirectoryOf(file: FileHandle): Promise<FileHandle> {
    refuseUnless(this.storeOf(file) !== this.namedAttributes, Status.NOTSUPP);
    await this.lookUp(file, []);
    return this.namedAttributes.directoryOf(file);
  }

  lookUp(directory: FileHandle, names: readonly ByteString[]): Answer<Found> {
    const entered = this.enter(directory, names);
    if (!entered) return this.storeOf(directory, names.length).lookUp(directory, names);
    return deeperBy(1, () => this.plain.lookUp(entered, names.slice(1)));
  }

  summarize(directory: FileHandle, names: readonly ByteString[]): Promise<Summary | number> {
    const entered = this.enter(directory, names);
    if (entered) return this.plain.summarize(entered, names.slice(1));
    const store = this.storeOf(directory, names.length);
    return (
      store.summarize?.(directory, names) ??
      Promise.resolve(store.lookUp(directory, names)).then(({ attributes }) =>
        summaryOf(attributes),
      )
    );
  }

  async parentOf(directory: FileHandle): Promise<FileHandle | undefined> {
    const parent = await this.storeOf(directory).parentOf(directory);
    return parent ?? (directory === this.root ? undefined : this.root);
  }

  async list(directory: FileHandle, request: ListRequest): Promise<Page> {
    const page = await this.storeOf(directory).list(directory, request);
    if (directory !== this.root || this.named.size === 0) return page;
    for (const entry of page.entries.filter(({ name }) => this.named.get(name)?.read))
      entry.attributes = (await this.plain.lookUp(directory, [entry.name])).attributes;
    return page;
  }

  readLink(file: FileHandle): Answer<ByteString> {
    return this.storeOf(file).readLink(file);
  }

  open(directory: FileHandle, names: readonly ByteString[], request: OpenRequest): Answer<Opened> {
    const entered = this.enter(directory, names);
    if (entered) return deeperBy(1, () => this.plain.open(entered, names.slice(1), request));
    const changes = request.write === true || request.create === true;
    if (changes) this.writable(directory);
    return this.storeOf(directory, names.length).open(directory, names, request);
  }

  async create(
    directory: FileHandle,
    name: ByteString,
    object: NewObject,
  ): Promise<{ file: FileHandle; changeInfo: ChangeInfo }> {
    if (this.isReadOnly(directory)) {
      // As on a read-only mount, so that `mkdir -p` gets past what is there.
      const [found] = await Promise.allSettled([
        (async () => this.plain.lookUp(directory, [name]))(),
      ]);
      refuseUnless(found.status === 'rejected', Status.EXIST);
    }
    return this.writable(directory, 1).create(directory, name, object);
  }

  remove(directory: FileHandle, name: ByteString, removal: Removal): Answer<ChangeInfo> {
    return this.writable(directory).remove(directory, name, removal);
  }

  rename(
    source: FileHandle,
    oldName: ByteString,
    directory: FileHandle,
    name: ByteString,
  ): Answer<{ source: ChangeInfo; target: ChangeInfo }> {
    refuseUnless(this.storeOf(source) === this.storeOf(directory), Status.XDEV);
    return this.writable(directory, 1).rename(source, oldName, directory, name);
  }

  link(file: FileHandle, directory: FileHandle, name: ByteString): Answer<ChangeInfo> {
    refuseUnless(this.storeOf(file) === this.writable(directory), Status.XDEV);
    return this.writable(directory, 1).link(file, directory, name);
  }

  setAttributes(file: FileHandle, changes: AttributeChanges): Answer<void> {
    return this.writable(file).setAttributes(file, changes);
  }

  async access(file: FileHandle): Promise<number> {
    const allowed = await this.storeOf(file).access(file);
    return allowed & ~(this.isReadOnly(this.subjectOf(file)) ? constants.W_OK : 0);
  }

  describeFileSystem(file: FileHandle): Answer<FileSystemAttributes> {
    return this.isHall(file) ? {} : this.storeOf(file).describeFileSystem(file);
  }

  getExtended(file: FileHandle, name: ByteString): Answer<ByteString> {
    return this.storeOf(file).getExtended(file, name);
  }

  listExtended(file: FileHandle): Answer<ByteString[]> {
    return this.storeOf(file).listExtended(file);
  }

  setExtended(file: FileHandle, name: ByteString, value: ByteString | undefined): Answer<void> {
    return this.writable(file).setExtended(file, name, value);
  }

  advise(file: FileHandle, advice: Advice, range: FileRange): Answer<void> {
    return this.storeOf(file).advise(file, advice, range);
  }

  commit(file: FileHandle): Answer<Buffer> {
    return this.storeOf(file).commit(file);
  }

  async syncAll(file: FileHandle): Promise<void> {
    await this.storeOf(file).syncAll?.(file);
  }

  verifierOf(file: FileHandle): Buffer {
    return this.storeOf(file).verifierOf(file);
  }

  /** Within the file's own export. */
  placeOf(file: FileHandle): Place {
    return this.storeOf(file).placeOf(file);
  }

  /** Undefined if the handle has expired. */
  lastPlaceOf(file: FileHandle): Place | undefined {
    try {
      return this.placeOf(file);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      return undefined;
    }
  }

  /** From the server's root. */
  pathOf(file: FileHandle, place: Place): Place {
    const { name } = this.exportOf(file);
    return name === undefined ? place : [name, ...place];
  }

  /** The reverse of `pathOf`. */
  placeAt(path: Place): Place {
    return this.named.size > 0 ? path.slice(1) : path;
  }

  async recall(
    file: FileHandle,
    place: Place,
    mostEntries: number,
  ): Promise<FileHandle | undefined> {
    const store = this.storeOf(file);
    return store.recall
      ? store.recall(file, place, mostEntries)
      : (await store.lookUp(file, [])).file;
  }

  /** As a store's `successorAt`, in the export of `file`. */
  async successorOf(file: FileHandle, place: Place): Promise<FileHandle | undefined> {
    return this.storeOf(file).successorAt?.(place);
  }

  /** The file that a request concerns: for one of its extended attributes, the file itself. */
  subjectOf(handle: FileHandle): FileHandle {
    return this.isAttribute(handle) ? (this.namedAttributes.ownerOf(handle) ?? handle) : handle;
  }

  isAttribute(handle: FileHandle): boolean {
    return handle.startsWith(this.namedAttributes.root);
  }

  isGuest(handle: FileHandle): boolean {
    return this.guest !== undefined && handle.startsWith(storeIdOf(this.guest.root));
  }

  /** Whether it is a directory that belongs to no export, such as that of the named ones. */
  isHall(handle: FileHandle): boolean {
    if (this.isGuest(handle)) return true;
    return this.named.size > 0 && handle.startsWith(storeIdOf(this.root));
  }

  isExported(handle: FileHandle): boolean {
    return this.byId.has(storeIdOf(handle));
  }

  isReadOnly(handle: FileHandle): boolean {
    const { readOnly, write } = this.exportOf(handle);
    return readOnly || !write;
  }

  async close(): Promise<void> {
    for (const { store } of this.byId.values()) await store.close();
  }

  /** The root of the export that the first name is, if it is one. */
  private enter(directory: FileHandle, [name = '']: readonly ByteString[]): FileHandle | undefined {
    return this.named.size > 0 && directory === this.root
      ? this.named.get(name)?.store.root
      : undefined;
  }

  private exportOf(handle: FileHandle): Entry {
    const found = this.byId.get(storeIdOf(handle));
    refuseUnless(found !== undefined, Status.BADHANDLE);
    refuseUnless(found.read, Status.ACCES);
    return found;
  }

  /** For going so many names `deeper` than the handle. */
  private storeOf(handle: FileHandle, deeper = 0): Store {
    const { store } = this.exportOf(handle);
    if (deeper > 0 && this.view && store !== this.namedAttributes) {
      const depth = handle === store.root ? 0 : store.placeOf(handle).length;
      refuseUnless(depth + deeper <= this.view.maxDepth, Status.DEPTH_LIMIT);
    }
    return store;
  }

  protected writable(handle: FileHandle, deeper = 0): Store {
    const { readOnly, write } = this.exportOf(handle);
    refuseUnless(!readOnly, Status.ROFS);
    refuseUnless(write, Status.ACCES);
    return this.storeOf(handle, deeper);
  }
}

/** A store with an empty directory for each name. */
function hallOf(names: Iterable<ByteString>): Store {
  const hall = MemoryStore.empty(HALL_BYTES);
  for (const name of names)
    hall.create(hall.root, name, { type: ObjectType.DIRECTORY, mode: 0o755 });
  return hall;
}
