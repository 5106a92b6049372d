// Limits and clients that come back: each keeps its place, and none gets more by it.
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { outcomeOf, startCluster } from '../cluster/setting.js';
import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, until } from '../support/fixtures.js';
import { dialRaw } from '../support/raw-client.js';
import { reopening } from '../support/raw-cluster.js';

const MIB = 1024 * 1024;
const byte = (position, more) => ({ position, length: 1, ...more });

async function stop(cluster, client) {
  await cluster.stop();
  await until(() => !client.stats().connected);
}

await t.test('nobody takes the place of a client that is away', async (t) => {
  const cluster = await startCluster(t, { limits: { sessions: 1 } });
  const ann = await cluster.remoteMember('ann');
  const lock = await ann.file.lock();
  await ann.unplug();
  await until(() => cluster.server.stats().sessions === 0);
  await t.rejects(cluster.join('bob'), { code: 'ENOBUFS' });
  await cluster.restart();
  await t.rejects(cluster.join('bob'), { code: 'ENOBUFS' }, 'nor after a restart');
  await ann.plugIn();
  t.notOk(lock.signal.aborted);
  await ann.client.close();
  await t.resolves(cluster.join('bob'));
});

await t.test('a client that has lost its place is told why it is not let back in', async (t) => {
  const cluster = await startCluster(t, { limits: { sessions: 1 } });
  const ann = await cluster.remoteMember('ann', { timeoutMs: 2000 });
  await ann.file.close();
  await ann.unplug();
  await until(async () => (await outcomeOf(cluster.join('bob'))) === 'ok');
  ann.proxy.setNewConnections('pass');
  await t.rejects(ann.client.stat('/'), { code: 'ETIMEDOUT', message: /limits\.sessions/ });
});

await t.test('at the limit, a second session of a client ends its first', async (t) => {
  const cluster = await startCluster(t, { limits: { sessions: 1 } });
  const start = async () =>
    (await dialRaw(t, cluster.url)).start({ clientName: 'ann', clientVerifier: 'verifier' });
  const [first, second] = [await start(), await start()];
  await first.link.closed;
  t.equal(await second.status('NULL'), 'OK');
});

await t.test('reclaiming what was never held gives little more', async (t) => {
  const cluster = await startCluster(t, { limits: { opens: 200 } });
  writeFileSync(`${cluster.root}/file`, '');
  const client = await (await dialRaw(t, cluster.url)).start();
  const open = await client.open('file');
  for (let owner = 0; owner < 400; owner++)
    await client.call('OPEN', reopening(open, { owner: `${owner}` }));
  t.equal(cluster.server.stats().openFiles, 200 + 128);
});

await t.test("an autorecovery lock's descriptors count as opens", async (t) => {
  const cluster = await startCluster(t, { limits: { opens: 5 } });
  const { file } = await cluster.member('ann');
  const take = (at) => file.lock(byte(at, { autorecover: true }));
  const [first] = [await take(0), await take(1)];
  await t.rejects(take(2), { code: 'EMFILE', message: /limits\.opens/ });
  await cluster.restart();
  await t.rejects(take(2), { code: 'EMFILE' }, 'also after a restart');
  await first.rollback();
  await t.resolves(take(2));
});

await t.test("a file's durable locks are limited, also those that are broken", async (t) => {
  const cluster = await startCluster(t, { limits: { durableLocksPerFile: 2 } });
  const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
  for (const at of [0, 2]) await ann.file.lock(byte(at, { persistent: true }));
  await cluster.kill(ann);
  const full = { code: 'ENOLCK', message: /limits\.durableLocksPerFile/ };
  for (const kind of ['persistent', 'autorecover'])
    await t.rejects(bob.file.lock(byte(4, { [kind]: true })), full);
  t.same(
    readdirSync(cluster.stateDir).filter((name) => name.startsWith('undo-')),
    [],
  );
  await t.resolves(bob.file.lock(byte(6)), 'a plain one');
  await (await bob.file.lock(byte(0, { repair: true }))).release();
  await t.resolves(bob.file.lock(byte(4, { autorecover: true })));
});

for (const transport of TRANSPORTS) {
  await t.test(`a server comes back with smaller messages, on ${transport}`, async (t) => {
    const cluster = await startCluster(t, { transport });
    const { client, file } = await cluster.member('ann');
    const [log, data] = [await client.open('log', 'w'), seededBytes(6000)];
    await file.write(data, 0, 6000, 0);
    await stop(cluster, client);
    const calls = {
      append: log.append(data),
      chained: client.symlink('t'.repeat(4090), 'link'),
      write: file.write(data, 0, 6000, 6000),
      read: file.read(Buffer.alloc(6000), 0, 6000, 0),
      stat: client.stat('log'),
    };
    const outcomes = Promise.all(Object.values(calls).map(outcomeOf));
    await cluster.start({ limits: { messageBytes: 4096 } });
    t.same(await outcomes, ['EMSGSIZE', 'EMSGSIZE', 'ok', 'ok', 'ok']);
    await t.rejects(calls.append, { message: /limits\.messageBytes/ });
    t.same((await calls.read).buffer, data);
    t.same(await client.readFile('data'), Buffer.concat([data, data]));
    t.same(await log.append(data), { position: 0 });
  });
}

await t.test('a server comes back with room for less memory than a client has', async (t) => {
  const cluster = await startCluster(t, { transport: 'shm' });
  const client = await cluster.join('ann');
  const buffer = client.allocate(32 * MIB);
  await stop(cluster, client);
  const ended = once(client, 'disconnect');
  await cluster.start({ limits: { registeredBytes: 16 * MIB } });
  await ended;
  await t.rejects(client.writeFile('data', buffer), {
    code: 'ENOMEM',
    message: /limits\.registeredBytes/,
  });
});
