// Moves a fileset to another server. The record that it has left is the one point of no return:
// before that the new location serves nobody, and after it this one never does.
import { setTimeout as sleep } from 'node:timers/promises';

import { toText } from '../../base/byte-string.js';
import { DafsError, printable } from '../../base/errors.js';
import { type FileHandle } from '../../protocol/types.js';
import { shownNameOf } from '../../server/clients/known-client.js';
import { Packing, type Paths } from '../../server/handover/packing.js';
import { type Undo } from '../../server/locks/undo.js';
import { writeBytes } from '../../storage/file-bytes.js';
import { CARRIED_PREFIX } from '../copy/draft.js';
import { concerning } from '../copy/failures.js';
import { digestBelow, idOf, type Listed, listedOf, type Listing } from '../copy/listing.js';
import { Mirror } from '../copy/mirror.js';
import { Original } from '../copy/original.js';
import { Work } from '../copy/work.js';
import { type Job, totalsOf } from '../member/jobs.js';
import { type Home } from '../member/layout.js';
import { type Member } from '../member/member.js';
import { type Move } from '../namespace/items.js';
import { storedPath } from '../namespace/paths.js';
import { type CopyOutcome } from '../peers/messages.js';
import { frameOf } from './undo-frames.js';

const MAX_PASSES = 4;
/** Another pass while writers go on would shorten the last by little. */
const SHORT_PASS_MS = 500;
const MAX_TRIES = 3;
/** With no more in the record, a client that is this far behind only hears that its writes may be lost. */
const FORMER_VERIFIERS = 7;

function pathsOf(listing: Listing): Paths {
  return new Map(Array.from(listing.values(), ({ file, path }) => [file, path]));
}

export class Departure {
  private readonly original: Original;
  private packing!: Packing;
  private mirror!: Mirror;

  constructor(
    private readonly member: Member,
    private readonly home: Home,
    private readonly move: Move,
    private readonly job: Job,
  ) {
    this.original = new Original(member, home);
  }

  /** Settles when it has left, and the new server may not yet know. */
  async run(): Promise<CopyOutcome> {
    const { member, home, move, job, original } = this;
    this.checkNothingWithin();
    this.packing = new Packing(
      member.server,
      home.fileset,
      (await concerning('', () => original.folder.get())).file,
    );
    const first = await original.listLive();
    this.checkOpens(pathsOf(first));
    const wish = {
      fileset: home.fileset,
      location: move.id,
      revision: member.namespace.head.revision,
      digest: '',
    };
    this.mirror = job.adopt(
      await Mirror.begin(member.peers, move.server, wish, first, job.progress),
    );
    await this.copyAhead(first);
    const work = await Work.of(original.folder, home.location);
    try {
      for (let tries = 1; tries <= MAX_TRIES; tries++) {
        // What they have yet to reclaim is known only to them.
        while (this.packing.clients.some(({ isAwaited }) => isAwaited))
          await sleep(50, 0, { signal: member.stopping });
        job.progress.phase = 'holding';
        const listing = await original.holding(true, () => this.handOver(work));
        if (listing)
          return {
            ...totalsOf(listing),
            wireBytes: job.wireBytes,
            heldMs: Math.ceil(original.heldMs),
            snapshot: 'none',
          };
      }
    } finally {
      await work.remove().catch(member.server.onFault);
    }
    throw new DafsError(
      'EBUSY',
      'its files keep changing although clients are held back; stop the program on its host that writes to them',
    );
  }

  private checkNothingWithin(): void {
    const { layout, namespace } = this.member;
    for (const inner of layout.homesBelow(this.home.path)) {
      const name = namespace.fileset(inner.fileset)?.name;
      const place = storedPath(inner.path.slice(this.home.path.length));
      if (name === undefined) continue;
      if (inner.state !== 'left')
        throw new DafsError(
          'EBUSY',
          `the fileset '${name}' lies within it, at '${place}'; move that first`,
        );
      if (layout.spotAt(inner.path)?.junction === undefined)
        throw new DafsError(
          'EBUSY',
          `'${place}' within it leads to the fileset '${name}' only on this server; attach that there first`,
        );
    }
  }

  private checkOpens(paths: Paths): void {
    const open = this.packing.strayOpen(paths);
    if (!open) return;
    const [path, client] = [paths.get(open.state.file) ?? '', shownNameOf(open.client.key)].map(
      (each) => printable(toText(each)),
    );
    throw new DafsError(
      'EBUSY',
      `the client '${client ?? ''}' has had '${path ?? ''}' open since before it was in the fileset; let it open that anew`,
    );
  }

