// The real server and clients, on simulated hosts, and what can befall them.
import { connectIn } from '../../dist/client/connect.js';
import { noteParted } from '../../dist/client/recovery/farewell.js';
import { Admission } from '../../dist/server/auth/admission.js';
import { limitsSchema } from '../../dist/server/limits/limits.js';
import { Core } from '../../dist/server/core.js';
import { ExportState } from '../../dist/server/state/export-state.js';
import { ServerState } from '../../dist/server/state/server-state.js';
import { Journal } from '../../dist/state/journal.js';
import { Namespace } from '../../dist/storage/namespace.js';
import { Disk } from './disk.js';
import { Network } from './network.js';
import { SimulatedStore } from './store.js';
import { Chance, Host, Timeline } from './time.js';

export const LEASE_MS = 2000;
const admission = new Admission({});
const limits = limitsSchema.parse({});

export class Cluster {
  timeline = new Timeline();
  /** The first thing that went wrong. */
  failure;
  /** `{ host, core }`. It has no core while it starts, and is undefined while it is down. */
  server;
  mostCredits = 8;
  /** How often each kind of thing has happened. */
  counts = {};

  constructor(seed) {
    this.chance = new Chance(seed);
    this.network = new Network(this.timeline, this.chance);
    this.disk = new Disk(this.chance);
  }

  fail = (error) => {
    this.failure ??= error;
  };

  check(condition, promise) {
    if (!condition) this.fail(new Error(promise));
  }

  count(what) {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  async startServer() {
    const { disk } = this;
    const host = new Host(this.timeline);
    const server = (this.server = { host });
    const own = new ExportState(await Journal.load(disk.shelfOf(host), host));
    const store = new SimulatedStore(disk, host, await own.verifierFor(`mount ${disk.powerCuts}`));
    server.core = await Core.start({
      store: new Namespace({ store, readOnly: false }),
      state: new ServerState(new Map([[store.root, own]]), host),
      clock: host,
      leaseMs: LEASE_MS,
      admission,
      limits,
      rules: new Map(),
      credits: { total: 1024, floor: 2, ceiling: this.mostCredits },
      onFault: this.fail,
    });
    this.network.listener = {
      host,
      accept: (connection) => server.core.accept(connection, { user: 0 }),
    };
  }

  /** Only the first connection is the application's to try again. */
  async connect(host, options) {
    const all = { transport: 'tcp', connectTimeoutMs: 1000, ...options };
    for (;;) {
      try {
        return await connectIn(this.network.worldOf(host), 'dafs://127.0.0.1', all);
      } catch (error) {
        if (!['ECONNREFUSED', 'ECONNRESET', 'ETIMEDOUT'].includes(error.code)) throw error;
        await host.sleep(100);
      }
    }
  }

  killServer(downMs, { cutsPower = false } = {}) {
    if (!this.server) return;
    this.network.kill(this.server.host, cutsPower);
    if (cutsPower) this.disk.cutPower();
    this.server = undefined;
    this.timeline.at(this.timeline.now + downMs, () => this.startServer().catch(this.fail));
  }

  /** As on SIGTERM. */
  stopServer(downMs, options) {
    const { server } = this;
    if (!this.network.listener) return;
    this.network.listener = undefined;
    server.core.stop().then(() => this.killServer(downMs, options), this.fail);
  }

  /** Lets go of what would otherwise be kept until this process exits. */
  dismantle() {
    for (const { client } of this.network.wires) noteParted(client.handler);
    this.network.dismantle();
  }
}
