// A server that is away, or silent, for longer than its clients care to wait.
import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { runModule, temporaryDirectory, until } from '../support/fixtures.js';
import {
  allAre,
  locksOf,
  outcomeOf,
  outcomesOf,
  queue,
  range,
  testEach,
  watch,
} from './setting.js';

const IMPATIENT = { timeoutMs: 1000 };

function disconnected(client) {
  return until(() => !client.stats().connected);
}

async function together(calls) {
  const outcomes = await Promise.all(Object.values(calls).map((call) => outcomeOf(call())));
  return Object.fromEntries(Object.keys(calls).map((name, at) => [name, outcomes[at]]));
}

await testEach(
  t,
  TRANSPORTS.map((transport) => ({ transport })),
  {
    async 'calls that were never sent time out, and later ones work'(t, cluster) {
      const { client, file } = await cluster.member('ann', IMPATIENT);
      const locked = await client.open('locked', 'w');
      const lock = await locked.lock();
      const buffer = client.allocate(2 ** 17);
      const batch = (op) =>
        client.submitBatch([{ file, op, ranges: [range(0, 4)], buffers: [Buffer.alloc(4)] }]);
      const calls = {
        stat: () => client.stat('/'),
        mkdir: () => client.mkdir('new'),
        appendFile: () => client.appendFile('other', 'x'),
        getFence: () => client.getFence('data'),
        listLocks: () => client.listLocks(),
        append: () => file.append('x'),
        write: () => file.write('x', 0),
        staged: () => file.write(Buffer.alloc(2 ** 17), 0, 2 ** 17, 0),
        read: () => file.read(buffer, 0, buffer.length, 0),
        batchRead: () => batch('read')[0].wait(),
        batchWrite: () => batch('write')[0].wait(),
        testLock: () => file.testLock(),
        lock: () => file.lock({ wait: true }),
      };
      await cluster.stop();
      await disconnected(client);
      t.same(await together(calls), allAre(calls, 'ETIMEDOUT'));
      t.equal(lock.signal.reason?.code, 'ELOCKLOST');
      await cluster.start();
      await until(() => client.stats().connected);
      t.same(
        [(await client.readdir('/')).sort(), (await file.stat()).size],
        [['data', 'locked'], 0],
      );
      t.same(await locksOf(client), []);
      t.same(await outcomesOf(calls), allAre(calls, 'ok'));
      await t.rejects(locked.write('x'), { code: 'ELOCKLOST' });
    },

    async 'closing does not wait for a server that has nothing to answer for'(t, cluster) {
      const { client, file } = await cluster.member('ann', { timeoutMs: Infinity });
      const lock = await (await client.open('other', 'w')).lock();
      const directory = await client.opendir('/');
      await file.write('synced');
      await file.sync();
      await cluster.stop();
      await disconnected(client);
      await t.resolves(Promise.all([file.close(), directory.close()]));
      await t.resolves(client.close());
      await t.resolves(lock.release());
    },

    async 'closing waits for unsynced writes, unless it is told not to'(t, cluster) {
      const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
      for (const { file } of [ann, bob]) await file.write('unsynced');
      await cluster.stop();
      await disconnected(ann.client);
      const closing = watch(ann.client.close());
      const read = outcomeOf(bob.client.readFile('data'));
      await t.rejects(bob.client.close({ signal: AbortSignal.timeout(20) }), { code: 'EINDOUBT' });
      t.same([await read, closing.outcome], ['ECANCELED', 'pending']);
      await cluster.start();
      t.equal(await closing.settled, 'ok');
    },

    async 'a signal ends the waiting for a server that is away'(t, cluster) {
      const { client, file } = await cluster.member('ann', { timeoutMs: Infinity });
      await cluster.stop();
      await disconnected(client);
      const controller = new AbortController();
      const { signal } = controller;
      setMaxListeners(0, signal);
      const calls = {
        stat: () => client.stat('/', { signal }),
        open: () => client.open('data', { signal }),
        create: () => client.open('data', { flags: 'w', signal }),
        readFile: () => client.readFile('data', { signal }),
        read: () => file.read(client.allocate(2 ** 17), { position: 0, signal }),
        write: () => file.write(Buffer.from('never'), { position: 0, signal }),
        append: () => file.append('never', { signal }),
        writeFile: () => client.writeFile('data', 'never', { signal }),
        lock: () => file.lock({ signal }),
        testLock: () => file.testLock({ signal }),
        fence: () => client.fence('data', { allow: [], signal }),
      };
      const watched = Object.entries(calls).map(([name, call]) => [name, watch(call())]);
      await sleep(10);
      controller.abort();
      await sleep(10);
      const outcomes = Object.fromEntries(watched.map(([name, { outcome }]) => [name, outcome]));
      t.same(outcomes, allAre(calls, 'ABORT_ERR'));
      await cluster.start();
      t.equal(await client.readFile('data', 'utf8'), '');
      await until(async () => (await locksOf(client)).length === 0);
    },
  },
);

