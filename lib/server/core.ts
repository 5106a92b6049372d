import { type ByteString } from '../base/byte-string.js';
import { type Clock } from '../base/clock.js';
import { Gates } from '../base/gate.js';
import { CreditBudget, type CreditPolicy } from '../protocol/credit-budget.js';
import { type Namespace } from '../storage/namespace.js';
import { type Connection } from '../transport/connection.js';
import { type Peer } from '../transport/peer.js';
import { type Admission } from './auth/admission.js';
import { type ExportRules } from './auth/rights.js';
import { type Cell, type JoinCell } from './cell.js';
import { Claims } from './clients/claims.js';
import { Clients } from './clients/clients.js';
import { Grace } from './clients/grace.js';
import { type Counters, type ServerContext } from './context.js';
import { Fences } from './fences.js';
import { FileStates } from './files/file-states.js';
import { closeOpen } from './files/shares.js';
import { ShutdownSync } from './files/shutdown-sync.js';
import { checkNeedsNoCell } from './handover/leftovers.js';
import { Holds } from './holds.js';
import { Handshakes } from './limits/handshakes.js';
import { type Limits } from './limits/limits.js';
import { Quotas } from './limits/quotas.js';
import { Locks } from './locks/locks.js';
import { ResponseCache } from './once/responses.js';
import { settleIntents } from './once/settle.js';
import { Lender } from './references/lender.js';
import { Session } from './session.js';
import { type Invitation } from './sides.js';
import { type ServerState } from './state/server-state.js';
import { Upgrades } from './upgrades.js';
import { Log } from './watch/log.js';
import { Meter } from './watch/meter.js';

/** How long `stop()` waits for requests in progress before it cuts their connections. */
const DRAIN_MS = 2000;

export type CoreParts = Pick<
  ServerContext,
  'store' | 'rules' | 'limits' | 'state' | 'clock' | 'leaseMs' | 'admission' | 'onFault'
> &
  Partial<Pick<ServerContext, 'log' | 'monitors'>> & { credits: CreditPolicy };

/** A server but for its listeners. It knows the disk, the network and time only through its parts. */
export class Core implements ServerContext {
  readonly store: Namespace;
  readonly rules: ReadonlyMap<ByteString, ExportRules>;
  readonly limits: Limits;
  readonly handshakes: Handshakes;
  readonly quotas: Quotas;
  readonly state: ServerState;
  readonly clock: Clock;
  readonly leaseMs: number;
  readonly admission: Admission;
  readonly onFault: (error: unknown) => void;
  readonly budget: CreditBudget;
  readonly upgrades = new Upgrades();
  readonly sessions = new Map<ByteString, Session>();
  readonly invitations = new Map<ByteString, Invitation>();
  readonly clients: Clients = new Clients(this);
  readonly claims: Claims = new Claims(this);
  readonly grace: Grace = new Grace(this);
  readonly lender: Lender = new Lender(this);
  readonly files = new FileStates((file) => this.lender.watcherOf(file));
  readonly locks: Locks = new Locks(this);
  readonly fences: Fences = new Fences(this);
  readonly responses: ResponseCache = new ResponseCache(this);
  readonly names = new Gates();
  readonly counters: Counters = {
    requests: 0,
    bytesRead: 0,
    bytesWritten: 0,
    gatheredWrites: 0,
    notices: 0,
    appendSyncs: 0,
    refusedLogins: 0,
    replays: 0,
    expiredLeases: 0,
  };
  readonly meter = new Meter();
  readonly log: Log;
  readonly monitors: readonly string[];
  readonly holds: Holds = new Holds(this);
  cell: Cell | undefined;
  readonly accepted = new Set<Session>();

  private constructor(parts: CoreParts) {
    this.store = parts.store;
    this.rules = parts.rules;
    this.limits = parts.limits;
    this.state = parts.state;
    this.clock = parts.clock;
    this.leaseMs = parts.leaseMs;
    this.admission = parts.admission;
    this.onFault = parts.onFault;
    this.log = parts.log ?? new Log();
    this.quotas = new Quotas(parts.limits, this.log, parts.state.byRoot.size);
    this.handshakes = new Handshakes(parts.clock, parts.limits, this.quotas.descriptors, this.log);
    this.monitors = parts.monitors ?? [];
    this.budget = new CreditBudget(parts.credits);
  }

  /** Takes up where the last run ended. If that fails, the store and the state are closed. */
  static async start(parts: CoreParts, joinCell?: JoinCell): Promise<Core> {
    const core = new Core(parts);
    const letGo = core.clock.keepAlive();
    try {
      if (!joinCell) await checkNeedsNoCell(core);
      await core.load();
      if (joinCell) core.cell = await joinCell(core);
      else core.clients.start();
    } catch (error) {
      core.clients.stop();
      await core.closeParts();
      throw error;
    } finally {
      letGo();
    }
    return core;
  }

  /**
   * A member of a cell admits no client until it has announced itself, which can take long if the
   * cell's repository is slow. So its leases and its grace period start only afterwards.
   */
  async startCell(url: string): Promise<void> {
    if (!this.cell) return;
    await this.cell.start(url);
    this.clients.start();
  }

  accept(connection: Connection, peer: Peer): void {
    const session = new Session(this, connection, peer);
    this.accepted.add(session);
    void session.finished.then(() => this.accepted.delete(session));
  }

  /** Answers the requests in progress. Clients can reclaim what they have from the next run. */
  async stop(): Promise<void> {
    const letGo = this.clock.keepAlive();
    try {
      this.clients.stop();
      const sync = new ShutdownSync(this);
      await sync.begin();
      for (const { journal } of this.state.durable) journal.stopInsisting();
      if (this.cell) await this.cell.close();
      await Promise.all([...this.accepted].map((session) => this.closeSession(session)));
      await this.clients.departures();
      await this.closeOpens(sync);
      await this.closeParts();
    } finally {
      letGo();
    }
  }

  private async load(): Promise<void> {
    for (const each of this.state.durable) await settleIntents(this.store, each);
    // Before a rollback alters what the intents looked at. Requests wait at their files' barriers.
    await this.state.tryFlush();
    this.responses.load();
    this.clients.load();
    this.claims.load();
    await this.fences.load();
    await this.locks.load();
    const clients = this.grace.awaitedCount;
    if (clients > 0)
      this.log.write('info', 'grace_started', `waiting for ${clients} of the last run's clients`, {
        clients,
      });
  }

  private async closeSession(session: Session): Promise<void> {
    const cut = (): void => {
      session.connection.close();
    };
    const cancelTimer = this.clock.after(DRAIN_MS, cut);
    if (session.state === 'authenticating') cut(); // which could take as long as a callback likes
    await session.drain();
    cancelTimer();
    cut();
    await session.finished;
  }

  /** With what they have written synced, the clients lose nothing even if the host goes down next. */
  private async closeOpens(sync: ShutdownSync): Promise<void> {
    const opens = [...this.clients.byKey.values()].flatMap((client) => client.opens.all());
    if ((await sync.finish()) && opens.length > 0 && this.grace.isOver)
      await Promise.all(this.state.durable.map((each) => each.noteSynced()));
    // The files have been synced, or else the next run reports their writes as it finds them.
    await Promise.allSettled(opens.map((open) => closeOpen(this, open, true)));
  }

  private async closeParts(): Promise<void> {
    await this.locks.close();
    this.responses.close();
    await this.state.close();
    await this.store.close();
  }
}
