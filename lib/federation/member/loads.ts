// How busy the servers of a replica are. They are asked only while clients are being sent to them.
import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

import { type Session } from '../../server/session.js';
import { type Member } from './member.js';

const FRESH_MS = 1000;
/** A figure that is older is waited for, if only so long. */
const USABLE_MS = 10_000;
const WAIT_MS = 200;
const TIMEOUT_MS = 2000;
/** By then a client that was sent somewhere shows in that server's own figure. */
const REFERRAL_MS = 2000;

interface Figure {
  /** Infinity for a server that has not answered. */
  load: number;
  at: number;
  asking: Promise<void> | undefined;
}

export class Loads {
  private readonly figures = new Map<string, Figure>();
  /** By session and fileset, oldest first. */
  private readonly referrals = new Map<string, { server: string; at: number }>();
  private readonly referred = new Map<string, number>();

  constructor(private readonly member: Member) {}

  /** The clients that are bound to a fileset here. */
  get own(): number {
    const { server, layout } = this.member;
    let count = 0;
    for (const { fileset, sessions } of server.clients.byKey.values())
      if (sessions.size > 0 && layout.homeOf(fileset)) count++;
    return count;
  }

  of(server: string): number {
    return (this.figures.get(server)?.load ?? 0) + (this.referred.get(server) ?? 0);
  }

  noteReferral({ id }: Session, fileset: string, server: string): void {
    if (this.referrals.has(id + fileset)) return;
    this.referrals.set(id + fileset, { server, at: performance.now() });
    this.count(server, 1);
  }

  async renew(servers: readonly string[]): Promise<void> {
    const now = performance.now();
    for (const [key, { server, at }] of this.referrals) {
      if (now - at < REFERRAL_MS) break;
      this.referrals.delete(key);
      this.count(server, -1);
    }
    const awaited = servers.flatMap((server) => {
      const figure = this.figures.get(server) ?? { load: 0, at: -Infinity, asking: undefined };
      this.figures.set(server, figure);
      if (now - figure.at >= FRESH_MS)
        figure.asking ??= this.ask(server, figure).finally(() => (figure.asking = undefined));
      return now - figure.at >= USABLE_MS ? (figure.asking ?? []) : [];
    });
    if (awaited.length > 0)
      await Promise.race([Promise.all(awaited), sleep(WAIT_MS, 0, { ref: false })]);
  }

  private count(server: string, change: number): void {
    this.referred.set(server, (this.referred.get(server) ?? 0) + change);
  }

  private async ask(server: string, figure: Figure): Promise<void> {
    const { peers, url } = this.member;
    // The load only ranks the locations. A server that does not answer is ranked last.
    figure.load =
      server === url
        ? this.own
        : await peers.ask(server, 'load', {}, TIMEOUT_MS).catch(() => Infinity);
    figure.at = performance.now();
  }
}
