import { Refusal, Status } from '../../protocol/status.js';
import { type Connection } from '../../transport/connection.js';
import { sourceOf } from '../../transport/peer.js';
import { ANONYMOUS_ID } from '../auth/principal.js';
import { type KnownClient } from '../clients/known-client.js';
import { type Session } from '../session.js';
import { type Log } from '../watch/log.js';
import { type Demand, DescriptorPool, descriptorsOf, TLS_DESCRIPTORS } from './descriptors.js';
import { type Limits } from './limits.js';
import { clientFields, userNameOf } from './refusals.js';

export type Holding = 'opens' | 'locks';

/** Why a client needs one more. Refusing a reclaim, or a release that splits a range, costs it locks. */
export type Purpose = 'new' | 'reclaim' | 'split';

const STATUS = { opens: Status.OPEN_LIMIT, locks: Status.LOCK_LIMIT };
const PER_USER = { opens: 'opensPerUser', locks: 'locksPerUser' } as const;
const NOUNS = { opens: 'open files', locks: 'locks' };
/** Reclaims in flight count twice for a moment, and must not fail for a client that was at its limit. */
const RECLAIM_SLACK = 128;

/** What one user has. `connections` and `opens` are descriptors. */
interface Usage {
  sessions: number;
  connections: number;
  opens: number;
  locks: number;
}

const NO_USAGE: Readonly<Usage> = { sessions: 0, connections: 0, opens: 0, locks: 0 };
const ONE = { opens: { ...NO_USAGE, opens: 1 }, locks: { ...NO_USAGE, locks: 1 } };

/** Anonymous callers count as one user for each host, so that one host cannot shut out the others. */
function userOf(principal: string, session: Session | undefined): string {
  return principal === ANONYMOUS_ID && session
    ? `${principal} at ${sourceOf(session.peer)}`
    : principal;
}

/** What each client and each user has of the server. The checks log the limit, and throw a Refusal. */
export class Quotas {
  readonly descriptors: DescriptorPool;
  private sessions = 0;
  /** A user who has nothing is not here. */
  private readonly byUser = new Map<string, Usage>();
  /** The user to whom each client is charged, and the descriptors of the client's connections. */
  private readonly accounts = new WeakMap<KnownClient, { user: string; connections: number }>();

  constructor(
    private readonly limits: Limits,
    private readonly log: Log,
    exportCount: number,
  ) {
    this.descriptors = new DescriptorPool(limits.descriptors, exportCount);
  }

  hasRoomForSession(principal: string, session: Session): boolean {
    return this.limitOnSession(userOf(principal, session), session) === undefined;
  }

  checkSession(principal: string, session: Session): void {
    const user = userOf(principal, session);
    const limit = this.limitOnSession(user, session);
    if (limit === undefined) return;
    const name = userNameOf(user);
    const message = `${name} has ${this.usageOf(user).sessions} of the server's ${this.sessions} sessions, and is refused another`;
    this.log.limitReached(limit, message, { user: name });
    throw new Refusal(Status.SESSION_LIMIT);
  }

  /** For a further connection of a session, such as its back-control channel. */
  checkChannel(client: KnownClient, connection: Connection): void {
    this.checkDescriptors(client, 'use', descriptorsOf(connection), Status.SESSION_LIMIT);
  }

  /** Call it whenever the client's sessions or their connections have changed. */
  setSessions(client: KnownClient, count: number): void {
    const account = this.accountOf(client);
    const sessions = [...client.sessions];
    const [first] = sessions;
    const { usage } = client;
    this.add(account.user, { ...usage, connections: account.connections }, -1);
    // The host of an anonymous client of the last run is known only once it is back.
    if (account.user === ANONYMOUS_ID) account.user = userOf(client.principal, first);
    usage.sessions = count;
    // A client that has lost its connection keeps the descriptors for its next.
    account.connections = first
      ? sessions.reduce((sum, { descriptors }) => sum + descriptors, 0)
      : count && Math.max(Math.min(account.connections, TLS_DESCRIPTORS), 1);
    this.add(account.user, { ...usage, connections: account.connections }, 1);
  }

