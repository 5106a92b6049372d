// Takes in a fileset that moves here. Its files are copied straight into place, where no client is
// let in until the old server has handed over.
import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { type FileHandle } from '../../protocol/types.js';
import { unpack } from '../../server/handover/unpacking.js';
import { UNDO_NAME } from '../../server/locks/undo.js';
import { type Parcel } from '../../server/state/records.js';
import { type Place } from '../../storage/store.js';
import { Draft } from '../copy/draft.js';
import { concerning } from '../copy/failures.js';
import { Folder, ignoreGone } from '../copy/folder.js';
import { digestBelow, idOf, listTree } from '../copy/listing.js';
import { type Destination } from '../copy/receptions.js';
import { CARRIED, Work } from '../copy/work.js';
import { WORK } from '../member/layout.js';
import { type Member } from '../member/member.js';
import { checkUsable, LOST_AND_FOUND, probe } from '../member/probe.js';
import { type Move } from '../namespace/items.js';
import { namesOfStored } from '../namespace/paths.js';
import { shelve } from './undo-frames.js';

/** What an earlier stay or an earlier try has left, to compare with. */
const FORMER = 'former';
const LOOK_MS = 250;

export class Arrivals {
  constructor(private readonly member: Member) {}

  async receive({ id: location, fileset, path: stored }: Move, from: string): Promise<Destination> {
    const { member } = this;
    const { records } = member;
    const path = namesOfStored(stored);
    const earlier = records.at(path);
    const isPending =
      earlier?.kind === 'left'
        ? earlier.parcel !== undefined
        : earlier?.kind === 'arriving' && earlier.isWhole && earlier.fileset !== fileset;
    if (isPending || member.layout.homeOf(fileset) || member.layout.homesBelow(path).length > 0)
      throw new DafsError(
        'EBUSY',
        `'${stored}' or a directory in it belongs to a fileset, or to a move that is not complete`,
      );
    const probed = await probe(member, path);
    checkUsable(probed, path, 'a move', fileset);
    const folder = Folder.at(member.server.store, path);
    if (earlier?.kind === 'left' && probed.kind === 'full')
      await this.checkUntouched(folder, earlier.digest, stored);

    await concerning(stored, () => folder.make(0o700));
    const inode = idOf((await folder.get()).file);
    const record = { kind: 'arriving', fileset, location, inode, from, isWhole: false } as const;
    await records.store(path, record);
    if (earlier && earlier.location !== location)
      await (await Work.of(folder, earlier.location)).remove();
    const work = await Work.of(folder, location);
    const former = work.folder.below(FORMER);
    const draft = new Draft(folder, former, work.folder);
    await concerning(stored, async () => {
      await work.make();
      await work.folder.below(CARRIED).removeAll();
      await draft.prepare();
      await this.setAside(folder, former);
    });
    const listing = await listTree(former, () => false, member.stopping);
    return {
      draft,
      present: Array.from(listing.keys(), (each) => [each, '']),
      async seal() {
        await folder.syncAll();
        await records.store(path, { ...record, isWhole: true });
      },
      end: () => draft.close(),
    };
  }

  /** It can be asked again. */
  activate(location: string, from: string | undefined, parcel: Parcel): Promise<void> {
    const { member } = this;
    return member.receptions.afterThoseOf(location, async () => {
      const { path, record } =
        member.records.all().find((each) => each.record.location === location) ?? {};
      if (record?.kind === 'arrived' || record?.kind === 'left') return;
      if (!path || record?.kind !== 'arriving' || record.from !== from || !record.isWhole)
        throw new DafsError('ENOENT', 'it has no whole copy of the fileset from that server');
      await member.barring(record.fileset, () => this.open(path, record.fileset, location, parcel));
      member.background(this.tidy(path, location));
      member.background(member.adjust());
    });
  }

