import { performance } from 'node:perf_hooks';
import { getHeapStatistics } from 'node:v8';

import { type ByteString } from '../base/byte-string.js';
import { type Fileset } from '../client/cell/atlas.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { fileSystemNumberOf } from '../protocol/procedures/stat.js';
import { type FileHandle, fileHandle, ObjectType } from '../protocol/types.js';
import { type SharedFile } from './files/shared-file.js';

const ROOT_ID = 1;
const NO_HANDLE = '\0'.repeat(fileHandle.size);
const MAX_PLACES = 16;
/** What others have moved can make our idea of the tree a circle. */
const MAX_DEPTH = 2048;

/** The kernel forgets nothing while the host has memory, and our heap is smaller. A node takes 1 to 3 KiB. */
const MAX_NODES = getHeapStatistics().heap_size_limit / 16384;
const SHED_AT_ONCE = 1024;

export interface Place {
  readonly directory: Node;
  readonly name: ByteString;
}

/** The nodes of one fileset as it is attached in one place, or of what lies outside the cell. */
export class Area {
  readonly byHandle = new Map<FileHandle, Node>();
  top!: Node;

  constructor(
    readonly fileset: Fileset | undefined,
    /** From the root of its links to `top`. */
    readonly prefix: readonly ByteString[],
  ) {}
}

/** A file that the kernel knows. */
export class Node {
  /** How often the kernel has been told of it, and has yet to forget. */
  lookups = 0;
  /** The names under which it was last seen, the latest first. */
  places: Place[] = [];
  children: Map<ByteString, Node> | undefined;
  /** Its last name was removed through this mount. */
  isRemoved = false;
  /** Who has looked it up last, when, and where. */
  lookedUp: { pid: number; at: number; place: Place | undefined } = {
    pid: 0,
    at: 0,
    place: undefined,
  };
  /** The attributes that the kernel may still have. */
  shown: FileAttributes | undefined;
  attributeNames: { all: ByteString[]; until: number } | undefined;
  /** From its first open on. */
  file: SharedFile | undefined;
  /** Programs take another number for another file, so it keeps its first when it moves. */
  formerInode: bigint | undefined;
  formerFileSystem: number | undefined;

  constructor(
    readonly id: number,
    public area: Area,
    public handle: FileHandle,
    /** As last seen. */
    public attributes: FileAttributes,
  ) {}

  get isDirectory(): boolean {
    return this.attributes.type === ObjectType.DIRECTORY;
  }

  /** From the mount's root, as far as it is known. */
  get path(): ByteString[] {
    return this.placesUpTo(undefined)
      .map(({ name }) => name)
      .reverse();
  }

  /** From the root of its link. */
  get names(): ByteString[] {
    const { prefix, top } = this.area;
    return prefix.concat(
      this.placesUpTo(top)
        .map(({ name }) => name)
        .reverse(),
    );
  }

  /** The nearest first. */
  placesUpTo(top: Node | undefined): Place[] {
    const all: Place[] = [];
    for (let at = this === top ? undefined : this.places[0]; at && all.length < MAX_DEPTH;) {
      all.push(at);
      at = at.directory === top ? undefined : at.directory.places[0];
    }
    return all;
  }

  /** Whether what is now under its name is this file, at another location or in a replica's next version. */
  livesOnAs({ handle = '', type }: FileAttributes): boolean {
    const { fileset } = this.area;
    if (!fileset || type !== this.attributes.type || this.file?.handles.size) return false;
    const hasMoved = fileSystemNumberOf(handle) !== fileSystemNumberOf(this.handle);
    return hasMoved || (fileset.isReplica && this.isDirectory);
  }
}

/** The nodes, by the kernel's ids and by the server's handles, and the names that lead to them. */
export class Nodes {
  readonly root: Node;
  private readonly byId = new Map<number, Node>();
  private readonly areas = new Set<Area>();
  private lastId = ROOT_ID;
  private home: number;
  private shedding: Promise<void> | undefined;

  constructor(
    area: Area,
    attributes: FileAttributes,
    private readonly dropNames: (places: Place[]) => Promise<void>,
    private readonly onRebound: (former: FileHandle, present: FileHandle) => void,
  ) {
    this.root = area.top = this.add(new Node(ROOT_ID, area, attributes.handle ?? '', attributes));
    this.home = fileSystemNumberOf(this.root.handle);
  }

  get(id: number): Node {
    return this.byId.get(id) as Node;
  }

  all(): Node[] {
    return [...this.byId.values()];
  }

  /** The server's own number on the root's file system. Others are kept apart by their upper half. */
  inodeOf({ fileId = 0n, handle }: FileAttributes, near: FileHandle): bigint {
    const fileSystem = fileSystemNumberOf(handle ?? near);
    return fileSystem === this.home ? fileId : fileId ^ (BigInt(fileSystem) << 32n);
  }

  /** Counts a lookup. If the kernel does not hear of it, follow with `forget`. */
  enter(place: Place, attributes: FileAttributes, pid: number, junctionTo?: Fileset): Node {
    const { handle = '' } = attributes;
    const node = junctionTo
      ? this.topAt(place, attributes, junctionTo)
      : this.nodeAt(place, attributes);
    this.rebind(node, handle);
    node.lookups++;
    node.attributes = attributes;
    node.lookedUp = { pid, at: performance.now(), place };
    this.name(node, place);
    return node;
  }

