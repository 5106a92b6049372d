import { constants } from 'node:fs';
import { readFile, realpath } from 'node:fs/promises';

import { type Summary } from '../../protocol/procedures/stat.js';
import { type Account } from '../../auth/account.js';
import { type ByteString, toByteString, toText } from '../../base/byte-string.js';
import { codeOfErrno, DafsError } from '../../base/errors.js';
import { type FileSystemAttributes } from '../../protocol/attributes.js';
import { type Advice, PATTERNS } from '../../protocol/hints.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import {
  type ChangeInfo,
  type FileHandle,
  MODE_BY_TYPE,
  ObjectType,
} from '../../protocol/types.js';
import { type Argument, callOrRefuse, FileCall } from '../native/file-call.js';
import {
  type AttributeChanges,
  type ExportedStore,
  type FileRange,
  type Found,
  ignoreDeadEnd,
  type ListRequest,
  type NewObject,
  type Opened,
  type OpenRequest,
  type Page,
  type Place,
  type Removal,
  type Store,
} from '../store.js';
import {
  attributeArguments,
  callOnPath,
  changeInfoOf,
  madeSomething,
  openFlagsOf,
  type Presence,
  presenceAt,
  REMOVALS,
} from './calls.js';
import { DiskFile } from './disk-file.js';
import { DEVICE_BYTES } from './file-status.js';
import { type Caveat, caveatsOf, hasLastingIdentity, mountsOf } from './file-systems.js';
import { Listings } from './listings.js';
import { NodeTable } from './node-table.js';
import { Search } from './search.js';
import { Syncs, withDescriptors } from './syncs.js';
import { Tree } from './tree.js';

/** What carries a store over from one run of the server to the next. */
export interface Continuity {
  /** Signs the handles. */
  readonly key: Buffer;
  /**
   * The write verifier: that of the last run, if no write can have been lost since. `mount` stays the
   * same for as long as the kernel's cache of the files does, and is undefined where we cannot tell.
   */
  verifierFor(mount: string | undefined): Promise<Buffer>;
  /** A sync has failed, so no later run may use this one's verifier. */
  noteLoss(): Promise<void>;
  /** Handles of files on overlayfs are about to be recorded, which an older server would not know. */
  noteOverlay(): Promise<void>;
}

async function mountOf(uniqueId: bigint): Promise<string | undefined> {
  // Without the boot id the server assumes a reboot, and reports unsynced writes as lost.
  const boot = await readFile('/proc/sys/kernel/random/boot_id', 'latin1').catch(() => '');
  return uniqueId === 0n || boot === '' ? undefined : `${boot.trim()}/${uniqueId}`;
}

/** What a store has in common with its views for other users. */
interface Shared {
  /** With the server's own permissions: syncing and searching do not depend on who asks. */
  readonly tree: Tree;
  readonly listings: Listings;
  readonly search: Search;
  readonly syncs: Syncs;
  readonly caveats: readonly Caveat[];
  /** The paths within the export of file systems whose files have no lasting identity. */
  readonly unsupportedPaths: readonly string[];
  readonly checkPresence: () => Promise<Presence>;
}

/** An ordinary directory. Nothing of ours is stored in it, and others may change it meanwhile. */
export class DirectoryStore implements ExportedStore {
  readonly root: FileHandle;

  private constructor(
    private readonly tree: Tree,
    private readonly shared: Shared,
  ) {
    this.root = tree.root.handle;
  }

