import { resolve } from 'node:path';

import { systemClock } from '../base/clock.js';
import { asError, DafsError } from '../base/errors.js';
import { formatUrl } from '../base/url.js';
import { CreditBudget, type CreditPolicy } from '../protocol/credit-budget.js';
import { socketNameOf } from '../protocol/procedures/session.js';
import { type Namespace } from '../storage/namespace.js';
import { type Address, type Transport } from '../transport/connection.js';
import { Listener } from '../transport/listener.js';
import { resolveHost } from '../transport/resolve-host.js';
import { Admission } from './admission.js';
import { type ServerContext } from './context.js';
import { openExports } from './exports.js';
import { OpenFiles } from './open-files.js';
import { parseServeOptions, type ServeOptions, type ServerSettings } from './options.js';
import { Session } from './session.js';
import { Upgrades } from './upgrades.js';

export interface ServerStats {
  /** What clients can connect over. */
  transports: Transport[];
  sessions: number;
  /** How many requests all sessions together may have in progress now. */
  credits: number;
  openFiles: number;
  requests: number;
  bytesRead: number;
  bytesWritten: number;
  /** Batch writes that went to the store as part of a larger one. */
  gatheredWrites: number;
  /** Messages that reported batch requests over a back-control channel. */
  notices: number;
}

export interface Server extends AsyncDisposable {
  /** Such as `dafs://127.0.0.1:3237`. */
  readonly url: string;
  stats(): ServerStats;
  /** Stops listening, answers the requests in progress, and closes every session. */
  close(): Promise<void>;
}

const CREDITS: CreditPolicy = { total: 16384, floor: 8, ceiling: 128 };
/** How long `close()` waits for requests in progress before it cuts their connections. */
const DRAIN_MS = 2000;

class RunningServer implements Server {
  url = '';
  readonly #context: ServerContext;
  readonly #listeners: Listener[] = [];
  readonly #sessions = new Set<Session>();
  #closed: Promise<void> | undefined;

  constructor(store: Namespace, admission: Admission, credits: CreditPolicy) {
    this.#context = {
      store,
      clock: systemClock,
      admission,
      budget: new CreditBudget(credits),
      upgrades: new Upgrades(),
      openFiles: new OpenFiles(),
      sessions: new Map(),
      counters: { requests: 0, bytesRead: 0, bytesWritten: 0, gatheredWrites: 0, notices: 0 },
      onFault(error) {
        process.emitWarning(asError(error));
      },
    };
  }

  static async start(settings: ServerSettings, credits: CreditPolicy): Promise<Server> {
    const [address = settings.host] = await resolveHost(settings.host);
    const admission = new Admission(settings.auth === 'none');
    admission.checkListeningOn(address);
    const server = new RunningServer(await openExports(settings.exports), admission, credits);
    try {
      server.#listenEverywhere({ address, port: settings.port }, settings.socketPath);
    } catch (error) {
      await server.close();
      throw error;
    }
    return server;
  }

  stats(): ServerStats {
    const { budget, counters, upgrades, openFiles } = this.#context;
    return {
      transports: upgrades.rdmaPort === 0 ? ['shm', 'tcp'] : ['shm', 'rdma', 'tcp'],
      sessions: [...this.#sessions].filter(({ state }) => state === 'authenticated').length,
      credits: budget.granted,
      openFiles: openFiles.count,
      ...counters,
    };
  }

  close(): Promise<void> {
    return (this.#closed ??= this.#shutDown());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #listenEverywhere({ address, port }: Address, socketPath: string | undefined): void {
    const { upgrades } = this.#context;
    this.url = formatUrl(address, this.#listen('tcp', { address, port }));
    this.#listen('shm', { address: socketNameOf(upgrades.socketId), port: 0 });
    if (socketPath !== undefined) this.#listen('shm', { address: resolve(socketPath), port: 0 });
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
      const listener = new Listener(transport, where, (connection, user) => {
        const session = new Session(this.#context, connection, user);
        this.#sessions.add(session);
        void session.finished.then(() => this.#sessions.delete(session));
      });
      this.#listeners.push(listener);
      return listener.port;
    } catch (error) {
      const name = transport === 'shm' ? where.address : formatUrl(where.address, where.port);
      throw error instanceof DafsError ? error.during('listen', name) : error;
    }
  }

  async #shutDown(): Promise<void> {
    for (const listener of this.#listeners) listener.close();
    const closeSession = async (session: Session): Promise<void> => {
      const cut = (): void => {
        session.connection.close();
      };
      const cancelTimer = systemClock.after(DRAIN_MS, cut);
      await session.drain();
      cancelTimer();
      cut();
      await session.finished;
    };
    await Promise.all([...this.#sessions].map(closeSession));
    await this.#context.store.close();
  }
}

/** @internal As `serve`, with a credit budget of the caller's choosing. */
export async function serveWithCredits(
  options: ServeOptions,
  credits: CreditPolicy,
): Promise<Server> {
  return RunningServer.start(parseServeOptions(options), credits);
}

/** Exports files over TCP, shared memory and, where there is a device, RDMA. */
export function serve(options: ServeOptions): Promise<Server> {
  return serveWithCredits(options, CREDITS);
}
