import { performance } from 'node:perf_hooks';
import { getHeapStatistics } from 'node:v8';

import { type ByteString } from '../base/byte-string.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { fileSystemNumberOf } from '../protocol/procedures/stat.js';
import { type FileHandle, ObjectType } from '../protocol/types.js';
import { type SharedFile } from './files/shared-file.js';

const ROOT_ID = 1;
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

/** A file that the kernel knows. */
export class Node {
  /** How often the kernel has been told of it, and has yet to forget. */
  lookups = 0;
  /** The names under which it was last seen, the latest first. */
  places: Place[] = [];
  children: Map<ByteString, Node> | undefined;
  /** Its last name was removed through this mount. */
  isRemoved = false;
  /** Who has looked it up last, and when. */
  lookedUp = { pid: 0, at: 0 };
  /** The attributes that the kernel may still have. */
  shown: FileAttributes | undefined;
  attributeNames: { all: ByteString[]; until: number } | undefined;
  /** From its first open on. */
  file: SharedFile | undefined;

  constructor(
    readonly id: number,
    public handle: FileHandle,
    /** As last seen. */
    public attributes: FileAttributes,
  ) {}

  get isDirectory(): boolean {
    return this.attributes.type === ObjectType.DIRECTORY;
  }

  /** From the mount's root, as far as it is known. */
  get path(): ByteString[] {
    const names: ByteString[] = [];
    for (let [at] = this.places; at && names.length < MAX_DEPTH; [at] = at.directory.places)
      names.push(at.name);
    return names.reverse();
  }
}

/** The nodes, by the kernel's ids and by the server's handles, and the names that lead to them. */
export class Nodes {
  readonly root: Node;
  private readonly byId = new Map<number, Node>();
  private readonly byHandle = new Map<FileHandle, Node>();
  private lastId = ROOT_ID;
  private home: number;
  private shedding: Promise<void> | undefined;

  constructor(
    attributes: FileAttributes,
    private readonly dropNames: (places: Place[]) => Promise<void>,
  ) {
    this.root = this.add(new Node(ROOT_ID, attributes.handle ?? '', attributes));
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
  enter(place: Place, attributes: FileAttributes, pid: number): Node {
    const { handle = '', type } = attributes;
    const known = this.byHandle.get(handle);
    const isSame = known?.attributes.type === type && known !== this.root;
    const node = known && isSame ? known : this.add(new Node(++this.lastId, handle, attributes));
    node.lookups++;
    node.attributes = attributes;
    node.lookedUp = { pid, at: performance.now() };
    this.name(node, place);
    return node;
  }

  forget(id: number, lookups: number): void {
    const node = this.byId.get(id);
    if (!node || node === this.root || (node.lookups -= lookups) > 0) return;
    this.byId.delete(id);
    if (this.byHandle.get(node.handle) === node) this.byHandle.delete(node.handle);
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
    this.root.handle = handle;
    this.home = fileSystemNumberOf(handle);
  }

  private add(node: Node): Node {
    this.byId.set(node.id, node);
    this.byHandle.set(node.handle, node);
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
