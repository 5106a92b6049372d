// Each refusal for lack of a resource is logged once with the limit's name, and costs others nothing.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';

import t from 'tap';

import { Quotas } from '../../dist/server/limits/quotas.js';
import { KnownClient } from '../../dist/server/clients/known-client.js';
import { limitsSchema } from '../../dist/server/limits/limits.js';
import { Log } from '../../dist/server/watch/log.js';
import { outcomeOf, startCluster } from '../cluster/setting.js';
import { startServer, until } from '../support/fixtures.js';
import { dialRaw } from '../support/raw-client.js';
import { serverWithUsers, times } from './setting.js';

const byte = (position, more) => ({ position, length: 1, ...more });
const ANN = { user: 'ann', clientId: 'first' };

/** With one limit lowered, each of these asks for more than it allows when it is called often enough. */
const CASES = {
  sessions: [1, { user: 'ann' }, ({ join }) => join('ann')],
  sessionsPerUser: [1, { user: 'ann' }, ({ join }) => join('ann')],
  descriptors: [64, { user: 'ann' }, ({ client }) => client.open('file')],
  opens: [2, ANN, ({ client }) => client.open('file')],
  opensPerUser: [2, { user: 'ann' }, ({ client }) => client.open('file')],
  locks: [2, ANN, ({ file }, at) => file.lock(byte(2 * at))],
  locksPerUser: [2, { user: 'ann' }, ({ file }, at) => file.lock(byte(2 * at))],
  durableLocksPerFile: [
    2,
    { path: '/file' },
    ({ file }, at) => file.lock(byte(2 * at, { persistent: true })),
  ],
  pathDepth: [2, ANN, ({ client }) => client.mkdir('a/b/c', { recursive: true })],
};

for (const [limit, [value, fields, attempt]] of Object.entries(CASES)) {
  await t.test(limit, async (t) => {
    const { join, logged } = await serverWithUsers(t, { [limit]: value });
    const client = await join('ann', { clientId: 'first' });
    const file = await client.open('file', 'w');
    const errors = [];
    for (let at = 0; errors.length < 3 && at < 100; at++)
      await attempt({ join, client, file }, at).catch((error) => errors.push(error));
    t.match(errors, Array(3).fill({ message: new RegExp(`limits\\.${limit}\\b`) }));
    t.equal(logged.length, 1);
    t.match(logged[0], { level: 'warn', limit, message: `limit '${limit}' reached: `, ...fields });
  });
}

async function startLogging(t, options) {
  const limits = [];
  const onLog = ({ limit }) => limit && limits.push(limit);
  return { ...(await startServer(t, { ...options, onLog })), limits };
}

await t.test('limits that our own client keeps to by itself', async (t) => {
  const { root, url, limits } = await startLogging(t, {
    limits: { transferBytes: 65536, batchRequests: 1 },
  });
  writeFileSync(`${root}/file`, '');
  const client = await (await dialRaw(t, url)).start();
  const open = await client.open('file');
  const buffer = client.link.register(Buffer.alloc(65537));
  const requests = times(2, (id) => ({ ...open, id: BigInt(id), ranges: [], buffers: [] }));
  for (let round = 0; round < 2; round++) {
    await client.status('APPEND_DIRECT', { ...open, stability: 1, length: 65537, buffer });
    await client.status('BATCH_SUBMIT', { requests, synchronous: 1 });
  }
  t.same(limits, ['transferBytes', 'batchRequests']);
});

await t.test('connections without a session, and those to the metrics port', async (t) => {
  const { server, limits } = await startLogging(t, {
    limits: { handshakes: 2, handshakeMs: 1000 },
    metrics: 0,
  });
  const dial = (url, count) => {
    const { hostname: host, port } = new URL(url);
    const sockets = times(count, () => connectTcp({ host, port }).on('error', () => {}));
    t.teardown(() => sockets.forEach((socket) => socket.destroy()));
    return sockets.map((socket) => socket.resume());
  };
  const idle = dial(server.url, 6);
  await until(() => idle.every(({ destroyed }) => destroyed));
  t.same(limits, ['handshakes', 'handshakeMs']);
  const scrapers = dial(server.metricsUrl, 40);
  await until(() => scrapers.filter(({ destroyed }) => destroyed).length >= 8);
  t.same(limits.slice(2), ['metricsConnections']);
});

await t.test("others at a shared limit do not make a release cost a file's locks", async (t) => {
  for (const [limits, persistent] of [
    [{ locksPerUser: 3 }, false],
    [{ durableLocksPerFile: 3 }, true],
  ]) {
    const cluster = await startCluster(t, { limits, logLevel: 'error' });
    const [ann, greedy] = [await cluster.member('ann'), await cluster.member('greedy')];
    // The server keeps these three as one range, which the release of the second splits.
    const held = await Promise.all(times(3, (at) => ann.file.lock(byte(at, { persistent }))));
    const taken = times(3, (at) => outcomeOf(greedy.file.lock(byte(10 + 2 * at, { persistent }))));
    t.same(await Promise.all(taken), ['ok', 'ok', 'ENOLCK']);
    await held[1].release();
    t.notOk(held[0].signal.aborted || held[2].signal.aborted);
  }
});

await t.test("a newcomer that takes its user's room does not cost a reclaim", async (t) => {
  const limits = { locksPerUser: 300, opensPerUser: 300 };
  const cluster = await startCluster(t, { limits, logLevel: 'error' });
  const ann = await cluster.remoteMember('ann');
  const take = async (client, name, count) => {
    const locks = [];
    while (locks.length < count)
      locks.push(await (await client.open(`${name}${locks.length}`, 'w')).lock());
    return locks;
  };
  const locks = await take(ann.client, 'a', 200);
  await ann.unplug();
  await cluster.restart();
  await take(await cluster.join('greedy'), 'g', 300);
  const reconnected = once(ann.client, 'reconnect');
  await ann.plugIn();
  await reconnected;
  t.equal(locks.filter(({ signal }) => signal.aborted).length, 0);
});

await t.test('the anonymous callers of one host do not shut out those of another', async (t) => {
  const quotas = new Quotas(limitsSchema.parse({ sessionsPerUser: 2 }), new Log('error'), 1);
  const from = (address) => ({ peer: { address }, connection: {}, descriptors: 1 });
  const clients = times(2, (at) => new KnownClient(`verifier${at}`, '', '', 'none anonymous'));
  for (const client of clients) {
    quotas.setSessions(client, 1); // as when the server has read it from its journal
    client.sessions.add(from('192.0.2.1'));
    quotas.setSessions(client, 1);
  }
  t.notOk(quotas.hasRoomForSession('none anonymous', from('192.0.2.1')));
  t.ok(quotas.hasRoomForSession('none anonymous', from('192.0.2.2')));
  for (const client of clients) {
    client.sessions.clear();
    quotas.setSessions(client, 0);
  }
  t.ok(quotas.hasRoomForSession('none anonymous', from('192.0.2.1')));
  t.equal(quotas.descriptors.used, 0);
});
