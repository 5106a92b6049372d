// The sender's side of one location's draft. Each pass sends what differs from the pass before.
import { type ByteString } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { type StoreFile } from '../../storage/store.js';
import { type CopyProgress, type InputOf } from '../peers/messages.js';
import { type Peer } from '../peers/peer.js';
import { type Peers } from '../peers/peers.js';
import { extentsOf } from './blocks.js';
import { Basis, changesOf, chunksOf, differencesOf } from './differences.js';
import { concerning } from './failures.js';
import { parentPath } from './folder.js';
import { Lane } from './lane.js';
import { idIn, isDirectory, type Listed, type Listing } from './listing.js';
import { type Source } from './sources.js';

const LANES = 3;
/** A smaller file costs less to send than to compare. */
const MIN_COMPARED_BYTES = 16 * 1024;

/** What the draft has at a path. */
interface Staged {
  readonly file: FileHandle;
  readonly stamp: string;
  readonly isDirectory: boolean;
  /** It is a file of the version that is being served too, and must not be changed. */
  readonly isShared: boolean;
}

/** A file other than a directory that the draft lacks, or has under other names. */
interface Group {
  readonly listed: Listed;
  readonly paths: ByteString[];
  /** The draft's own copy, with the number that it has been given. */
  kept?: Staged & { number: number };
}

export class Mirror {
  /** Whether the location has just what the first listing had. */
  readonly isCurrent: boolean;
  private readonly staged = new Map<ByteString, Staged>();
  /** Of the version that is there, by path and by id. */
  private readonly present: Map<ByteString, string>;
  private readonly presentPaths = new Map<string, ByteString>();
  private readonly lanes: Lane[];
  private lastNumber = 0;

  private constructor(
    private readonly peers: Peers,
    readonly peer: Peer,
    readonly copy: string,
    present: [ByteString, string][] | null,
    private readonly progress: CopyProgress,
  ) {
    this.isCurrent = present === null;
    this.present = new Map(present);
    for (const [path, stamp] of this.present) this.presentPaths.set(idIn(stamp), path);
    this.lanes = [new Lane(peer, copy)];
  }

  /** Follow with `close`. */
  static async begin(
    peers: Peers,
    server: string,
    wish: InputOf<'begin'>,
    listing: Listing,
    progress: CopyProgress,
  ): Promise<Mirror> {
    const peer = await peers.connect(server);
    try {
      const { copy, present } = await peer.call('begin', wish);
      const mirror = new Mirror(peers, peer, copy, present, progress);
      if (!present) for (const { path, stamp } of listing.values()) mirror.notePresent(path, stamp);
      return mirror;
    } catch (error) {
      peers.hangUp(peer);
      throw error;
    }
  }

  get wireBytes(): number {
    return this.lanes.reduce((sum, { peer }) => sum + peer.wireBytes, 0);
  }

  /** Those that the next pass would have to read. */
  lacking(listing: Listing): Listed[] {
    const had = new Set(Array.from(this.staged.values(), ({ stamp }) => stamp));
    return [...listing.values()].filter((listed) =>
      isDirectory(listed)
        ? this.staged.get(listed.path)?.stamp !== listed.stamp
        : !had.has(listed.stamp) && this.sharable(listed) === undefined,
    );
  }

  /** A file that has gone from the source is left out, and so is `lacking` afterwards. */
  async pass(listing: Listing, source: Source, signal: AbortSignal): Promise<void> {
    const [main] = this.lanes as [Lane];
    const groups = this.changedGroups(listing);
    const touched = await this.clear(listing, groups, main);
    for (const { path, file } of [...listing.values()].filter(isDirectory)) {
      if (this.staged.has(path)) continue;
      if (path !== '') await main.add({ do: 'directory', path });
      this.staged.set(path, { file, stamp: '', isDirectory: true, isShared: false });
      touched.add(parentPath(path));
    }
    await main.finish();

    for (const { listed, kept } of groups.values())
      if (kept?.stamp !== listed.stamp && this.sharable(listed) === undefined)
        this.progress.totalBytes += listed.size;
    while (this.lanes.length < Math.min(groups.size / 4, LANES))
      this.lanes.push(new Lane(await this.peers.connect(this.peer.url), this.copy));
    await concurrently(groups.values(), this.lanes.length, async (group, lane) => {
      signal.throwIfAborted();
      for (const path of group.paths) touched.add(parentPath(path));
      await this.sendGroup(this.lanes[lane] as Lane, group, source, signal);
    });
    await Promise.all(this.lanes.map((lane) => lane.finish()));

    // Last, and from the inside out: an entry changes its directory's times, and needs its permissions.
    for (const listed of [...listing.values()].filter(isDirectory).reverse()) {
      const { path, file, stamp } = listed;
      const isNew = this.staged.get(path)?.stamp !== stamp;
      if (!isNew && !touched.has(path)) continue;
      const details = isNew ? await source.detailsOf(listed) : undefined;
      await main.add({
        do: 'describe',
        path,
        stamp,
        description: { ...listed.description, extended: details?.extended },
      });
      if (details) this.staged.set(path, { file, stamp, isDirectory: true, isShared: false });
    }
    await main.finish();
  }

