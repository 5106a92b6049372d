import { randomBytes } from 'node:crypto';

import { doNothing } from '../../base/abort.js';
import { type ByteString, toText } from '../../base/byte-string.js';
import { filesetIn } from '../../protocol/procedures/cell.js';
import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { STALL_MS } from '../../state/journal.js';
import { type Principal } from '../auth/principal.js';
import { type ServerContext } from '../context.js';
import { type Session } from '../session.js';
import { type ClientKey, type ClientRecord } from '../state/records.js';
import { ClientRelease } from './client-release.js';
import { ANY_PRINCIPAL, belongsTo, KnownClient, nameOf, shownNameOf } from './known-client.js';

/** What a client says of itself as it connects, and the id that it is told. */
export interface Introduction {
  readonly key: ClientKey;
  readonly fenceId: ByteString;
  /** For a client that turns out to be new. */
  readonly newId: ByteString;
  readonly toldId: ByteString;
}

export function newClientId(): ByteString {
  return randomBytes(8).toString('latin1');
}

/** The clients that a server knows, and their leases (draft sections 3.1.1.3 and 4.4.1.5). */
export class Clients {
  readonly byKey = new Map<ClientKey, KnownClient>();
  private readonly byName = new Map<ByteString, KnownClient>();
  private readonly leaving = new WeakMap<KnownClient, ClientRelease>();
  private cancelTimer: (() => void) | undefined;
  private isStopping = false;

  constructor(private readonly server: ServerContext) {}

  load(): void {
    for (const { clients } of this.server.state.durable)
      for (const [key, record] of clients.rows) this.expect(key, record);
  }

  /** For one that is to come and reclaim: after a restart, or with a fileset that has moved here. */
  expect(key: ClientKey, { fenceId, principal = ANY_PRINCIPAL }: ClientRecord): KnownClient {
    const client =
      this.byKey.get(key) ?? this.add({ key, fenceId, newId: newClientId() }, principal);
    this.server.grace.expect(client);
    return client;
  }

  /** Leases run from here on. */
  start(): void {
    this.cancelTimer = this.server.clock.after(this.server.leaseMs / LEASE_TICKS, () => {
      this.start();
      this.tick();
    });
  }

  /** Gives an authenticated session its client. An earlier run of that client is forgotten first. */
  async join(
    session: Session,
    introduction: Introduction,
    principal: Principal,
  ): Promise<KnownClient> {
    const { key, fenceId } = introduction;
    const { responses, state, cell } = this.server;
    const fileset = filesetIn(key);
    refuseUnless(cell !== undefined || fileset === undefined, Status.MOVED);
    for (;;) {
      if (this.isStopping) session.connection.close(); // a refusal would keep the client from trying again
      refuseUnless(session.state !== 'ended', Status.ILLEGAL_STATE);
      const barrier = cell?.admit(fileset);
      if (barrier) {
        await session.unlessClosed(barrier);
        continue;
      }
      const earlier = this.byName.get(nameOf(key));
      this.checkEntry(session, key, principal.id, earlier);
      responses.supersedeOthers(key, principal.id);
      if (!earlier || (earlier.key === key && !earlier.departure)) break;
      await session.unlessClosed(
        earlier.key === key ? this.forget(earlier) : this.replace(earlier),
      );
    }
    const client = this.byKey.get(key) ?? this.add(introduction, principal.id);
    client.arrival ||= session.arrival;
    const isRenamed = client.fenceId !== fenceId;
    client.fenceId = fenceId;
    if (isRenamed) this.server.lender.endFencedLoans();
    client.heard = true;
    client.sessions.add(session);
    this.countSessions(client);
    session.attach(principal, client, responses.open(session.id, key, principal.id));
    for (const { clients } of state.durable) clients.set(key, { fenceId, principal: principal.id });
    // A journal that fails or stalls must not keep the client from other exports, or from reading.
    // Whatever depends on this row flushes the journal itself, and is refused if that fails.
    await state.tryFlush();
    return client;
  }

  /** Call when all of a session's work has ended. */
  leave(session: Session, client: KnownClient): void {
    if (!this.remove(session, client) || client.sessions.size > 0 || this.isStopping) return;
    this.server.locks.stopWaiting(client);
    if (client.opens.size === 0 && !client.isAwaited)
      this.forget(client).catch(this.server.onFault);
  }

  /** For a session that says goodbye. With its last, the client goes. */
  async disconnect(session: Session, client: KnownClient): Promise<void> {
    if (this.remove(session, client) && client.sessions.size === 0) await this.forget(client);
  }

  /** Ends the client's sessions, and takes away its opens and locks as from one that has died. */
  forget(client: KnownClient): Promise<void> {
    return (client.departure ??= this.depart(client));
  }

