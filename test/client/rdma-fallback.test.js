// How `transport: 'auto'` leaves an RDMA path that does not work. The path here is a TCP proxy that
// the client takes for RDMA. test/verbs/broken-paths.js does the same with real devices.
import { once } from 'node:events';
import { connect as connectTcp, createServer } from 'node:net';

import { serve } from 'dafs-native';
import t from 'tap';

import { DafsError } from '../../dist/base/errors.js';
import { connectIn } from '../../dist/client/connect.js';
import { realWorld } from '../../dist/client/world.js';
import { PROBE_PATH } from '../../dist/protocol/procedures/session.js';
import { handlerOf } from '../../dist/server/procedures/index.js';
import { Upgrades } from '../../dist/server/upgrades.js';
import { seededBytes, startClient, startServer, until } from '../support/fixtures.js';

const MTU = 4096;
const DATA = seededBytes(2 ** 20);

// Every server of this process offers an RDMA port.
const { issue } = Upgrades.prototype;
Upgrades.prototype.issue = function (peer) {
  this.rdmaPort = 1;
  return issue.call(this, peer);
};

/** `path.fate(direction, bytes)` says whether bytes `'pass'`, are `'lost'`, or `'break'` the path. */
async function startPath(t, url) {
  const sockets = [];
  const path = { fate: () => 'pass', opened: [] };
  const proxy = createServer({ noDelay: true }, (near) => {
    const far = connectTcp({ host: '127.0.0.1', port: Number(new URL(url).port), noDelay: true });
    for (const [from, to, direction] of [
      [near, far, 'to the server'],
      [far, near, 'to the client'],
    ]) {
      sockets.push(from);
      from.on('error', () => to.destroy()).on('close', () => to.destroy());
      from.on('data', (bytes) => {
        const fate = path.fate(direction, bytes);
        if (fate === 'pass') to.write(bytes);
        if (fate === 'break') from.destroy();
      });
    }
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  path.cut = () => sockets.splice(0).forEach((socket) => socket.destroy());
  t.teardown(() => proxy.close() && path.cut());

  const open = async (transport, to, signal) => {
    if (transport === 'shm') throw new DafsError('ECONNREFUSED');
    if (transport === 'tcp') return realWorld.open(transport, to, signal);
    path.opened.push(to);
    const connection = await realWorld.open('tcp', { ...to, port: proxy.address().port }, signal);
    return Object.assign(connection, { transport });
  };
  path.connect = async (options) => {
    const client = await connectIn({ ...realWorld, open }, url, options);
    t.teardown(() => client.close());
    return client;
  };
  return path;
}

const above = (limit, direction, fate) => (going, bytes) =>
  going === direction && bytes.length > limit ? fate : 'pass';

/** The release before PROBE_PATH refuses it as too long. */
function forgetProbe(t) {
  const handler = handlerOf(PROBE_PATH.number);
  handler.ignoresMessageLimits = false;
  t.teardown(() => (handler.ignoresMessageLimits = true));
}

await t.test('a sound path is used, also to a server that does not know the probe', async (t) => {
  const path = await startPath(t, (await startServer(t)).url);
  for (const byteOrder of ['little', 'big'])
    t.equal((await path.connect({ byteOrder, checksums: true })).transport, 'rdma');
  forgetProbe(t);
  t.equal((await path.connect()).transport, 'rdma');
});

await t.test('the probe passes a server that allows only short messages', async (t) => {
  const { url } = await startServer(t, { limits: { messageBytes: MTU } });
  const path = await startPath(t, url);
  path.fate = above(MTU, 'to the client', 'break');
  t.equal((await path.connect()).transport, 'tcp');
  path.fate = () => 'pass';
  t.equal((await path.connect()).transport, 'rdma');
});

for (const direction of ['to the server', 'to the client']) {
  await t.test(`a path that loses large packets ${direction} is never used`, async (t) => {
    const path = await startPath(t, (await startServer(t)).url);
    path.fate = above(MTU, direction, 'lost');
    const client = await path.connect({ connectTimeoutMs: 3000 });
    t.match(client.stats(), { transport: 'tcp', fallbacks: { rdma: /same MTU.*too long/ } });
    await client.writeFile('data', DATA);
    t.ok((await client.readFile('data')).equals(DATA));

    path.fate = above(MTU, direction, 'break');
    await t.rejects(path.connect({ transport: 'rdma' }), { message: /same MTU/ });
  });

  await t.test(`a path that breaks under bulk data ${direction} is left`, async (t) => {
    const path = await startPath(t, (await startServer(t)).url);
    path.fate = above(4 * MTU, direction, 'break');
    const client = await path.connect();
    t.equal(client.transport, 'rdma');
    await client.writeFile('data', DATA);
    t.ok((await client.readFile('data')).equals(DATA));
    t.match(client.stats(), { transport: 'tcp', fallbacks: { rdma: /broke 3 times/ } });
    t.equal(path.opened.length, 3);
  });
}

await t.test('a path that changes data is never used', async (t) => {
  const path = await startPath(t, (await startServer(t)).url);
  path.fate = (direction, bytes) => {
    if (direction === 'to the client' && bytes.length > MTU) bytes[MTU] ^= 1;
    return 'pass';
  };
  t.match((await path.connect()).stats().fallbacks, { rdma: /changed the data/ });
});

await t.test("a client that names 'rdma' stays on it, however often it breaks", async (t) => {
  const path = await startPath(t, (await startServer(t)).url);
  const client = await path.connect({ transport: 'rdma', rdmaTypeOfService: 106 });
  for (let count = 0; count < 5; count++) {
    path.cut();
    await once(client, 'reconnect');
  }
  t.equal(client.transport, 'rdma');
  t.same(
    path.opened.map(({ typeOfService }) => typeOfService),
    Array(6).fill(106),
  );
});

await t.test('restarts of the server do not count against the path', async (t) => {
  const { root, url, server: first } = await startServer(t);
  let server = first;
  t.teardown(() => server.close());
  const client = await (await startPath(t, url)).connect();
  for (let count = 0; count < 5; count++) {
    await server.close();
    server = await serve({ root, port: Number(new URL(url).port) });
    await client.stat('/');
  }
  t.equal(client.transport, 'rdma');
});

await t.test('a lock outlasts a path that dies', async (t) => {
  const { url } = await startServer(t, { leaseMs: 8000 });
  const path = await startPath(t, url);
  const client = await path.connect();
  const lock = await (await client.open('file', 'w')).lock();
  path.fate = () => 'lost';
  await until(() => client.transport === 'tcp');
  t.notOk(lock.signal.aborted);
  const other = await (await startClient(t, url)).open('file', 'r+');
  await t.rejects(other.lock({ wait: false }), { code: 'EAGAIN' });
});

await t.test('a type of service is a byte', async (t) => {
  const { url } = await startServer(t);
  for (const rdmaTypeOfService of [-1, 256, 1.5, '106'])
    await t.rejects(startClient(t, url, { rdmaTypeOfService }), /rdmaTypeOfService.*0 to 255/);
});