  /** Whether it may have one more. */
  check(client: KnownClient, what: Holding, purpose: Purpose = 'new'): void {
    const { limits, log } = this;
    const { user } = this.accountOf(client);
    const slack = purpose === 'reclaim' ? RECLAIM_SLACK : 0;
    const own = client.usage[what] + (what === 'locks' ? client.waits : 0);
    if (own >= limits[what] + slack) {
      const fields = clientFields(client);
      const message = `'${fields.clientId}' of ${fields.user} has ${own} ${NOUNS[what]}, and is refused more`;
      log.limitReached(what, message, fields);
      throw new Refusal(STATUS[what]);
    }
    // The user's other clients may have taken all the room, which must not cost this one its locks.
    const keepsLocks = purpose === 'split' || (purpose === 'reclaim' && client.isAwaited);
    const total = this.usageOf(user)[what];
    if (total >= limits[PER_USER[what]] * (keepsLocks ? 2 : 1) + slack) {
      const name = userNameOf(user);
      const message = `${name} has ${total} ${NOUNS[what]}, and is refused more`;
      log.limitReached(PER_USER[what], message, { user: name });
      throw new Refusal(STATUS[what]);
    }
    if (what === 'opens')
      this.checkDescriptors(client, keepsLocks ? 'reclaim' : 'use', 1, Status.OPEN_LIMIT);
  }

  charge(client: KnownClient, what: Holding, more: number): void {
    client.usage[what] += more;
    this.add(this.accountOf(client).user, ONE[what], more);
  }

  /** Counts a descriptor for as long as `work` takes, so that requests in flight cannot overdraw. */
  async opening<T>(client: KnownClient, isReclaim: boolean, work: () => Promise<T>): Promise<T> {
    this.check(client, 'opens', isReclaim ? 'reclaim' : 'new');
    this.charge(client, 'opens', 1);
    try {
      this.descriptors.onUse?.();
      return await work();
    } finally {
      this.charge(client, 'opens', -1);
    }
  }

  private limitOnSession(user: string, { connection }: Session): keyof Limits | undefined {
    const { descriptors, limits } = this;
    const { sessions, connections, opens } = this.usageOf(user);
    if (sessions >= limits.sessionsPerUser) return 'sessionsPerUser';
    if (this.sessions >= limits.sessions) return 'sessions';
    const count = descriptorsOf(connection);
    const heldByUser = connections + opens;
    const hasRoom =
      connections + count <= descriptors.maxConnectionsPerUser &&
      descriptors.allows({ purpose: 'session', count, heldByClient: 0, heldByUser });
    return hasRoom ? undefined : 'descriptors';
  }

  private checkDescriptors(
    client: KnownClient,
    purpose: Demand['purpose'],
    count: number,
    status: number,
  ): void {
    const account = this.accountOf(client);
    const { connections, opens } = this.usageOf(account.user);
    const heldByClient = account.connections + client.usage.opens;
    const heldByUser = connections + opens;
    if (this.descriptors.allows({ purpose, count, heldByClient, heldByUser })) return;
    const user = userNameOf(account.user);
    const message = `clients hold ${this.descriptors.used} file descriptors, and ${user}, who holds ${heldByUser} of them, is refused more`;
    this.log.limitReached('descriptors', message, { user });
    throw new Refusal(status);
  }

  private accountOf(client: KnownClient): { user: string; connections: number } {
    let account = this.accounts.get(client);
    if (!account) this.accounts.set(client, (account = { user: client.principal, connections: 0 }));
    return account;
  }

  private usageOf(user: string): Readonly<Usage> {
    return this.byUser.get(user) ?? NO_USAGE;
  }

  private add(user: string, { sessions, connections, opens, locks }: Usage, factor: number): void {
    let usage = this.byUser.get(user);
    if (!usage) this.byUser.set(user, (usage = { ...NO_USAGE }));
    usage.sessions += factor * sessions;
    usage.connections += factor * connections;
    usage.opens += factor * opens;
    usage.locks += factor * locks;
    this.sessions += factor * sessions;
    this.descriptors.used += factor * (connections + opens);
    if (usage.sessions + usage.connections + usage.opens + usage.locks === 0)
      this.byUser.delete(user);
  }
}