  /** As `enter`, for a node that stands for no file. It has attributes, and any use of it is stale. */
  enterStale(place: Place, attributes: FileAttributes, pid: number): Node {
    const node = new Node(++this.lastId, place.directory.area, NO_HANDLE, attributes);
    node.lookups++;
    node.lookedUp = { pid, at: performance.now(), place };
    this.byId.set(node.id, node);
    return node;
  }

  forget(id: number, lookups: number): void {
    const node = this.byId.get(id);
    if (!node || node === this.root || (node.lookups -= lookups) > 0) return;
    this.byId.delete(id);
    this.unindex(node);
    if (node === node.area.top) this.areas.delete(node.area);
    // It keeps its places, for a sync that may be owed.
    for (const { directory, name } of node.places) directory.children?.delete(name);
  }

  name(node: Node, place: Place): void {
    this.unname(place);
    node.isRemoved = false;
    node.places.unshift(place);
    (place.directory.children ??= new Map()).set(place.name, node);
    for (const old of node.places.slice(node.isDirectory ? 1 : MAX_PLACES)) this.unname(old);
  }

  /** Gives the node that had the name. */
  unname({ directory, name }: Place): Node | undefined {
    const node = directory.children?.get(name);
    if (!node) return undefined;
    directory.children?.delete(name);
    node.places = node.places.filter((at) => at.directory !== directory || at.name !== name);
    return node;
  }

  /** A server that keeps its files in memory has another root in each run. */
  replaceRoot(handle: FileHandle): void {
    this.rebind(this.root, handle);
    if (this.root.area.fileset) return;
    this.home = fileSystemNumberOf(handle);
    this.root.formerInode = this.root.formerFileSystem = undefined;
  }

  rebind(node: Node, handle: FileHandle): void {
    const former = node.handle;
    if (former === handle) return;
    node.formerInode ??= this.inodeOf(node.attributes, former);
    node.formerFileSystem ??= fileSystemNumberOf(former);
    // There its old number may have gone to another file.
    if (node.formerFileSystem === fileSystemNumberOf(handle))
      node.formerInode = node.formerFileSystem = undefined;
    this.unindex(node);
    node.area.byHandle.set((node.handle = handle), node);
    this.onRebound(former, handle);
  }

  /** For a file that is open, and has been found again at another location. */
  noteFollowed(fileset: Fileset | undefined, former: FileHandle, present: FileHandle): void {
    for (const area of this.areas) {
      const node = area.fileset === fileset ? area.byHandle.get(former) : undefined;
      if (node) this.rebind(node, present);
    }
  }

  /** `top` and all below it have turned out to lie in another fileset. */
  rehome(top: Node, area: Area): void {
    const former = top.area;
    area.top = top;
    this.areas.add(area);
    const all = new Set([top]);
    for (const node of all) {
      this.unindex(node);
      node.area = area;
      area.byHandle.set(node.handle, node);
      for (const child of node.children?.values() ?? []) if (child.area === former) all.add(child);
    }
  }

  private topAt({ directory, name }: Place, attributes: FileAttributes, fileset: Fileset): Node {
    const known = directory.children?.get(name);
    if (known?.area.top === known && known?.area.fileset === fileset) return known;
    const area = new Area(fileset, []);
    const top = (area.top = new Node(++this.lastId, area, attributes.handle ?? '', attributes));
    // A server's root can be a fileset of the cell below it. With one number, find(1) sees a loop.
    if (top.handle === this.root.handle)
      top.formerInode = this.inodeOf(attributes, top.handle) ^ (1n << 62n);
    return this.add(top);
  }

  private nodeAt({ directory: { area, children }, name }: Place, attributes: FileAttributes): Node {
    const { handle = '', type } = attributes;
    const known = area.byHandle.get(handle);
    if (known && known.attributes.type === type && known !== area.top) return known;
    const named = children?.get(name);
    if (named?.area === area && named.livesOnAs(attributes)) return named;
    return this.add(new Node(++this.lastId, area, handle, attributes));
  }

  private unindex(node: Node): void {
    const { byHandle } = node.area;
    if (byHandle.get(node.handle) === node) byHandle.delete(node.handle);
  }

  private add(node: Node): Node {
    this.byId.set(node.id, node);
    node.area.byHandle.set(node.handle, node);
    this.areas.add(node.area);
    if (this.byId.size > MAX_NODES)
      this.shedding ??= this.shed().finally(() => (this.shedding = undefined));
    return node;
  }

  /** The oldest files that are not open. A directory might be somebody's working directory. */
  private shed(): Promise<void> {
    const oldest: Node[] = [];
    for (const node of this.byId.values()) if (oldest.push(node) === SHED_AT_ONCE) break;
    for (const node of oldest) {
      this.byId.delete(node.id);
      this.byId.set(node.id, node);
    }
    const unused = oldest.filter(({ isDirectory, file }) => !isDirectory && !file?.handles.size);
    return this.dropNames(unused.flatMap(({ places }) => places));
  }
}