  close(): void {
    for (const { peer } of this.lanes) this.peers.hangUp(peer);
  }

  private notePresent(path: ByteString, stamp: string): void {
    this.present.set(path, stamp);
    this.presentPaths.set(idIn(stamp), path);
  }

  /** Where the version that is there has this very file. */
  private sharable({ stamp }: Listed): ByteString | undefined {
    const path = this.presentPaths.get(idIn(stamp));
    return path !== undefined && this.present.get(path) === stamp ? path : undefined;
  }

  /** All of a file's names go together, so that they stay one file. */
  private changedGroups(listing: Listing): Map<FileHandle, Group> {
    const groups = new Map<FileHandle, Group>();
    for (const listed of listing.values())
      if (!isDirectory(listed) && this.staged.get(listed.path)?.stamp !== listed.stamp)
        groups.set(listed.file, { listed, paths: [] });
    for (const { file, path } of listing.values()) groups.get(file)?.paths.push(path);
    return groups;
  }

  /** Takes from the draft what is to go or to be made anew. Gives the directories that this changes. */
  private async clear(
    listing: Listing,
    groups: Map<FileHandle, Group>,
    lane: Lane,
  ): Promise<Set<ByteString>> {
    const leaving = [...this.staged].filter(([path, staged]) => {
      const listed = listing.get(path);
      return !listed || isDirectory(listed) !== staged.isDirectory || groups.has(listed.file);
    });
    for (const [path, staged] of leaving) {
      const group = groups.get(staged.file);
      if (!group || group.kept?.stamp === group.listed.stamp) continue;
      if (group.kept && staged.stamp !== group.listed.stamp) continue;
      if (group.kept) await lane.add({ do: 'discard', file: group.kept.number });
      group.kept = { ...staged, number: ++this.lastNumber };
      await lane.add({ do: 'keep', file: group.kept.number, path });
    }
    // What is in a directory sorts after it.
    for (const path of leaving
      .map(([each]) => each)
      .sort()
      .reverse()) {
      await lane.add({ do: 'remove', path });
      this.staged.delete(path);
    }
    return new Set(leaving.map(([path]) => parentPath(path)));
  }

  private async sendGroup(
    lane: Lane,
    group: Group,
    source: Source,
    signal: AbortSignal,
  ): Promise<void> {
    const { listed, paths, kept } = group;
    const { stamp, file } = listed;
    const from = this.sharable(listed);
    let number: number | undefined;
    if (kept?.stamp === stamp) {
      await lane.add({ do: 'place', file: (number = kept.number), paths, stamp });
    } else if (from !== undefined) {
      await lane.add({ do: 'share', from, paths, stamp });
    } else {
      const details = await source.detailsOf(listed);
      if (details && listed.type === ObjectType.REGULAR) {
        const opened = await source.open(listed);
        number =
          opened &&
          (await concerning(listed.path, () => this.sendData(lane, group, opened, signal)).finally(
            () => opened.close(),
          ));
      } else if (details) {
        await lane.add({
          do: 'special',
          file: (number = ++this.lastNumber),
          type: listed.type,
          target: details.target,
          device: listed.device,
        });
      }
      const description = { ...listed.description, extended: details?.extended };
      if (number !== undefined)
        await lane.add({ do: 'place', file: number, paths, stamp, description });
    }
    if (kept && kept.number !== number) await lane.add({ do: 'discard', file: kept.number });
    if (number === undefined && from === undefined) return;
    const isShared = number === undefined || (kept?.number === number && kept.isShared);
    for (const path of paths) this.staged.set(path, { file, stamp, isDirectory: false, isShared });
  }

  /** Gives the number of the file that it has made. Without a basis, it is a plain copy. */
  private async sendData(
    lane: Lane,
    { listed, kept }: Group,
    opened: StoreFile,
    signal: AbortSignal,
  ): Promise<number> {
    const { size, path, stamp } = listed;
    const { progress } = this;
    const known =
      kept?.number ??
      this.presentPaths.get(idIn(stamp)) ??
      (this.present.has(path) ? path : undefined);
    const sums =
      known !== undefined && size >= MIN_COMPARED_BYTES ? await lane.sumsOf(known) : undefined;
    const basis = sums && new Basis(sums);
    const extents = await extentsOf(opened, size);
    const own =
      kept && !kept.isShared && basis?.liesWithin(extents, size) ? kept.number : undefined;
    const file = own ?? ++this.lastNumber;
    await lane.add({ do: 'open', file, size, basis: basis && known });
    let reached = 0;
    for (const extent of extents) {
      const pieces = basis
        ? (own === undefined ? differencesOf : changesOf)(opened, extent, basis)
        : chunksOf(opened, extent);
      for await (const piece of pieces) {
        signal.throwIfAborted();
        const { position } = piece;
        const { length } = 'data' in piece ? piece.data : piece;
        if ('data' in piece) await lane.add({ do: 'write', file, position, length }, piece.data);
        else if (own === undefined) await lane.add({ do: 'copy', file, ...piece });
        progress.bytes += position + length - reached;
        reached = position + length;
      }
    }
    progress.bytes += size - reached;
    return file;
  }
}
