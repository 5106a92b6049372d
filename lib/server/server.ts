import { resolve } from 'node:path';

import { systemClock } from '../base/clock.js';
import { asError, DafsError } from '../base/errors.js';
import { formatUrl } from '../base/url.js';
import { type CreditPolicy } from '../protocol/credit-budget.js';
import { socketNameOf } from '../protocol/procedures/session.js';
import { type Address, type Transport } from '../transport/connection.js';
import { type Accepted, Listener } from '../transport/listener.js';
import { sourceOf } from '../transport/peer.js';
import { resolveHost } from '../transport/resolve-host.js';
import { Admission } from './auth/admission.js';
import { type TlsSettings } from './auth/options.js';
import { type JoinCell } from './cell.js';
import { Core } from './core.js';
import { openExports } from './exports.js';
import { parseServeOptions, type ServeOptions, type ServerSettings } from './options.js';

export interface ServerStats {
  /** What clients can connect over. */
  transports: Transport[];
  sessions: number;
  /** Connections that have no session yet. */
  handshakes: number;
  /** How often a caller has failed to authenticate. */
  refusedLogins: number;
  /** How many requests all sessions together may have in progress now. */
  credits: number;
  openFiles: number;
  /** Ranges that are locked or broken. */
  locks: number;
  /** Clients of the last run that have yet to reclaim. While there are any, it is the grace period. */
  awaitedClients: number;
  /** Open files that clients may now read without a request. */
  optimisticFiles: number;
  requests: number;
  bytesRead: number;
  bytesWritten: number;
  /** Batch writes that went to the store as part of a larger one. */
  gatheredWrites: number;
  /** Messages that reported batch requests over a back-control channel. */
  notices: number;
  /** Groups of appends that shared one write and one sync of their file. */
  appendSyncs: number;
}

export interface Server extends AsyncDisposable {
  /** Such as `dafs://127.0.0.1:3237`. */
  readonly url: string;
  stats(): ServerStats;
  /** Stops listening, answers the requests in progress, and closes every session. */
  close(): Promise<void>;
}

/** Every session that there may be can count on its floor. */
function creditsFor({ limits }: ServerSettings): CreditPolicy {
  return { total: 16 * Math.max(limits.sessions, limits.handshakes, 1024), floor: 8, ceiling: 128 };
}

function warn(error: unknown): void {
  process.emitWarning(asError(error));
}

class RunningServer implements Server {
  url = '';
  readonly #core: Core;
  readonly #listeners: { close(): void }[] = [];
  #closed: Promise<void> | undefined;

  constructor(core: Core) {
    this.#core = core;
  }

  static async start(
    settings: ServerSettings,
    credits: CreditPolicy,
    joinCell?: JoinCell,
  ): Promise<Server> {
    const [address = settings.host] = await resolveHost(settings.host);
    const admission = new Admission({
      auth: settings.auth,
      requiresCertificate: settings.tls?.requiresCertificate ?? false,
      clock: systemClock,
      onFault: warn,
    });
    await admission.prepare(address);
    const parts = {
      clock: systemClock,
      leaseMs: settings.leaseMs,
      limits: settings.limits,
      admission,
      credits,
      onFault: warn,
    };
    const server = new RunningServer(
      await Core.start({ ...parts, ...(await openExports(settings, systemClock)) }, joinCell),
    );
    try {
      await server.#listenEverywhere(address, settings);
      await server.#core.cell?.start(server.url);
    } catch (error) {
      await server.close();
      throw error;
    }
    return server;
  }

  stats(): ServerStats {
    const { budget, counters, upgrades, sessions, files, locks, grace } = this.#core;
    return {
      transports: upgrades.rdmaPort === 0 ? ['shm', 'tcp'] : ['shm', 'rdma', 'tcp'],
      sessions: [...sessions.values()].filter(({ state }) => state === 'authenticated').length,
      handshakes: this.#core.handshakes.count,
      credits: budget.granted,
      openFiles: files.openCount,
      locks: [...locks.active].reduce((sum, state) => sum + state.locks.size, 0),
      awaitedClients: grace.awaitedCount,
      optimisticFiles: this.#core.lender.loanCount,
      ...counters,
    };
  }

  close(): Promise<void> {
    return (this.#closed ??= this.#shutDown());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  readonly #accept: Accepted = (connection, peer) => {
    this.#core.accept(connection, peer);
  };

  async #listenEverywhere(address: string, settings: ServerSettings): Promise<void> {
    const { upgrades } = this.#core;
    const { host, port, socketPath, tls } = settings;
    // A certificate is for the name, and seldom for the address.
    this.url = tls
      ? formatUrl(host, await this.#listenWithTls({ address, port }, tls), true)
      : formatUrl(address, this.#listen('tcp', { address, port }));
    this.#listen('shm', { address: socketNameOf(upgrades.socketId), port: 0 });
    if (socketPath !== undefined) this.#listen('shm', { address: resolve(socketPath), port: 0 });
    if (tls) {
      upgrades.rdmaProblem = 'it would not be encrypted';
      return;
    }
    try {
      // A port of its own, because iWARP shares TCP's.
      upgrades.rdmaPort = this.#listen('rdma', { address, port: 0 });
    } catch (error) {
      if (!(error instanceof DafsError)) throw error;
      upgrades.rdmaProblem = error.reason;
    }
  }

  #listen(transport: Transport, where: Address): number {
    try {
      const listener = new Listener(transport, where, this.#accept);
      this.#listeners.push(listener);
      return listener.port;
    } catch (error) {
      const name = transport === 'shm' ? where.address : formatUrl(where.address, where.port);
      throw error instanceof DafsError ? error.during('listen', name) : error;
    }
  }

  async #listenWithTls(where: Address, { material }: TlsSettings): Promise<number> {
    const { TlsListener } = await import('../transport/tls.js');
    const { handshakes } = this.#core;
    const listener = new TlsListener(
      material,
      (peer, close) => handshakes.enter(sourceOf(peer), close),
      this.#accept,
    );
    this.#listeners.push(listener);
    return listener.listen(where).catch((error: unknown) => {
      throw (error as DafsError).during('listen', formatUrl(where.address, where.port, true));
    });
  }

  async #shutDown(): Promise<void> {
    for (const listener of this.#listeners) listener.close();
    await this.#core.stop();
  }
}

/** @internal */
export function startServer(settings: ServerSettings, joinCell?: JoinCell): Promise<Server> {
  return RunningServer.start(settings, creditsFor(settings), joinCell);
}

/** @internal Outside any cell, with a credit budget of the caller's choosing. */
export async function serveWithCredits(
  options: ServeOptions,
  credits?: CreditPolicy,
): Promise<Server> {
  const settings = parseServeOptions(options);
  return RunningServer.start(settings, credits ?? creditsFor(settings));
}
