// One location of a replica. The next version is built beside it, and the two directories then swap
// names. Files that an update has replaced stay until the next, for readers who come from elsewhere.
import { createHash } from 'node:crypto';

import { type ByteString } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { asError, DafsError, hasCode } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { type FileVersion } from '../../protocol/procedures/cell.js';
import { type FileHandle } from '../../protocol/types.js';
import { Draft } from '../copy/draft.js';
import { concerning } from '../copy/failures.js';
import { Folder, ignoreGone, parentPath } from '../copy/folder.js';
import { digestOf, idIn, idOf, isDirectory, listTree } from '../copy/listing.js';
import { type Destination } from '../copy/receptions.js';
import { Work } from '../copy/work.js';
import { type Home } from '../member/layout.js';
import { type Member } from '../member/member.js';
import { checkUsable, probe } from '../member/probe.js';
import { Manifest, MANIFEST_PREFIX } from './manifest.js';

const NEXT = 'next';
const PREVIOUS = 'previous';
const REMOVALS_AT_ONCE = 8;

function versionOfStamp(stamp: string): FileVersion {
  const digest = createHash('sha256').update(stamp).digest();
  return { before: digest.readBigUint64BE(0), after: digest.readBigUint64BE(8) };
}

export class Replica {
  /** Until it has been loaded. */
  loading: Promise<void> | undefined;
  problem: string | undefined;
  /** What a later version has written is not ours to replace. */
  private newerFormat: Error | undefined;
  private current: Manifest | undefined;
  private previous: Manifest | undefined;
  private next: Manifest | undefined;
  private readonly swapping = new Gate();

  constructor(
    private readonly member: Member,
    readonly home: Pick<Home, 'fileset' | 'location' | 'path'>,
  ) {
    this.loading = this.load()
      .catch((error: unknown) => {
        this.problem = member.describe(error);
        if (hasCode(error, 'ENOTSUP')) this.newerFormat = asError(error);
      })
      .finally(() => (this.loading = undefined));
  }

  /** The moment that it shows. Undefined while it has no version. */
  get atMs(): number | undefined {
    const { current } = this;
    const record = this.member.records.at(this.home.path);
    const confirmed = record?.kind === 'replica' ? record.confirmed : undefined;
    return (
      current && Math.max(current.atMs, confirmed?.digest === current.digest ? confirmed.atMs : 0)
    );
  }

  versionOf(file: FileHandle): FileVersion | undefined {
    const id = idOf(file);
    const stamp =
      this.next?.stampsById.get(id) ??
      this.current?.stampsById.get(id) ??
      this.previous?.stampsById.get(id);
    return stamp === undefined ? undefined : versionOfStamp(stamp);
  }

  /** The file that had these contents at that path. */
  find(path: ByteString, { before, after }: FileVersion): Promise<FileHandle | undefined> {
    return this.swapping.alone(async () => {
      const { folder } = this;
      for (const tree of [folder, (await this.work()).folder.below(PREVIOUS)]) {
        const file = (await tree.find(path))?.file;
        const version = file === undefined ? undefined : this.versionOf(file);
        if (version?.before === before && version.after === after) return file;
      }
      return undefined;
    });
  }

  /** For an update whose original has this digest. */
  async receive(digest: string): Promise<Destination> {
    const { member, folder } = this;
    const { fileset, location, path } = this.home;
    await this.loading;
    if (this.newerFormat) throw this.newerFormat;
    if (member.records.at(path)?.location !== location) {
      checkUsable(await probe(member, path), path, 'a replica');
      await member.records.store(path, { kind: 'replica', fileset, location });
    }
    await concerning('', () => folder.make(0o755));
    const present = await this.listPresent();
    const work = await this.work();
    await concerning(work.folder.place.join('/'), () => work.make());
    await this.tidy(work.folder);
    const draft = new Draft(work.folder.below(NEXT), folder, work.folder);
    await draft.prepare();
    return {
      draft,
      present: this.current && digestOf(present) === digest ? null : present,
      seal: (atMs) => this.seal(work.folder, draft, atMs),
      publish: () => this.publish(work.folder),
      confirm: (atMs) =>
        member.records.store(path, {
          kind: 'replica',
          fileset,
          location,
          confirmed: { digest, atMs },
        }),
      end: async () => {
        await draft.close();
        if (!member.stopping.aborted) await this.tidy(work.folder);
      },
    };
  }

