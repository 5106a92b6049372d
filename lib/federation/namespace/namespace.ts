import { randomUUID } from 'node:crypto';

import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { checkConsistent } from './consistency.js';
import {
  type Fileset,
  type Head,
  headSchema,
  type Item,
  type ItemOf,
  type Junction,
  keyOf,
  type Kind,
  type Location,
  type Move,
  parseFields,
} from './items.js';
import { namesOfStored } from './paths.js';

/** It is made whole or not at all. An item that is `put` replaces one with its key. */
export interface Change {
  readonly put?: readonly Item[];
  readonly remove?: readonly Item[];
}

/** A directory that is a junction, or has one below it. */
export interface Branch {
  junction?: Junction;
  readonly children: Map<ByteString, Branch>;
}

/** Where a path of the cell leads. */
export interface Resolved {
  /** Undefined in the cell's own directories, which hold nothing but the ways to junctions. */
  fileset: Fileset | undefined;
  /** Within that. */
  names: ByteString[];
  /** The last that was crossed. */
  junction: Junction | undefined;
}

/** One revision of a cell. It never changes, and is always consistent. */
export class Namespace {
  private readonly byKey = new Map<string, Item>();
  private readonly filesets = new Map<string, Fileset>();
  private readonly locations = new Map<string, Location[]>();
  private readonly trees = new Map<string | undefined, Branch>();

  constructor(
    readonly head: Head,
    items: Iterable<Item>,
  ) {
    for (const item of items) this.add(item);
    checkConsistent(this);
  }

  static empty(name: string): Namespace {
    const head = { id: randomUUID(), name, revision: Date.now() };
    return new Namespace(parseFields(headSchema, head, 'a cell'), []);
  }

  items(): IterableIterator<Item> {
    return this.byKey.values();
  }

  all<K extends Kind>(kind: K): ItemOf<K>[] {
    return [...this.items()].filter((item) => item.kind === kind) as unknown as ItemOf<K>[];
  }

  /** A server's name is its URL. */
  named<K extends 'site' | 'fileset' | 'server'>(kind: K, name: string): ItemOf<K> | undefined {
    return this.byKey.get(`${kind}:${name}`) as ItemOf<K> | undefined;
  }

  link(from: string, to: string): ItemOf<'link'> | undefined {
    return this.byKey.get(keyOf({ kind: 'link', from, to, cost: 0 })) as ItemOf<'link'> | undefined;
  }

  moveOf({ id }: Fileset): Move | undefined {
    return this.byKey.get(`move:${id}`) as Move | undefined;
  }

  fileset(id: string): Fileset | undefined {
    return this.filesets.get(id);
  }

  locationsOf({ id }: Fileset): readonly Location[] {
    return this.locations.get(id) ?? [];
  }

  /** The junctions within a fileset, or within the cell's own directory. */
  treeOf(fileset: Fileset | undefined): Branch | undefined {
    return this.trees.get(fileset?.id);
  }

  /** `path` starts below the cell's name. The cost depends on its length alone. */
  resolve(path: readonly ByteString[]): Resolved {
    let junction: Junction | undefined;
    let start = 0;
    let branch = this.trees.get(undefined);
    for (let at = 0; branch; at++) {
      while (branch?.junction) {
        [junction, start] = [branch.junction, at];
        branch = this.trees.get(junction.target);
      }
      const name = path[at];
      branch = name === undefined ? undefined : branch?.children.get(name);
    }
    const fileset = junction && this.fileset(junction.target);
    return { fileset, names: path.slice(start), junction };
  }

  /**
   * The revision follows the clock where it can. So the first change to a cell that was restored
   * from a backup is newer than all that its servers have seen.
   */
  with({ put = [], remove = [] }: Change): Namespace {
    const items = new Map(this.byKey);
    for (const item of remove) items.delete(keyOf(item));
    for (const item of put) items.set(keyOf(item), item);
    const revision = Math.max(this.head.revision + 1, Date.now());
    return new Namespace({ ...this.head, revision }, items.values());
  }

  private add(item: Item): void {
    const key = keyOf(item);
    if (this.byKey.has(key)) throw new DafsError('EINVAL', `'${key}' is there twice`);
    this.byKey.set(key, item);
    if (item.kind === 'fileset') this.filesets.set(item.id, item);
    if (item.kind === 'location') entryOf(this.locations, item.fileset, () => []).push(item);
    if (item.kind !== 'junction') return;
    let branch = entryOf(this.trees, item.parent, newBranch);
    for (const name of namesOfStored(item.path)) branch = entryOf(branch.children, name, newBranch);
    branch.junction = item;
  }
}

function newBranch(): Branch {
  return { children: new Map() };
}

function entryOf<Key, Value>(map: Map<Key, Value>, key: Key, make: () => NoInfer<Value>): Value {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}
