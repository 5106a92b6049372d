// A fileset that is being copied from: its listings, and holding back its writers.
import { randomUUID } from 'node:crypto';
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

import { type Session } from '../../server/session.js';
import { type Home } from '../member/layout.js';
import { type Member } from '../member/member.js';
import { Folder } from './folder.js';
import { type Listed, type Listing, listTree } from './listing.js';
import { LiveSource } from './sources.js';

/** File times are taken from a clock that ticks, on most file systems at least this often. */
const TICK_MS = 20;
const COARSE_TICK_MS = 1020;
/** A write changes the time as it begins, and may go on for so long. */
const WRITE_MS = 10_000;

function changedMs({ changed }: Listed): number {
  return changed ? Number(changed.seconds) * 1000 + changed.nanoseconds / 1e6 : 0;
}

function tickOf({ changed }: Listed): number {
  return changed?.nanoseconds === 0 ? COARSE_TICK_MS : TICK_MS;
}

export class Original {
  readonly folder: Folder;
  readonly live: LiveSource;
  /** For how long writers have been held back. */
  heldMs = 0;

  constructor(
    private readonly member: Member,
    readonly home: Home,
  ) {
    this.folder = Folder.at(member.server.store, home.path);
    this.live = new LiveSource(this.folder);
  }

  /** While writers go on. A file that could yet change without its time doing so gets a stamp that never recurs. */
  async listLive(): Promise<Listing> {
    const { files } = this.member.server;
    const startMs = Date.now();
    const listing = await this.listHeld();
    const doubt = `:${randomUUID()}`;
    for (const listed of listing.values()) {
      const isWritten = [...(files.find(listed.file)?.opens ?? [])].some(({ writer }) => writer);
      const marginMs = isWritten ? WRITE_MS : tickOf(listed);
      if (changedMs(listed) > startMs - marginMs && changedMs(listed) < Date.now() + COARSE_TICK_MS)
        listed.stamp += doubt;
    }
    return listing;
  }

  /** Other filesets within this one are left out. */
  listHeld(): Promise<Listing> {
    const { member, home } = this;
    const inner = new Set(
      member.layout.homesBelow(home.path).map(({ path }) => path.slice(home.path.length).join('/')),
    );
    return listTree(this.folder, (path) => inner.has(path), member.stopping);
  }

  /** Call before writers go on, so that whatever they change gets another stamp. */
  async settle(listing: Listing): Promise<void> {
    let untilMs = 0;
    for (const listed of listing.values())
      untilMs = Math.max(untilMs, changedMs(listed) + tickOf(listed));
    const waitMs = untilMs - Date.now();
    if (waitMs > 0) await sleep(Math.min(waitMs, COARSE_TICK_MS));
  }

  async holding<T>(isTotal: boolean, work: () => Promise<T>): Promise<T> {
    const {
      member,
      home: { fileset },
    } = this;
    const hasSession = ({ client }: Session): boolean | undefined => {
      if (client.fileset !== undefined) return client.fileset === fileset;
      // The paths of one that is never sent on can lead anywhere.
      return client.followsJunctions ? undefined : true;
    };
    const start = performance.now();
    try {
      return await member.server.holds.during(
        { isTotal, hasSession, hasFile: (file) => member.filesetAt(file) === fileset },
        work,
      );
    } finally {
      this.heldMs += performance.now() - start;
    }
  }
}