await testEach(t, [{}], {
  async 'changes that were sent are in doubt, and do not land afterwards'(t, cluster) {
    const { client, file, proxy, plugIn } = await cluster.remoteMember('ann', IMPATIENT);
    const bob = await cluster.member('bob');
    const reserved = await client.open('reserved', { flags: 'w', deny: 'both' });
    await (await bob.client.open('wanted', 'w')).lock();
    const waiter = await queue({ client, file: await client.open('wanted', 'w') });
    proxy.setNewConnections('hang');
    proxy.links[0].mute('client');
    const buffer = client.allocate(2 ** 17);
    const changes = {
      append: () => file.append('x'),
      write: () => file.write('x', 0),
      direct: () => file.write(buffer, 0, buffer.length, 0),
      truncate: () => file.truncate(9),
    };
    t.same(await together({ ...changes, read: () => file.read(Buffer.alloc(1), 0, 1, 0) }), {
      ...allAre(changes, 'EINDOUBT'),
      read: 'ETIMEDOUT',
    });
    t.equal(await waiter.settled, 'ETIMEDOUT');
    await plugIn();
    t.equal((await file.stat()).size, 0);
    t.same(await locksOf(client), ['bob write 0- held']);
    await t.rejects(reserved.write('x'), { code: 'ESTALE' });
    t.same(await outcomesOf(changes), allAre(changes, 'ok'));
  },

  async 'a connection that falls silent is replaced'(t, cluster) {
    await cluster.restart({ leaseMs: 4000 });
    const { client, file, proxy } = await cluster.remoteMember('ann');
    proxy.links[0].mute('server');
    t.same(await file.append('once'), { position: 0 });
    t.equal(await client.readFile('data', 'utf8'), 'once');
    t.equal(client.stats().reconnects, 1);
  },

  async 'a connection that only the client knows to be dead is replaced'(t, cluster) {
    const { file, proxy } = await cluster.remoteMember('ann');
    const lock = await file.lock();
    proxy.links[0].cut('client');
    await file.write('on the new one');
    t.same([lock.signal.aborted, cluster.server.stats().sessions], [false, 1]);
  },

  async 'tries become rarer'(t, cluster) {
    const { proxy, unplug, plugIn } = await cluster.remoteMember('ann');
    const start = performance.now();
    await unplug();
    await until(() => proxy.turnedAway() >= 7);
    // Load can only make this longer. Without back-off, the pauses would add up to 60 ms.
    t.ok(performance.now() - start > 250);
    await plugIn();
  },

  async 'a file that was closed in a break is closed on the server afterwards'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await ann.file.lock();
    const waiter = await queue(bob);
    await ann.unplug();
    await ann.file.close();
    await ann.plugIn();
    t.equal(await waiter.settled, 'ok');
  },
});

await t.test('a process lives while a call waits for the server, and no longer', async (t) => {
  const result = await runModule(
    `import { connect, serve } from 'dafs-native';
     const options = { root: ${JSON.stringify(temporaryDirectory(t))}, port: 0 };
     for (const transport of ['shm', 'tcp']) {
       let server = await serve(options);
       const client = await connect(server.url, { transport, timeoutMs: Infinity });
       const file = await client.open('data', 'w');
       await file.lock({ wait: true });
       await server.close();
       const port = Number(new URL(server.url).port);
       setTimeout(() => (server = serve({ ...options, port, leaseMs: 400 })), 200).unref();
       console.log((await file.stat()).size);
       await (await server).close();
     }`,
    { timeout: 60_000 },
  );
  t.match(result, { status: 0, stdout: '0\n0\n', stderr: /^$/ });
});

await testEach(t, [{}], {
  async 'a process that exits frees its locks at once, and has not released them'(t, cluster) {
    const bob = await cluster.member('bob');
    const result = await runModule(
      `import { connect } from 'dafs-native';
       for (const transport of ${JSON.stringify(TRANSPORTS)}) {
         const file = await (await connect('${cluster.url}', { transport })).open(transport, 'w');
         await file.lock({ autorecover: true });
         await file.write('undone');
       }`,
    );
    t.match(result, { status: 0, stderr: /^$/ });
    for (const transport of TRANSPORTS) {
      const file = await bob.client.open(transport, 'r+');
      await file.lock({ wait: true });
      t.equal((await file.stat()).size, 0, transport);
    }
  },
});