  private async copyAhead(first: Listing): Promise<void> {
    const { member, mirror, original, job } = this;
    job.progress.phase = 'copying';
    for (let pass = 1, listing = first; ; pass++, listing = await original.listLive()) {
      const startMs = Date.now();
      await mirror.pass(listing, original.live, member.stopping);
      await mirror.peer.call('flush', { copy: mirror.copy });
      if (pass === MAX_PASSES || Date.now() - startMs < SHORT_PASS_MS) return;
    }
  }

  /** While all is held back. Undefined if something has changed all the same. */
  private async handOver(work: Work): Promise<Listing | undefined> {
    const { member, mirror, original, packing, home } = this;
    await work.folder.removeAll();
    if (member.server.locks.active.size > 0) await work.make();
    const tree = await original.listHeld();
    const listing: Listing = new Map([...(await this.listNameless(pathsOf(tree))), ...tree]);
    const paths = pathsOf(listing);
    this.checkNothingWithin();
    this.checkOpens(paths);
    await original.settle(listing);
    const logs = packing.undoLogs(paths);
    const spooled = await Promise.all(logs.map((undo) => this.spool(work, undo)));
    const whole: Listing = new Map([
      ...spooled.map((each) => [each.path, each] as const),
      ...listing,
    ]);
    await mirror.pass(whole, original.live, member.stopping);
    await mirror.peer.call('seal', { copy: mirror.copy, atMs: Date.now() });
    const again = await original.listHeld();
    const isSame =
      again.size === tree.size &&
      [...again.values()].every(({ path, stamp }) => tree.get(path)?.stamp === stamp);
    if (!isSame || mirror.lacking(whole).length > 0) return undefined;

    const locked = [...member.server.locks.active].flatMap(
      ({ file }) => listing.get(paths.get(file) ?? '\0') ?? [],
    );
    return member.barring(home.fileset, async () => {
      await packing.cutOff();
      await original.folder.get(); // listing a large tree has made the root's handle expire
      // The lease of a client may have run out, and its writes have been rolled back.
      for (const listed of logs.length > 0 ? locked : [])
        if ((await original.live.stampOf(listed)) !== listed.stamp) return undefined;
      const isAwaited = packing.clients.some((client) => client.isAwaited);
      if (
        isAwaited ||
        packing.undoLogs(paths).length !== logs.length ||
        packing.openFiles.some((file) => !paths.has(file))
      )
        return undefined;
      await this.leave(paths, tree);
      return tree;
    });
  }

  private async leave(paths: Paths, tree: Listing): Promise<void> {
    const { member, home, move, packing } = this;
    const { fileset, location, path, record } = home;
    const current = member.namespace.fileset(fileset);
    member.stopping.throwIfAborted();
    if (!current || member.namespace.moveOf(current)?.id !== move.id)
      throw new DafsError('ECANCELED', 'the cell no longer has this move');
    this.checkOpens(paths);
    const parcel = packing.pack(
      paths,
      record?.kind === 'arrived' ? record.verifiers.slice(0, FORMER_VERIFIERS) : [],
    );
    const to = { id: move.id, server: move.server, path: move.path };
    const remains = { inode: idOf((tree.get('') as Listed).file), digest: digestBelow(tree) };
    member.records.set(path, {
      kind: 'left',
      fileset,
      location,
      ...remains,
      atMs: Date.now(),
      to,
      parcel,
    });
    await member.records.stateAt(path).journal.insist();
    member.background(packing.discard(parcel));
  }

  private async listNameless(named: Paths): Promise<[string, Listed][]> {
    const { store } = this.member.server;
    const describe = async (file: FileHandle): Promise<[string, Listed]> => {
      const path = CARRIED_PREFIX + idOf(file);
      return [path, listedOf(path, file, (await store.lookUp(file, [])).attributes)];
    };
    return Promise.all(this.packing.openFiles.filter((file) => !named.has(file)).map(describe));
  }

  /** Makes a file of an undo log, so that it can be sent like any other. */
  private async spool({ folder }: Work, undo: Undo): Promise<Listed> {
    const file = await folder.open(undo.name, { write: true, create: true, exclusive: true });
    let position = 0;
    const add = async (record: Buffer): Promise<void> => {
      const frame = frameOf(record);
      await writeBytes(file, position, frame);
      position += frame.length;
    };
    await undo.read(add).finally(() => file.close());
    const found = await folder.get(undo.name);
    return listedOf(CARRIED_PREFIX + undo.name, found.file, found.attributes);
  }
}
