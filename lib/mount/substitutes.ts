import { performance } from 'node:perf_hooks';

import { DafsError } from '../base/errors.js';
import { isStale } from '../client/cell/detours.js';
import { type Link } from '../client/link.js';
import { RaceBudget } from '../client/paths/system-call.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { ObjectType } from '../protocol/types.js';
import { type MountContext } from './context.js';
import { type Node, type Place } from './nodes.js';
import { FuseOperation } from './records.js';
import { type Request } from './request.js';
import { showStaleEntry } from './showing.js';

const { LINK, LOOKUP, OPEN, RENAME } = FuseOperation;
/** If the names lead to the same files so often in a row, it is not a race that makes them stale. */
const MAX_UNCHANGED = 64;
/** A link syncs its file first, and so may never catch up with a program that keeps replacing that. */
const MAX_LINK_SOURCES = 24;
/** For this long after a lookup, the walk that it was a step of may still be going on. */
const WALK_MS = 1000;

/** Says by which name the caller has come to a node, if it has come by one. */
type Trail = (node: Node) => Place | undefined;

/**
 * Points one request at the files that now have the names by which its caller came.
 *
 * That is right only for a call by path. A working directory or a descriptor must never come to mean
 * another file, and a request does not say how its node was reached. So a node is replaced only if
 * the caller has looked it up in the second try of this call.
 */
export class Substitutes {
  private readonly budget = new RaceBudget();
  /** The nodes that the kernel has named, by the field of the request. */
  private readonly originals = new Map<'node' | 'directory', Node>();
  /** Those that have been entered for this request, and that the kernel has not heard of. */
  private entered: Node[] = [];
  private unchanged = 0;
  private readonly linkSources = new Set<string>();

  constructor(
    private readonly mount: MountContext,
    private readonly request: Request,
  ) {
    const { operation, node, directory, handle, pid } = request.given;
    // An open would put one file's pages in the cache of another. The pid is 0 for all callers
    // outside the mount's namespace, so their walks cannot be told apart.
    if (operation === OPEN || handle !== 0 || pid === 0) return;
    // The kernel has checked the caller's rights on the original only.
    if (!mount.callers.isCheckedByServer(request.given)) return;
    this.originals.set('node', mount.nodes.get(node));
    if (operation === RENAME || operation === LINK)
      this.originals.set('directory', mount.nodes.get(directory));
  }

  /** Whether the request, which has failed with `error` and changed nothing, is to be tried again. */
  async redirect(error: unknown): Promise<boolean> {
    const { mount, request } = this;
    const trail: Trail = (node) => mount.secondTries.placeOf(request, node);
    const named = [...this.originals].filter(([, node]) => trail(node));
    if (named.length === 0 || !this.budget.allowsRetry(error)) return false;
    const former = this.entered;
    this.entered = [];
    this.unchanged++;
    try {
      for (const [field, original] of named) {
        const link = await mount.remote.linkOf(request.given, original);
        const present = await this.findAgain(link, trail, original);
        if (!present || !canStandFor(present, original)) return false;
        if (request.given[field] !== present.id) this.unchanged = 0;
        if (request.given.operation === LINK && field === 'node') this.noteLinkSource(present);
        request.given[field] = present.id;
        if (field === 'node') request.original = present === original ? undefined : original;
      }
    } finally {
      for (const { id } of former) mount.nodes.forget(id, 1);
    }
    return this.unchanged < MAX_UNCHANGED && !request.isAnswered;
  }

  /**
   * For a lookup in a stale directory that `redirect` may not replace. Says whether it has answered.
   *
   * The kernel makes no second try if the lookup of the last name of mkdir(2), mknod(2), symlink(2)
   * or link(2) fails. So if the directory had its name a moment ago, the answer is whether the entry
   * exists in the directory that has the name now. An entry that does is shown as a stale node. Either
   * way nothing is changed through that directory, and the next request brings about a second try.
   */
  async answerLookUp(): Promise<boolean> {
    const { mount, request } = this;
    const directory = this.originals.get('node');
    if (request.given.operation !== LOOKUP || !directory) return false;
    const since = performance.now() - WALK_MS - mount.namesMs;
    const trail: Trail = ({ lookedUp: { at, place } }) => (at > since ? place : undefined);
    const link = await mount.remote.linkOf(request.given, directory);
    const place = { directory, name: request.name };
    const found = await this.findAt(link, trail, place, []);
    if (found) showStaleEntry(mount, request, place, found.attributes);
    return found !== undefined;
  }

  /** Call when the request has ended. */
  release(): void {
    const { mount, request } = this;
    for (const { id } of this.entered) mount.nodes.forget(id, 1);
    // The kernel takes an access list that it was given for that of the original.
    if (request.original) mount.kernel.dropAttributes(request.original.id);
  }

  /** Linux too gives ENOENT for a link to a file that has just been replaced. */
  private noteLinkSource({ handle }: Node): void {
    if (this.linkSources.add(handle).size > MAX_LINK_SOURCES) throw new DafsError('ENOENT');
  }

  /**
   * Returns undefined if the path starts at a directory that is itself stale. `below` has the nodes
   * whose lookups have led here, so that a cycle ends.
   */
  private async findAgain(
    link: Link,
    trail: Trail,
    node: Node,
    below: Node[] = [],
  ): Promise<Node | undefined> {
    const { mount, request } = this;
    const place = node === node.area.top || below.includes(node) ? undefined : trail(node);
    const found = place && (await this.findAt(link, trail, place, [...below, node]));
    if (!found) return undefined;
    // A rename cannot put a file in a directory's place, or the reverse. So the name was free for a moment.
    if ((found.attributes.type === ObjectType.DIRECTORY) !== node.isDirectory)
      throw new DafsError('ENOENT');
    const present = mount.nodes.enter(found.place, found.attributes, request.given.pid);
    this.entered.push(present);
    return present;
  }

  private async findAt(
    link: Link,
    trail: Trail,
    first: Place,
    below: Node[],
  ): Promise<{ place: Place; attributes: FileAttributes } | undefined> {
    for (let directory: Node | undefined = first.directory; directory;) {
      try {
        const place = { directory, name: first.name };
        return { place, attributes: await this.mount.remote.find(link, place) };
      } catch (error) {
        if (!isStale(error) || !this.budget.allowsRetry(error)) throw error;
        directory = await this.findAgain(link, trail, first.directory, below);
      }
    }
    return undefined;
  }
}

/** The kernel might have followed a symbolic link in the place of any other file. */
function canStandFor({ attributes: { type } }: Node, { attributes }: Node): boolean {
  return type === attributes.type || type !== ObjectType.SYMLINK;
}
