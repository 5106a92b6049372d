// A server's files as one client finds them in a cell: paths end at junctions, and replicas and old
// locations take no change.
import { type ByteString } from '../../base/byte-string.js';
import { startsWith } from '../../base/names.js';
import { type Summary } from '../../protocol/procedures/stat.js';
import { refusal, Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type ChangeInfo, type FileHandle, ObjectType } from '../../protocol/types.js';
import { type KnownClient } from '../../server/clients/known-client.js';
import { Namespace } from '../../storage/namespace.js';
import {
  type Answer,
  type Entry,
  type Found,
  type ListRequest,
  type NewObject,
  type Opened,
  type OpenRequest,
  type Page,
  type Place,
  type Removal,
  type Store,
} from '../../storage/store.js';
import { CARRIED } from '../copy/work.js';
import { type Border, type Layout, WORK } from './layout.js';
import { type Member } from './member.js';

/** That of the cell's name, which comes first in the server's root. No file system gives it. */
const CELL_COOKIE = 2n ** 64n - 1n;

export function borderFor(
  layout: Layout,
  { fileset, followsJunctions }: KnownClient,
  path: Place,
): Border | undefined {
  if (fileset === undefined) return layout.borderOutside(path, followsJunctions);
  const home = layout.homeOf(fileset);
  return home && startsWith(path, home.path) ? layout.borderWithin(home, path) : undefined;
}

export class CellView extends Namespace {
  constructor(
    private readonly files: Namespace,
    private readonly client: KnownClient,
    private readonly member: Member,
  ) {
    super(files.exports, files.view);
  }

  override get plain(): Namespace {
    return this.files;
  }

  override lookUp(directory: FileHandle, names: Place): Answer<Found> {
    const path = this.checkPath(directory, names);
    if (!path?.includes(WORK)) return this.files.lookUp(directory, names);
    // A file of a replica's last version lives on, but a directory is being emptied.
    return Promise.resolve(this.files.lookUp(directory, names)).then((found) => {
      refuseUnless(found.attributes.type !== ObjectType.DIRECTORY, Status.STALE);
      return found;
    });
  }

  override summarize(directory: FileHandle, names: Place): Promise<Summary | number> {
    refuseUnless(this.checkPath(directory, names)?.includes(WORK) !== true, Status.STALE);
    return this.files.summarize(directory, names);
  }

  override open(directory: FileHandle, names: Place, request: OpenRequest): Answer<Opened> {
    const path = this.checkPath(directory, names, request.unlinked);
    // The cell's own directory takes no change, but what its junctions lead to may.
    if (this.isGuest(directory)) this.member.top.checkWay(directory, names);
    // An attribute is changed through its file, and so has to come by here again.
    if (!path) return super.open(directory, names, request);
    if (request.write === true || request.create === true) this.checkChange(path);
    return this.files.open(directory, names, request);
  }

  override async list(directory: FileHandle, request: ListRequest): Promise<Page> {
    const path = this.checkPath(directory, [], true);
    if (!path) return this.files.list(directory, request);
    const { layout, top } = this.member;
    const cell =
      path.length === 0 && this.client.fileset === undefined ? layout.top.name : undefined;
    const entries: Entry[] = [];
    let asked = request.cookie === CELL_COOKIE ? { ...request, cookie: 0n } : request;
    if (cell !== undefined && request.cookie === 0n) {
      entries.push({ name: cell, cookie: CELL_COOKIE, attributes: top.entryOf([]) });
      asked = { ...request, budgetBytes: request.budgetBytes - request.entryBytes - cell.length };
      refuseUnless(asked.budgetBytes >= 0, Status.READDIR_NOSPC);
    }
    for (;;) {
      const page = await this.files.list(directory, asked);
      this.checkPath(directory, [], true);
      const spot = layout.spotAt(path);
      for (const entry of page.entries) {
        const {
          name,
          attributes: { type, fileId },
        } = entry;
        if (name === WORK || name === cell) continue;
        const isJunction =
          spot?.children.has(name) && borderFor(layout, this.client, [...path, name]);
        entries.push(isJunction ? { ...entry, attributes: { type, fileId } } : entry);
      }
      const last = page.entries.at(-1);
      if (entries.length > 0 || page.ended || !last) return { ...page, entries };
      asked = { ...request, cookie: last.cookie, verifier: page.verifier };
    }
  }

  override async create(
    directory: FileHandle,
    name: ByteString,
    object: NewObject,
  ): Promise<{ file: FileHandle; changeInfo: ChangeInfo }> {
    const path = this.checkPath(directory, [], true);
    if (path && name === WORK) throw refusal('EPERM');
    const isJunction = path
      ? borderFor(this.member.layout, this.client, [...path, name])
      : this.isGuest(directory) && this.member.top.has(directory, name);
    refuseUnless(!isJunction, Status.EXIST);
    return super.create(directory, name, object);
  }