  /** For one whose lease has run out. With `file`, it settles when that file's export is free. */
  expire(client: KnownClient, file?: FileHandle): Promise<void> {
    if (!client.departure) {
      const clientId = toText(shownNameOf(client.key));
      const message = `'${clientId}' has been silent for a lease, and loses its opens and locks`;
      this.server.counters.expiredLeases++;
      this.server.log.write('info', 'lease_expired', message, { clientId });
    }
    const forgotten = this.forget(client);
    if (file === undefined) return forgotten;
    forgotten.catch(this.server.onFault);
    return this.leaving.get(client)?.releaseOf(file) ?? forgotten;
  }

  /** A client that has lost its connection keeps its place for as long as it is known. */
  countSessions(client: KnownClient): void {
    const isKnown = this.byKey.get(client.key) === client;
    const count = [...client.sessions].reduce((sum, { sides }) => sum + 1 + (sides?.count ?? 0), 0);
    this.server.quotas.setSessions(client, Math.max(count, Number(isKnown)));
  }

  /** From now on clients keep what they have, for the next run. */
  stop(): void {
    this.isStopping = true;
    this.cancelTimer?.();
    for (const { onTurn } of this.byKey.values()) onTurn?.();
  }

  /** Whoever started a departure hears of its failure. */
  async departures(): Promise<void> {
    await Promise.all(
      [...this.byKey.values()].flatMap(({ departure }) => departure?.catch(doNothing) ?? []),
    );
  }

  /** `earlier` is the client that has the name now. Throws a Refusal. */
  private checkEntry(
    session: Session,
    key: ClientKey,
    principal: string,
    earlier: KnownClient | undefined,
  ): void {
    const { quotas, responses } = this.server;
    for (const each of [earlier, this.byKey.get(key)])
      refuseUnless(!each || !!each.departure || belongsTo(each, principal), Status.CLID_TAKEN);
    refuseUnless(!responses.isSuperseded(key, principal), Status.CLID_INUSE);
    // The first words of a process that has since died must not oust the one that took its place.
    refuseUnless(
      !earlier || earlier.key === key || earlier.arrival < session.arrival,
      Status.CLID_INUSE,
    );
    if (!earlier || earlier.sessions.size > 1) quotas.checkSession(principal, session);
    // Its one session may be dead without our knowing, and makes way.
    else if (!quotas.hasRoomForSession(principal, session))
      for (const { connection } of earlier.sessions) connection.close();
  }

  /**
   * Frees the name for a new run of the client. If the old run is stuck on a stalled disk, the new one
   * does not wait for it, and the old run's locks in that export stay until its changes have landed.
   */
  private async replace(earlier: KnownClient): Promise<void> {
    let cancelTimer = doNothing;
    const stalled = new Promise<void>((resolve) => {
      cancelTimer = this.server.clock.after(2 * STALL_MS, resolve);
    });
    await Promise.race([this.forget(earlier), stalled]).finally(cancelTimer);
    const name = nameOf(earlier.key);
    if (this.byName.get(name) === earlier) this.byName.delete(name);
  }

  private remove(session: Session, client: KnownClient): boolean {
    const wasThere = client.sessions.delete(session);
    this.countSessions(client);
    return wasThere;
  }

  private add(
    { key, fenceId, newId }: Omit<Introduction, 'toldId'>,
    principal: string,
  ): KnownClient {
    const client = new KnownClient(key, newId, fenceId, principal);
    this.byKey.set(key, client);
    this.byName.set(nameOf(key), client);
    this.countSessions(client);
    return client;
  }

  private tick(): void {
    const { claims, grace, locks, onFault } = this.server;
    for (const client of this.byKey.values()) {
      client.tick();
      this.cutStalled(client);
      if (!client.hasLapsed || client.departure) continue;
      // One that is still connected may only be slow, and keeps what nobody else is waiting for.
      const isInTheWay =
        locks.isInTheWay(client) || [...client.changes].some(({ source }) => source);
      if (client.sessions.size === 0 || isInTheWay) this.expire(client).catch(onFault);
    }
    grace.tick();
    claims.tick();
    locks.tick();
  }

  /** A client that renews its lease but withholds a write's data must not hold up a file for ever. */
  private cutStalled({ changes }: KnownClient): void {
    for (const change of changes) {
      const { source, files } = change;
      const isInTheWay = files.some((file) => this.server.files.find(file)?.writeGate.isAwaited);
      if (source && isInTheWay && ++change.ticksInTheWay > LEASE_TICKS) source.close();
    }
  }

  private async depart(client: KnownClient): Promise<void> {
    const release = new ClientRelease(this.server, client);
    this.leaving.set(client, release);
    await release.finished;
    this.byKey.delete(client.key);
    this.countSessions(client);
    if (this.byName.get(nameOf(client.key)) === client) this.byName.delete(nameOf(client.key));
    this.server.grace.dismiss(client);
  }
}
