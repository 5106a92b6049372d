// A server in this process that can be restarted, and clients of it that have names.
import { connect, serve } from 'dafs-native';

import { LISTEN, TRANSPORTS } from '../support/environment.js';
import { temporaryDirectory, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';

export const STORES = ['directory', 'memory'];
/** Each store, and each transport, at least once. */
export const SETTINGS = STORES.map((store, at) => ({ store, transport: TRANSPORTS.at(-at) }));

/** For a lease that is to run out. Others have one that no test sits out. */
export const SHORT_LEASE = { leaseMs: 400 };
const LONG_LEASE = { leaseMs: 600_000 };

export async function startCluster(t, { store, transport = TRANSPORTS[0], ...more } = {}) {
  const stateDir = more.stateDir ?? temporaryDirectory(t);
  const root =
    more.root ?? (store === 'memory' || more.exports ? undefined : temporaryDirectory(t));
  const options = { ...LISTEN, ...LONG_LEASE, memory: store === 'memory', root, stateDir, ...more };
  const clients = [];
  const cluster = {
    root,
    stateDir,
    async start(changes) {
      cluster.server = await serve({ ...options, ...changes });
      cluster.url = cluster.server.url;
      options.port = Number(new URL(cluster.url).port);
    },
    stop: () => cluster.server.close(),
    /** It does not wait for the clients. */
    async restart(changes) {
      await cluster.stop();
      await cluster.start(changes);
    },
    /** Settles when no client of the last run is awaited any more. */
    graceEnded: () => until(() => cluster.server.stats().awaitedClients === 0),

    async join(clientId, { url = cluster.url, ...rest } = {}) {
      const client = await connect(url, { clientId, transport, ...rest });
      clients.push(client);
      return client;
    },
    /** A new client that has opened 'data', and made that if it had to. */
    async member(id, clientOptions) {
      const client = await cluster.join(id, clientOptions);
      const { O_CREAT, O_RDWR } = client.constants;
      return { id, client, file: await client.open('data', O_RDWR | O_CREAT) };
    },
    /** A member behind a proxy of its own. */
    async remoteMember(id, clientOptions) {
      const proxy = await startProxy(t, cluster.url);
      const member = await cluster.member(id, {
        ...clientOptions,
        url: proxy.url,
        transport: 'tcp',
      });
      return {
        ...member,
        proxy,
        /** Settles when the client has noticed. */
        unplug() {
          proxy.setNewConnections('close');
          for (const link of proxy.links) link.cut();
          return until(() => !member.client.stats().connected);
        },
        plugIn() {
          proxy.setNewConnections('pass');
          return until(() => member.client.stats().connected);
        },
      };
    },
    /** The server takes a member for dead when another of its name connects. */
    async kill({ id }) {
      await (await cluster.join(id)).close();
    },
  };
  await cluster.start();
  t.teardown(async () => {
    for (const client of clients)
      await client.close({ signal: AbortSignal.timeout(0) }).catch(() => {});
    await cluster.stop();
  });
  return cluster;
}

/** Runs each of `cases`, which are named by their keys, on a new cluster in each setting. */
export async function testEach(t, settings, cases) {
  for (const setting of settings) {
    const where = [setting.store, setting.transport].filter(Boolean).join(', ');
    for (const [title, run] of Object.entries(cases))
      await t.test(where ? `${title} (${where})` : title, async (t) =>
        run(t, await startCluster(t, setting), setting),
      );
  }
}

/** Such as 'ann write 0-10 held'. The end is not included. */
export async function locksOf(client, path) {
  return (await client.listLocks(path)).map(
    ({ clientId, type, position, length, state }) =>
      `${clientId} ${type} ${position}-${length === Infinity ? '' : position + length} ${state}`,
  );
}

export function range(start, end, more) {
  return { position: start, length: end - start, ...more };
}

/** Gives 'ok', or the error's code. */
export function outcomeOf(promise) {
  return promise.then(
    () => 'ok',
    (error) => error.code ?? error.name,
  );
}

/** Its `outcome` is 'pending' until the promise settles. */
export function watch(promise) {
  const watched = { outcome: 'pending', promise };
  watched.settled = outcomeOf(promise).then((outcome) => (watched.outcome = outcome));
  return watched;
}

/** Asks for a lock, and gives the watched call once the server has queued it. */
export async function queue({ client, file }, options) {
  const waiting = async () =>
    (await locksOf(client)).filter((line) => /waiting$/.test(line)).length;
  const before = await waiting();
  const call = watch(file.lock({ ...options, wait: true }));
  await until(async () => call.outcome !== 'pending' || (await waiting()) > before);
  return call;
}

/** Runs named calls one after another, and gives their outcomes by name. */
export async function outcomesOf(calls) {
  const outcomes = {};
  for (const [name, call] of Object.entries(calls))
    outcomes[name] = await outcomeOf((async () => call())());
  return outcomes;
}

export function allAre(calls, outcome) {
  return Object.fromEntries(Object.keys(calls).map((name) => [name, outcome]));
}

/** Every way to change the data of an open file. */
export function writesOf(client, file) {
  const data = Buffer.from('late');
  const batch = [{ file, op: 'write', ranges: [range(0, 4)], buffers: [data] }];
  return {
    inline: () => file.write(data, 0, 4, 0),
    staged: () => file.write(Buffer.alloc(100_000, 'late'), 0, 100_000, 0),
    direct: () => file.write(client.allocate(100_000), 0, 100_000, 0),
    writev: () => file.writev([data, data], 0),
    submitWrite: () => file.submitWrite(data, 0).wait(),
    batch: () => client.submitBatch(batch)[0].wait(),
    append: () => file.append(data),
    appendFile: () => file.appendFile(data),
    writeFile: () => file.writeFile(data),
    truncate: () => file.truncate(1),
    stream: () =>
      new Promise((resolve, reject) => {
        file
          .createWriteStream({ autoClose: false })
          .on('error', reject)
          .on('finish', resolve)
          .end(data);
      }),
  };
}
