import { refuseUnless, Status } from '../../protocol/status.js';
import { type KnownClient } from '../clients/known-client.js';
import { type Limits } from './limits.js';

export type Holding = 'opens' | 'locks';

const STATUS = { opens: Status.OPEN_LIMIT, locks: Status.LOCK_LIMIT };
const PER_USER = { opens: 'opensPerUser', locks: 'locksPerUser' } as const;
/** Reclaims in flight count twice for a moment, and must not fail for a client that was at its limit. */
const RECLAIM_SLACK = 128;

/** By principal. One that has none takes no room. */
class Counts {
  private readonly byUser = new Map<string, number>();

  of(user: string): number {
    return this.byUser.get(user) ?? 0;
  }

  add(user: string, more: number): void {
    const sum = this.of(user) + more;
    if (sum === 0) this.byUser.delete(user);
    else this.byUser.set(user, sum);
  }
}

/** What each client and each user has of the server. The checks throw a Refusal. */
export class Quotas {
  private sessions = 0;
  private readonly counts = { sessions: new Counts(), opens: new Counts(), locks: new Counts() };

  constructor(private readonly limits: Limits) {}

  hasRoomForSession(user: string): boolean {
    const { sessions, sessionsPerUser } = this.limits;
    return this.sessions < sessions && this.counts.sessions.of(user) < sessionsPerUser;
  }

  setSessions(client: KnownClient, count: number): void {
    const more = count - client.usage.sessions;
    client.usage.sessions = count;
    this.sessions += more;
    this.counts.sessions.add(client.principal, more);
  }

  /** Whether it may have one more. */
  check(client: KnownClient, what: Holding, isReclaim = false): void {
    const slack = isReclaim ? RECLAIM_SLACK : 0;
    refuseUnless(
      client.usage[what] + (what === 'locks' ? client.waits : 0) < this.limits[what] + slack &&
        this.counts[what].of(client.principal) < this.limits[PER_USER[what]] + slack,
      STATUS[what],
    );
  }

  charge(client: KnownClient, what: Holding, more: number): void {
    client.usage[what] += more;
    this.counts[what].add(client.principal, more);
  }

  /** Counts a descriptor for as long as `work` takes, so that requests in flight cannot overdraw. */
  async opening<T>(client: KnownClient, isReclaim: boolean, work: () => Promise<T>): Promise<T> {
    this.check(client, 'opens', isReclaim);
    this.charge(client, 'opens', 1);
    try {
      return await work();
    } finally {
      this.charge(client, 'opens', -1);
    }
  }
}
