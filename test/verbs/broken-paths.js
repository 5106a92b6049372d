// RDMA paths that fail while TCP works, and what the devices report of their own failures.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

import t from 'tap';

import { Listener } from '../../dist/transport/listener.js';
import { seededBytes, startServer, until } from '../support/fixtures.js';
import { untilIdle } from '../support/idle.js';
import { batch, filterRoce, Packets, SERVER, startRemoteClient } from './fabric.js';
import { deploy } from './operator.js';

const DATA = seededBytes(300_000);
const BOTH = ['client', 'server'];

async function checkWorks(t, client, transport) {
  await client.writeFile('data', DATA);
  t.ok((await client.readFile('data')).equals(DATA), 'the data comes back');
  t.equal(client.transport, transport);
}

await t.test('no form of a loopback address gets an RDMA listener', async (t) => {
  const forms = ['127.0.0.1', '127.9.8.7', '::1', '0:0:0:0:0:0:0:1', '::1%1', '::ffff:127.0.0.1'];
  for (const address of forms)
    t.throws(() => new Listener('rdma', { address, port: 0 }, t.fail), /loopback/, address);
  for (const host of ['localhost', '127.0.0.1']) {
    const { server, url } = await startServer(t, { host });
    t.same(server.stats().transports, ['shm', 'tcp']);
    t.match((await startRemoteClient(t, url)).stats().fallbacks, { rdma: /loopback address/ });
  }
  for (const host of ['0.0.0.0', '::']) {
    const { url } = await startServer(t, { host });
    const client = await startRemoteClient(t, `dafs://${SERVER}:${new URL(url).port}`);
    t.equal(client.transport, 'rdma', `a server on ${host} still offers RDMA`);
  }
});

await t.test('with a server in its own process', async (t) => {
  const server = await deploy(t, ['--auth', 'none']);
  const { url } = server;

  await t.test('hosts with unequal MTUs use tcp', async (t) => {
    batch('ip', 'link set server0 mtu 1500');
    t.teardown(() => batch('ip', 'link set server0 mtu 9000'));
    const client = await startRemoteClient(t, url);
    t.match(client.stats().fallbacks, { rdma: /same MTU/ });
    await checkWorks(t, client, 'tcp');
  });

  await t.test("so does a path that loses only the server's large packets", async (t) => {
    filterRoce(t, ['client'], [Packets.LARGE, 'drop']);
    const client = await startRemoteClient(t, url);
    t.match(client.stats().fallbacks, { rdma: /same MTU/ });
    await checkWorks(t, client, 'tcp');
  });

  await t.test('the type of service marks the packets of both sides', async (t) => {
    filterRoce(t, BOTH, [Packets.withTypeOfService(106), 'pass'], [Packets.DATA, 'drop']);
    await checkWorks(t, await startRemoteClient(t, url, { rdmaTypeOfService: 106 }), 'rdma');
    t.equal((await startRemoteClient(t, url)).transport, 'tcp', 'unmarked packets do not pass');
  });

  await t.test('a path dies while a lock is held, and the lock is kept over tcp', async (t) => {
    const client = await startRemoteClient(t, url);
    const file = await client.open('locked', 'w+');
    const lock = await file.lock();
    t.equal(client.transport, 'rdma');
    const disconnected = once(client, 'disconnect');
    filterRoce(t, BOTH, [Packets.ALL, 'drop']);
    await file.write(DATA, 0, DATA.length, 0);
    t.match(
      await disconnected,
      [{ message: /retry counter exceeded/ }],
      'the device gave up first',
    );
    t.equal(client.transport, 'tcp');
    t.notOk(lock.signal.aborted);
    const other = await startRemoteClient(t, url, { transport: 'tcp' });
    await t.rejects((await other.open('locked', 'r+')).lock(), { code: 'EAGAIN' });
    t.ok((await file.readFile()).equals(DATA));
  });
});

// This uses the guest's usual device, whose interface can lose its carrier and keep its routes.
await t.test('a port that goes down is noticed at once, by every thread', async (t) => {
  const entries = [];
  const { url } = await startServer(t, { onLog: (entry) => entries.push(entry) });
  const logged = () => entries.filter(({ event }) => event === 'rdma_device');
  const client = await startRemoteClient(t, url, { transport: 'rdma' });
  const worker = new Worker(
    `const { parentPort } = require('node:worker_threads');
     import('${import.meta.resolve('dafs-native')}').then(async ({ connect }) => {
       const client = await connect('${url}', { transport: 'rdma', connectTimeoutMs: 60_000 });
       client.once('disconnect', ({ message }) => parentPort.postMessage(message));
       parentPort.on('message', () => client.close()).postMessage('connected');
     });`,
    { eval: true },
  );
  t.teardown(() => worker.terminate());
  await once(worker, 'message');

  const reasons = Promise.all([once(client, 'disconnect'), once(worker, 'message')]);
  // This thread is blocked meanwhile, so the worker reads the event and has to pass it on.
  execFileSync('sh', ['-c', 'ip link set rdma0 carrier off && sleep 2']);
  const isDown = /port 1 of the RDMA device rxe0 is down/;
  const [[own], [workers]] = await reasons;
  t.match(workers, isDown);
  t.match(own, { code: 'ENETDOWN', message: isDown });
  batch('ip', 'link set rdma0 carrier on');
  await until(() => logged().length > 1);
  t.match(logged(), [
    { level: 'warn', message: isDown },
    { level: 'info', message: /rxe0 is up/ },
  ]);
  await checkWorks(t, client, 'rdma');
});

// This one comes last, because it takes the server's device away.
await t.test('when its device is removed, a server goes on over tcp', async (t) => {
  const server = await deploy(t, ['--auth', 'none']);
  const client = await startRemoteClient(t, server.url);
  const lock = await (await client.open('locked', 'w')).lock();
  t.equal(client.transport, 'rdma');
  // The command waits for every process that has had the device open to end.
  spawn('rdma', ['link', 'delete', 'rxe_server'], { stdio: 'ignore' }).unref();
  await server.untilLogged('transport_ended', /over rdma: the RDMA device was removed/);
  await until(() => client.transport === 'tcp');
  await checkWorks(t, client, 'tcp');
  t.notOk(lock.signal.aborted);
  await untilIdle(server.child.pid);
  const { fallbacks } = (await startRemoteClient(t, server.url)).stats();
  t.match(fallbacks, { rdma: /does not offer RDMA: the RDMA device was removed/ });
});
