import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

import { type Account, MAX_GROUPS } from '../auth/account.js';
import { doNothing } from '../base/abort.js';
import { DafsError, hasCode } from '../base/errors.js';
import { RecentMap } from '../base/recent-map.js';
import { Atlas } from '../client/cell/atlas.js';
import { type Family } from '../client/cell/family.js';
import { linkTo } from '../client/connect.js';
import { type Link } from '../client/link.js';
import { type ConnectOptions } from '../client/options.js';
import { realWorld } from '../client/world.js';
import { groupsOf } from './processes.js';
import { type FuseArguments } from './records.js';
import { SideTraffic } from './traffic.js';

const OWN = '';
const IDLE_MS = 30_000;
const GROUPS_KEPT_MS = 1000;
const REDIAL_MS = 250;
/** A client whose requests are slow hears from a live server every two seconds. */
const SILENCE_MS = 2500;
const PASSING = ['ECONNREFUSED', 'ECONNRESET', 'ETIMEDOUT', 'EHOSTUNREACH', 'ENETUNREACH'];

interface Caller {
  link: Link | undefined;
  dialling: Promise<Link> | undefined;
  usedAt: number;
  /** How many replies there had been when that was last seen to change, and when that was. */
  heard: { replies: number; at: number };
}

export interface CallerSettings {
  url: string;
  connect: ConnectOptions & { clientId: string; timeoutMs: number };
  /** Whether each user of the mount is that user to the server too. */
  actsAsCallers: boolean;
}

/** The mount's clients: its own, and one for each account that is using it. */
export class Callers {
  readonly traffic = new SideTraffic();
  /** A client is about to reconnect, or has ended. */
  onLoss: (link: Link, error: DafsError) => void = doNothing;
  onReturn: () => void = doNothing;
  onFollowed: Family['onFollowed'] = doNothing;
  /** They share it, since they share handles. */
  readonly atlas = new Atlas();
  private readonly byKey = new Map<string, Caller>();
  private readonly groups = new RecentMap<string, { all: number[]; at: number }>(1024);
  private readonly timer = setInterval(this.closeIdle.bind(this), IDLE_MS).unref();
  private readonly closing = new AbortController();
  private dialled = 0;

  constructor(private readonly settings: CallerSettings) {}

  /** Does not wait for a server that is not there. */
  async start(): Promise<Link> {
    return (this.callerOf(OWN).link = await this.dial(undefined));
  }

  own(): Link | Promise<Link> {
    return this.linkFor(OWN, undefined);
  }

  linkOf({ user: uid, group: gid, pid }: FuseArguments): Link | Promise<Link> {
    if (!this.settings.actsAsCallers) return this.own();
    const groups = uid === 0 ? [] : this.groupsOf(pid, `${pid} ${uid} ${gid}`);
    return this.linkFor(`${uid} ${gid} ${groups.join()}`, { uid, gid, groups });
  }

  /** Whether the server's checks of permissions are enough for this caller, without the kernel's. */
  isCheckedByServer({ user }: FuseArguments): boolean {
    return this.settings.actsAsCallers || user === 0 || user === process.getuid?.();
  }

  /** Whether something waits for a server that has gone or is silent. Ask often: it learns by looking. */
  isAway(): boolean {
    const now = performance.now();
    const away = [...this.byKey.values()].filter((caller) => {
      const family = caller.link?.family;
      const waiting = (family?.all ?? [])
        .map(({ session }) => session)
        .filter(({ pendingCalls }) => pendingCalls > 0);
      const replies = waiting.reduce((sum, { repliesHeard }) => sum + repliesHeard, 0);
      const isWaiting =
        caller.dialling !== undefined || family?.isDialling === true || waiting.length > 0;
      if (!isWaiting || replies !== caller.heard.replies || caller.heard.at === Infinity)
        caller.heard = { replies, at: isWaiting ? now : Infinity };
      return waiting.some(({ loss }) => loss) || now - caller.heard.at > SILENCE_MS;
    });
    return away.length > 0;
  }

  async close(): Promise<void> {
    await Promise.all(this.links().map((link) => this.disconnect(link)));
    this.hangUp();
  }

  /** Fails all that waits, and all that is asked from now on. */
  hangUp(): void {
    clearInterval(this.timer);
    this.closing.abort();
    for (const { session } of this.links()) session.end(endOfMount());
  }

  private links(): Link[] {
    return [...this.byKey.values()].flatMap(({ link }) => link ?? []);
  }

  private groupsOf(pid: number, key: string): number[] {
    const now = performance.now();
    const known = this.groups.get(key);
    if (known && now - known.at < GROUPS_KEPT_MS) return known.all;
    const all = groupsOf(pid).slice(0, MAX_GROUPS);
    this.groups.set(key, { all, at: now });
    return all;
  }

  private callerOf(key: string): Caller {
    const caller = this.byKey.get(key) ?? {
      link: undefined,
      dialling: undefined,
      usedAt: 0,
      heard: { replies: 0, at: Infinity },
    };
    this.byKey.set(key, caller);
    caller.usedAt = performance.now();
    return caller;
  }

  private linkFor(key: string, account: Account | undefined): Link | Promise<Link> {
    const caller = this.callerOf(key);
    if (caller.link && !caller.link.session.failure) return caller.link;
    return (caller.dialling ??= this.dialPatiently(account)
      .then((link) => (caller.link = link))
      .finally(() => (caller.dialling = undefined)));
  }

  private async dialPatiently(account: Account | undefined): Promise<Link> {
    const deadline = performance.now() + this.settings.connect.timeoutMs;
    for (;;) {
      try {
        return await this.dial(account);
      } catch (error) {
        if (this.closing.signal.aborted) throw endOfMount();
        if (!hasCode(error, ...PASSING) || performance.now() > deadline) throw error;
        await sleep(REDIAL_MS);
      }
    }
  }

  private async dial(actAs: Account | undefined): Promise<Link> {
    const { url, connect } = this.settings;
    const { clientId, fenceId = clientId, auth } = connect;
    const options = {
      ...connect,
      clientId: this.dialled++ === 0 ? clientId : `${clientId}/${this.dialled}`,
      fenceId,
      auth: { ...auth, actAs },
      signal: this.closing.signal,
    };
    const link = await linkTo(url, options, realWorld, this.atlas);
    const { family } = link;
    family.onDisconnect = (lost, error) => {
      if (!lost.closing && !this.closing.signal.aborted) this.onLoss(lost, error);
    };
    family.onReconnect = () => {
      this.onReturn();
    };
    family.onFollowed = (...news) => {
      this.onFollowed(...news);
    };
    return link;
  }

  private closeIdle(): void {
    for (const [key, { link, dialling, usedAt }] of this.byKey) {
      const isBusy =
        link && (link.family.isDialling || link.family.all.some((each) => each.isBusy));
      if (key === OWN || dialling || isBusy || performance.now() - usedAt < IDLE_MS) continue;
      this.byKey.delete(key);
      if (link) void this.disconnect(link);
    }
  }

  private async disconnect({ family }: Link): Promise<void> {
    family.closing = true;
    await Promise.all(family.all.map((link) => this.traffic.settle(link)));
    await family.disconnect(endOfMount());
  }
}

function endOfMount(): DafsError {
  return new DafsError('ENOTCONN', 'the mount has ended');
}