  override remove(directory: FileHandle, name: ByteString, removal: Removal): Answer<ChangeInfo> {
    this.checkEntry(directory, name, false);
    return super.remove(directory, name, removal);
  }

  override rename(
    source: FileHandle,
    oldName: ByteString,
    directory: FileHandle,
    name: ByteString,
  ): Answer<{ source: ChangeInfo; target: ChangeInfo }> {
    const [from, to] = [
      this.checkEntry(source, oldName, true),
      this.checkEntry(directory, name, true),
    ];
    if (from && to) this.checkSameFileset(from, to);
    return super.rename(source, oldName, directory, name);
  }

  override link(file: FileHandle, directory: FileHandle, name: ByteString): Answer<ChangeInfo> {
    const [from, to] = [this.positionOf(file), this.checkPath(directory, [], true)];
    if (to && name === WORK) throw refusal('EPERM');
    if (to) refuseUnless(!borderFor(this.member.layout, this.client, [...to, name]), Status.EXIST);
    if (from && to && !from.includes(WORK)) this.checkSameFileset(from, to);
    return super.link(file, directory, name);
  }

  override isReadOnly(handle: FileHandle): boolean {
    const path = this.positionOf(handle);
    return super.isReadOnly(handle) || (path !== undefined && this.verdictOn(path) !== Status.OK);
  }

  protected override writable(handle: FileHandle, deeper = 0): Store {
    const path = this.positionOf(handle);
    if (path) this.checkChange(path);
    return super.writable(handle, deeper);
  }

  /** From the server's root. Undefined for what is in no export. */
  private positionOf(handle: FileHandle): Place | undefined {
    const { files } = this;
    if (files.isAttribute(handle) || files.isGuest(handle)) return undefined;
    return files.pathOf(handle, files.placeOf(handle));
  }

  /** Throws MOVED, or gives where the names lead. With `isInside`, the call concerns what is in there. */
  private checkPath(start: FileHandle, names: Place, isInside = false): Place | undefined {
    const { client, member } = this;
    const { layout } = member;
    const from = this.positionOf(start);
    if (client.fileset !== undefined && client.revision < member.lastDetachment) {
      // Each call by path starts at the root. Without a home, we cannot tell which that was.
      const home = layout.homeOf(client.fileset);
      const isRoot = from
        ? home
          ? from.length === home.path.length
          : names.length > 0 || isInside
        : start === member.top.root;
      refuseUnless(!isRoot, Status.MOVED);
    }
    if (!from) return undefined;
    const path = names.length === 0 ? from : from.concat(names);
    if (isInside || names.length > 0) {
      refuseUnless(!from.includes(WORK), Status.STALE);
      refuseUnless(!borderFor(layout, client, path), Status.MOVED);
      refuseUnless(!names.includes(WORK), Status.NOENT);
    } else if (client.fileset === undefined) {
      // What was opened before it lay in a fileset can be used for as long as it is here.
      const follows = client.followsJunctions && path.length === 0;
      refuseUnless(!layout.borderOutside(path, follows), Status.MOVED);
    }
    return path;
  }

  /** Nothing may take away a junction or a location, or lead the way to one elsewhere. */
  private checkEntry(
    directory: FileHandle,
    name: ByteString,
    isRenamed: boolean,
  ): Place | undefined {
    const path = this.checkPath(directory, [], true);
    if (!path) return undefined;
    const { layout } = this.member;
    const spot = layout.spotAt([...path, name]);
    if (name === WORK) throw refusal('EPERM');
    const isCell =
      path.length === 0 && name === layout.top.name && this.client.fileset === undefined;
    if (isCell || (spot && (isRenamed || spot.home || spot.junction !== undefined)))
      throw refusal('EBUSY');
    return path;
  }

  private checkSameFileset(from: Place, to: Place): void {
    const { layout } = this.member;
    refuseUnless(layout.homeAround(from) === layout.homeAround(to), Status.XDEV);
  }

  private checkChange(path: Place): void {
    const status = this.verdictOn(path);
    if (status !== Status.OK) throw new Refusal(status);
  }

  private verdictOn(path: Place): number {
    const { layout } = this.member;
    const work = path.indexOf(WORK);
    if (work >= 0) return path[work + 2] === CARRIED ? Status.OK : Status.ROFS;
    const home = layout.homeAround(path);
    if (!home || (home.state === 'here' && !home.isReplica)) return Status.OK;
    return home.state !== 'here' && layout.isInCell(home) ? Status.MOVED : Status.ROFS;
  }
}