  /** Frees what a move that has been called off had set aside. */
  async dropGivenUp(): Promise<void> {
    const { member } = this;
    const planned = new Set(member.namespace.all('move').map(({ id }) => id));
    for (const { path, record } of member.records.all()) {
      if (record.kind !== 'arriving' || record.isWhole || planned.has(record.location)) continue;
      await member.receptions.afterThoseOf(record.location, async () => {
        if (member.records.at(path) !== record) return;
        await (await Work.of(Folder.at(member.server.store, path), record.location)).remove();
      });
    }
  }

  resumeAll(): void {
    for (const { path, record } of this.member.records.all())
      if (record.kind === 'arrived') this.member.background(this.tidy(path, record.location));
  }

  /** What somebody has put into an old copy is not ours to remove. */
  private async checkUntouched(folder: Folder, digest: string, stored: string): Promise<void> {
    if (digestBelow(await listTree(folder, () => false, this.member.stopping)) === digest) return;
    const reason = `'${stored}' has been changed since the fileset left it; empty it, or choose another directory`;
    throw new DafsError('ENOTEMPTY', reason);
  }

  private async setAside(folder: Folder, former: Folder): Promise<void> {
    const names = (await folder.names()).filter((name) => name !== WORK);
    // Of an empty one, that of the try before is the better.
    if (names.some((name) => name !== LOST_AND_FOUND)) await former.removeAll();
    await former.make(0o700);
    await folder.makeWritable('');
    for (const name of names) {
      await former.below(name).removeAll();
      // Only a directory must be writable to be moved. If it has to be and is not, the rename fails.
      await folder.makeWritable(name).catch(doNothing);
      await folder.rename(name, former, name);
    }
  }

  private async open(
    path: Place,
    fileset: string,
    location: string,
    parcel: Parcel,
  ): Promise<void> {
    const { server, records } = this.member;
    const folder = Folder.at(server.store, path);
    const { folder: work } = await Work.of(folder, location);
    const draft = new Draft(folder, folder, work);
    const handles: [FileHandle, FileHandle, string][] = [];
    for (const { file, path: each, locks } of parcel.files) {
      const [within, name] = draft.locate(each);
      const found = await concerning(each, () => within.get(name));
      handles.push([file, found.file, within.below(name).place.join('/')]);
      for (const { undo } of locks)
        if (undo !== null && UNDO_NAME.test(undo))
          await shelve(work.below(CARRIED), undo, records.stateAt(path).journal.shelf);
    }
    const { file: root } = await folder.get();
    // Or what is written from now on would pass for stable, if the fileset has been here before.
    const own = server.store.verifierOf(root).toString('latin1');
    const verifiers = parcel.verifiers.filter((each) => each !== own);
    await unpack(server, parcel, {
      fileset,
      root,
      handles: new Map(handles.map(([former, present]) => [former, present])),
      record() {
        records.set(path, { kind: 'arrived', fileset, location, verifiers, handles });
      },
    });
  }

  /** A file that has come without a name needs one until its last open is closed, or it gets another. */
  private async tidy(path: Place, location: string): Promise<void> {
    const { server, records, stopping } = this.member;
    const work = await Work.of(Folder.at(server.store, path), location);
    const carried = work.folder.below(CARRIED);
    const { fileset } = records.at(path) ?? {};
    if (!(await work.folder.find())) return;
    await work.folder.below(FORMER).removeAll();
    for (
      let names = (await carried.names().catch(ignoreGone)) ?? [];
      names.length > 0;
      names = await carried.names()
    ) {
      await sleep(LOOK_MS, 0, { signal: stopping, ref: false });
      if (
        [...server.clients.byKey.values()].some(
          (each) => each.fileset === fileset && each.isAwaited,
        )
      )
        continue;
      for (const name of names) {
        const { file, attributes } = await carried.get(name);
        if (attributes.links !== 1 || !server.files.find(file)?.opens.size)
          await carried.remove(name);
      }
    }
    await work.remove();
  }
}