  /** For a location that is no longer in the cell. Its files stay, as ordinary ones. */
  async dissolve(): Promise<void> {
    await this.loading;
    await (await this.work()).remove();
    await this.member.records.store(this.home.path, undefined);
  }

  private get folder(): Folder {
    return Folder.at(this.member.server.store, this.home.path);
  }

  private work(): Promise<Work> {
    return Work.of(this.folder, this.home.location);
  }

  private async load(): Promise<void> {
    if (this.member.records.at(this.home.path)?.location !== this.home.location) return;
    const { folder: work } = await this.work();
    this.current = await Manifest.load(work, this.folder);
    this.previous = await Manifest.load(work, work.below(PREVIOUS));
    if (await work.find(NEXT)) await this.tidy(work);
    await this.prune(work);
  }

  /** As it is on the disk, so that an update also mends what has been altered there. */
  private async listPresent(): Promise<[ByteString, string][]> {
    const { current } = this;
    const listing = await listTree(this.folder, () => false, this.member.stopping);
    // Other directories are those of junctions.
    const ours = [...listing.values()].filter(
      (each) => !isDirectory(each) || current?.files.has(each.path),
    );
    return ours.map((listed) => [listed.path, current?.stampOf(listed) ?? '']);
  }

  /** Removes a draft, and the manifests of no version. */
  private async tidy(work: Folder): Promise<void> {
    this.next = undefined;
    await work.below(NEXT).removeAll();
    const kept = [this.current?.name, this.previous?.name];
    for (const name of await work.names())
      if (name.startsWith(MANIFEST_PREFIX) && !kept.includes(name)) await work.remove(name);
  }

  private async seal(work: Folder, draft: Draft, atMs: number): Promise<void> {
    this.previous = undefined;
    await work.below(PREVIOUS).removeAll();
    const next = Manifest.of(
      await listTree(draft.tree, () => false, this.member.stopping),
      draft.stamps,
      atMs,
    );
    await next.save(work);
    await work.syncAll();
    this.next = next;
  }

  private async publish(work: Folder): Promise<void> {
    const { folder, next } = this;
    if (!next) throw new DafsError('EPROTO', 'the version is not whole');
    await this.swapping.alone(async () => {
      const mode = await work.makeWritable(NEXT);
      await folder.makeWritable('');
      await folder.exchange(work.below(NEXT));
      [this.previous, this.current, this.next, this.problem] = [
        this.current,
        next,
        undefined,
        undefined,
      ];
      if (mode !== undefined) await folder.store.setAttributes((await folder.get()).file, { mode });
      // Before the old version is taken apart.
      await Promise.all([folder.parent?.sync(), work.sync()]);
      await work.rename(NEXT, work, PREVIOUS);
    });
    await this.member.junctionDirectories.remake(this.home.path);
    await this.prune(work);
  }

  /** What the last version shares with this one would show as a further link. */
  private async prune(work: Folder): Promise<void> {
    const { current, previous } = this;
    const tree = work.below(PREVIOUS);
    if (!previous) return tree.removeAll();
    const shared = [...previous.files].filter(([, { check }]) =>
      current?.stampsById.has(idIn(check)),
    );
    await concurrently(shared, REMOVALS_AT_ONCE, async ([path]) => {
      await tree.makeWritable(parentPath(path)).catch(ignoreGone);
      await tree.remove(path).catch(ignoreGone);
    });
  }
}
