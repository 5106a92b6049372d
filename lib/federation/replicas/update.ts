// Brings all of a replica's locations to one moment of its source. Most is sent while writers go on.
// They are held back only while what has changed since is cloned or copied on this server.
import { randomUUID } from 'node:crypto';

import { DafsError } from '../../base/errors.js';
import { failureOf } from '../copy/failures.js';
import { digestOf, isDirectory, type Listed, type Listing, stampsOf } from '../copy/listing.js';
import { Mirror } from '../copy/mirror.js';
import { Original } from '../copy/original.js';
import { Snapshot } from '../copy/sources.js';
import { Work } from '../copy/work.js';
import { type Job, totalsOf } from '../member/jobs.js';
import { type Home } from '../member/layout.js';
import { type Member } from '../member/member.js';
import { type Fileset } from '../namespace/items.js';
import { type CopyOutcome, type Failure } from '../peers/messages.js';

const MAX_TRIES = 3;

export class Update {
  private readonly original: Original;
  /** Those that have not failed. One that fails does not keep the others back. */
  private mirrors: Mirror[] = [];
  private readonly failures: Failure[] = [];

  constructor(
    private readonly member: Member,
    private readonly replica: Fileset,
    source: Home,
    private readonly job: Job,
  ) {
    this.original = new Original(member, source);
  }

  async run(): Promise<CopyOutcome> {
    const { member, original, job, failures } = this;
    const atMs = Date.now();
    let listing = await original.listLive();
    let method: CopyOutcome['snapshot'] = 'none';
    await this.begin(listing);
    if (this.mirrors.every(({ isCurrent }) => isCurrent)) {
      await this.each(({ peer, copy }) => peer.call('confirm', { copy, atMs }));
    } else {
      job.progress.phase = 'copying';
      await this.each((mirror) => mirror.pass(listing, original.live, member.stopping));
      ({ listing, method } = await this.finish());
    }
    const [first] = failures;
    if (!first)
      return {
        ...totalsOf(listing),
        wireBytes: job.wireBytes,
        heldMs: Math.ceil(original.heldMs),
        snapshot: method,
      };
    const others = this.mirrors.length > 0 ? '; the other locations are up to date' : '';
    throw new DafsError(first.code, failures.map(({ reason }) => reason).join('; ') + others);
  }

  private async begin(listing: Listing): Promise<void> {
    const {
      member: { namespace, peers, server },
      replica,
      job,
    } = this;
    const wish = {
      fileset: replica.id,
      revision: namespace.head.revision,
      digest: digestOf(stampsOf(listing)),
    };
    await Promise.all(
      namespace.locationsOf(replica).map(async ({ id, server: url }) => {
        try {
          this.mirrors.push(
            job.adopt(
              await Mirror.begin(peers, url, { ...wish, location: id }, listing, job.progress),
            ),
          );
        } catch (error) {
          this.failures.push(failureOf(error, server.onFault));
        }
      }),
    );
  }

  private async each(work: (mirror: Mirror) => Promise<unknown>): Promise<void> {
    const { member } = this;
    await Promise.all(
      this.mirrors.map(async (mirror) => {
        try {
          await work(mirror);
        } catch (error) {
          member.stopping.throwIfAborted();
          this.failures.push(failureOf(error, member.server.onFault));
          this.mirrors = this.mirrors.filter((other) => other !== mirror);
        }
      }),
    );
  }

  private async finish(): Promise<{ listing: Listing; method: CopyOutcome['snapshot'] }> {
    const { member, original, job } = this;
    if (this.mirrors.length === 0) return { listing: new Map(), method: 'none' };
    const work = await Work.of(original.folder, original.home.location);
    try {
      job.progress.phase = 'holding';
      const { listing, snapshot, atMs } = await original.holding(false, () => this.capture(work));
      job.progress.phase = 'copying';
      await this.each((mirror) => mirror.pass(listing, snapshot, member.stopping));
      job.progress.phase = 'finishing';
      await this.each(({ peer, copy }) => peer.call('seal', { copy, atMs }));
      await this.each(({ peer, copy }) => peer.call('publish', { copy }));
      return { listing, method: snapshot.method };
    } finally {
      await work.remove();
    }
  }

  /** Only a program that goes round the server can change anything meanwhile. */
  private async capture(
    work: Work,
  ): Promise<{ listing: Listing; snapshot: Snapshot; atMs: number }> {
    const { original } = this;
    for (let tries = 1; ; tries++) {
      await work.folder.removeAll();
      const atMs = Date.now();
      const listing = await original.listHeld();
      const lacking = [...new Set(this.mirrors.flatMap((mirror) => mirror.lacking(listing)))];
      const snapshot = new Snapshot(original.live, work);
      await original.settle(listing);
      await snapshot.take(lacking);
      const altered = await this.alteredAmong(lacking);
      if (altered.length === 0) return { listing, snapshot, atMs };
      if (tries < MAX_TRIES) continue;
      for (const listed of altered) {
        if (!(await snapshot.detailsOf(listed)) && (await original.folder.find(listed.path)))
          throw new DafsError(
            'EBUSY',
            "a program on the source's host keeps replacing files; let it write through the server",
          );
      }
      // What was copied of them is of no one moment, and must not pass for a version that another has.
      const files = new Set(altered.map(({ file }) => file));
      const doubt = `:${randomUUID()}`;
      for (const listed of listing.values()) if (files.has(listed.file)) listed.stamp += doubt;
      this.member.warn(
        `'${this.replica.name}' is not of one moment: a program on this host has been writing to its source`,
      );
      return { listing, snapshot, atMs };
    }
  }

  private async alteredAmong(all: readonly Listed[]): Promise<Listed[]> {
    const altered: Listed[] = [];
    for (const listed of all.filter((each) => !isDirectory(each)))
      if ((await this.original.live.stampOf(listed)) !== listed.stamp) altered.push(listed);
    return altered;
  }
}