  /** `onPresence` hears the result of each check that the directory is still at `path`. */
  static async open(
    path: string,
    continuity: Continuity,
    onPresence?: (presence: Presence) => void,
  ): Promise<DirectoryStore> {
    const realRoot = await realpath(path);
    const mounts = await mountsOf(realRoot);
    const hasOverlay = mounts.some(({ type }) => type === 'overlay');
    if (hasOverlay) await continuity.noteOverlay();
    const { error, status, file, data } = await callOnPath(FileCall.OPEN_ROOT, [
      toByteString(path),
    ]);
    if (error !== 0 || !status) {
      throw new DafsError(codeOfErrno(error), undefined, { syscall: 'export', path });
    }
    const verifier = await continuity.verifierFor(await mountOf(data.readBigUint64LE()));
    const nodes = new NodeTable(continuity.key, status.identity.slice(0, DEVICE_BYTES), verifier);
    const tree = Tree.at(nodes, file, status);
    const listings = new Listings();
    const checkPresence = async (): Promise<Presence> => {
      const presence = await presenceAt(file, realRoot);
      onPresence?.(presence);
      return presence;
    };
    return new DirectoryStore(tree, {
      tree,
      listings,
      search: new Search(tree, listings, hasOverlay),
      syncs: new Syncs(tree, checkPresence, () => continuity.noteLoss()),
      caveats: await caveatsOf(realRoot, mounts, data.readUint32LE(8) !== 0),
      unsupportedPaths: mounts
        .filter((mount) => !hasLastingIdentity(mount))
        .map(({ point }) => point.slice(realRoot.length).replace(/^\//, '')),
      checkPresence,
    });
  }

  /** The known problems of the file systems that the directory is on, or contains. */
  get caveats(): readonly Caveat[] {
    return this.shared.caveats;
  }

  checkPresence(): Promise<Presence> {
    return this.shared.checkPresence();
  }

  as(account: Account): Store {
    return new DirectoryStore(this.shared.tree.as(account), this.shared);
  }

  async lookUp(directory: FileHandle, names: readonly ByteString[]): Promise<Found> {
    const { node, status } = await this.tree.follow(directory, names, FileCall.LOOK_UP);
    return { file: node.handle, attributes: status.attributes };
  }

  summarize(directory: FileHandle, names: readonly ByteString[]): Promise<Summary | number> {
    return this.tree.summarize(directory, names);
  }

  // By names and never by '..', which could lead out of the export.
  async parentOf(directory: FileHandle): Promise<FileHandle | undefined> {
    const { node, status, data } = await this.tree.follow(directory, [], FileCall.ACCESS);
    refuseUnless(status.attributes.type === ObjectType.DIRECTORY, Status.NOTDIR);
    refuseUnless((data.readUint32LE() & constants.X_OK) !== 0, Status.ACCES);
    if (node === this.tree.root) return undefined;
    return (await this.lookUp(this.root, node.names.slice(0, -1))).file;
  }

  list(directory: FileHandle, request: ListRequest): Promise<Page> {
    return this.shared.listings.page(this.tree, directory, request);
  }

  readLink(file: FileHandle): Promise<ByteString> {
    return this.textOf(file, FileCall.READ_LINK);
  }

  async open(
    directory: FileHandle,
    names: readonly ByteString[],
    request: OpenRequest,
  ): Promise<Opened> {
    const reached = await this.tree.follow(
      directory,
      names,
      FileCall.OPEN,
      openFlagsOf(request),
      request.mode ?? 0,
    );
    const onLoss = request.write ? () => this.shared.syncs.noteLoss(reached.node) : undefined;
    const opened = new DiskFile(this.tree, reached.node, reached.file, onLoss);
    return { opened, created: madeSomething(reached), changeInfo: changeInfoOf(reached) };
  }

  async create(
    directory: FileHandle,
    name: ByteString,
    { type, mode, target = '', device }: NewObject,
  ): Promise<{ file: FileHandle; changeInfo: ChangeInfo }> {
    const what = [
      (MODE_BY_TYPE.get(type) ?? 0) | mode,
      Number(device?.major ?? 0),
      Number(device?.minor ?? 0),
      target,
    ];
    const reached = await this.tree.follow(directory, [name], FileCall.CREATE, ...what);
    return { file: reached.node.handle, changeInfo: changeInfoOf(reached) };
  }

  async remove(directory: FileHandle, name: ByteString, removal: Removal): Promise<ChangeInfo> {
    return changeInfoOf(
      await this.tree.follow(directory, [name], FileCall.REMOVE, REMOVALS[removal]),
    );
  }

  async rename(
    source: FileHandle,
    oldName: ByteString,
    directory: FileHandle,
    name: ByteString,
  ): Promise<{ source: ChangeInfo; target: ChangeInfo }> {
    const { nodes } = this.tree;
    const origin = nodes.get(source);
    const oldNames = [...origin.names, oldName];
    const reached = await this.tree.follow(
      directory,
      [name],
      FileCall.RENAME,
      this.tree.locate(origin, [oldName]),
    );
    const { node, status } = reached;
    if (status.attributes.type === ObjectType.DIRECTORY && node.handle !== directory) {
      nodes.noteMove(oldNames, node.names);
    }
    return { target: changeInfoOf(reached), source: changeInfoOf(reached, 1) };
  }

  async exchange(
    first: FileHandle,
    firstName: ByteString,
    second: FileHandle,
    secondName: ByteString,
  ): Promise<void> {
    const other = this.tree.locate(this.tree.nodes.get(first), [firstName]);
    await this.tree.follow(second, [secondName], FileCall.EXCHANGE, other);
  }

  syncAll(file: FileHandle): Promise<void> {
    return this.shared.syncs.syncFileSystem(file);
  }

  async link(file: FileHandle, directory: FileHandle, name: ByteString): Promise<ChangeInfo> {
    const source = this.tree.locate(this.tree.nodes.get(file), []);
    return changeInfoOf(await this.tree.follow(directory, [name], FileCall.LINK, source));
  }

  async setAttributes(file: FileHandle, changes: AttributeChanges): Promise<void> {
    await this.tree.follow(file, [], FileCall.SET_ATTRIBUTES, ...attributeArguments(changes));
  }

  async access(file: FileHandle): Promise<number> {
    return (await this.tree.follow(file, [], FileCall.ACCESS)).data.readUint32LE();
  }

  async describeFileSystem(file: FileHandle): Promise<FileSystemAttributes> {
    const { data } = await this.tree.follow(file, [], FileCall.FILE_SYSTEM);
    const figure = (index: number): bigint => data.readBigUint64LE(index * 8);
    return {
      bytesTotal: figure(0),
      bytesFree: figure(1),
      bytesAvailable: figure(2),
      filesTotal: figure(3),
      filesFree: figure(4),
      filesAvailable: figure(5),
      maxNameBytes: Number(figure(6)),
    };
  }

  getExtended(file: FileHandle, name: ByteString): Promise<ByteString> {
    return this.textOf(file, FileCall.GET_EXTENDED, name);
  }

  async listExtended(file: FileHandle): Promise<ByteString[]> {
    return (await this.textOf(file, FileCall.LIST_EXTENDED)).split('\0').slice(0, -1);
  }

  async setExtended(
    file: FileHandle,
    name: ByteString,
    value: ByteString | undefined,
  ): Promise<void> {
    if (value === undefined) await this.tree.follow(file, [], FileCall.REMOVE_EXTENDED, name);
    else await this.tree.follow(file, [], FileCall.SET_EXTENDED, name, value);
  }

  advise(file: FileHandle, advice: Advice, { position, length }: FileRange): Promise<void> {
    return withDescriptors(this.shared.tree, this.tree.nodes.get(file), async (descriptors) => {
      // The kernel keeps a pattern with each descriptor, and pages with the file.
      const concerned = advice.endsWith('need') ? descriptors.slice(0, 1) : descriptors;
      const range = [BigInt(position), BigInt(length)];
      await Promise.all(
        concerned.map((each) => callOrRefuse(FileCall.ADVISE, each, ...range, PATTERNS[advice])),
      );
    });
  }

  async commit(file: FileHandle): Promise<Buffer> {
    const node = this.tree.nodes.get(file);
    await this.shared.syncs.syncFile(node);
    return node.verifier;
  }

  verifierOf(file: FileHandle): Buffer {
    return this.tree.nodes.get(file).verifier;
  }

  placeOf(file: FileHandle): Place {
    return this.tree.nodes.get(file).names;
  }

  async recall(
    file: FileHandle,
    place: Place,
    mostEntries: number,
  ): Promise<FileHandle | undefined> {
    const identity = this.tree.nodes.identityOf(file);
    try {
      return (await this.lookUp(file, [])).file;
    } catch (error) {
      if (!(error instanceof Refusal && error.status === Status.FHEXPIRED)) ignoreDeadEnd(error);
      return this.shared.search.find(identity, place, mostEntries);
    }
  }

  async successorAt(place: Place): Promise<FileHandle | undefined> {
    const { unsupportedPaths, tree } = this.shared;
    const path = toText(place.join('/'));
    if (!unsupportedPaths.some((each) => each === '' || `${path}/`.startsWith(`${each}/`)))
      return undefined;
    const found = await tree.follow(this.root, place, FileCall.LOOK_UP).catch(ignoreDeadEnd);
    return found?.node.handle;
  }

  async close(): Promise<void> {
    await this.shared.listings.closeAll();
    await callOrRefuse(FileCall.CLOSE, this.tree.rootDescriptor);
  }

  private async textOf(file: FileHandle, call: number, ...args: Argument[]): Promise<ByteString> {
    return (await this.tree.follow(file, [], call, ...args)).data.toString('latin1');
  }
}
