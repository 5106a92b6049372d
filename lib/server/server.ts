import { resolve } from 'node:path';

import { systemClock } from '../base/clock.js';
import { DafsError } from '../base/errors.js';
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
import { listenerEventsFor } from './listener-events.js';
import {
  type MetricsOptions,
  parseServeOptions,
  type ServeOptions,
  type ServerSettings,
} from './options.js';
import { Log } from './watch/log.js';
import { type ServerStats, statsOf } from './watch/stats.js';

export interface Server extends AsyncDisposable {
  /** Such as `dafs://127.0.0.1:3237`. */
  readonly url: string;
  /** With the option `metrics`: such as `http://127.0.0.1:9337/metrics`. */
  readonly metricsUrl: string | undefined;
  stats(): ServerStats;
  /** Stops listening, answers the requests in progress, and closes every session. */
  close(): Promise<void>;
}

/** Every session that there may be can count on its floor. */
function creditsFor({ limits }: ServerSettings): CreditPolicy {
  return { total: 16 * Math.max(limits.sessions, limits.handshakes, 1024), floor: 8, ceiling: 128 };
}

class RunningServer implements Server {
  url = '';
  metricsUrl: string | undefined;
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
    const log = new Log(settings.logLevel, settings.onLog);
    const admission = new Admission({
      auth: settings.auth,
      requiresCertificate: settings.tls?.requiresCertificate ?? false,
      clock: systemClock,
      onFault: log.fault,
    });
    await admission.prepare(address);
    const parts = {
      clock: systemClock,
      leaseMs: settings.leaseMs,
      limits: settings.limits,
      admission,
      credits,
      log,
      monitors: settings.monitors,
      onFault: log.fault,
    };
    const { monitored, ...exports } = await openExports(settings, systemClock, log);
    const server = new RunningServer(await Core.start({ ...parts, ...exports }, joinCell));
    for (const [monitor, store] of monitored) {
      monitor.start(store);
      server.#listeners.push(monitor);
    }
    try {
      await server.#listenEverywhere(address, settings);
      if (settings.metrics) await server.#listenForMetrics(address, settings.metrics);
      await server.#core.startCell(server.url);
    } catch (error) {
      await server.close();
      throw error;
    }
    return server;
  }

  stats(): ServerStats {
    return statsOf(this.#core);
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
      const events = listenerEventsFor(this.#core, transport);
      const listener = new Listener(transport, where, this.#accept, events);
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
      listenerEventsFor(this.#core, 'tcp'),
    );
    this.#listeners.push(listener);
    return listener.listen(where).catch((error: unknown) => {
      throw (error as DafsError).during('listen', formatUrl(where.address, where.port, true));
    });
  }

  async #listenForMetrics(usual: string, { host, port }: MetricsOptions): Promise<void> {
    const { serveMetrics } = await import('./watch/metrics-server.js');
    const [address = usual] = host === undefined ? [] : await resolveHost(host);
    const listener = await serveMetrics(this.#core, { address, port });
    this.#listeners.push(listener);
    this.metricsUrl = listener.url;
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
