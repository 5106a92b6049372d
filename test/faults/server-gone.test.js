import { once } from 'node:events';

import { connect } from 'dafs-native';
import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { runModule, spawnServer, startClient, startServer, until } from '../support/fixtures.js';

const TIMEOUT_MS = process.env.RDMA_VM_ADDR ? 5000 : 1000;

for (const transport of TRANSPORTS) {
  await t.test(`a server on ${transport}`, async (t) => {
    const { url, child, ended } = await spawnServer(t);

    await t.test('falls silent', async (t) => {
      const client = await startClient(t, url, { transport, timeoutMs: TIMEOUT_MS });
      const file = await client.open('data', 'w+');
      child.kill('SIGSTOP');
      const disconnected = once(client, 'disconnect');
      await Promise.all([
        t.rejects(file.read(client.allocate(10), 0, 10, 0), {
          code: 'ETIMEDOUT',
          message: /not answered/,
        }),
        t.rejects(file.write('data', 0), { code: 'EINDOUBT' }),
        t.rejects(connect(url, { transport, connectTimeoutMs: 200 }), { code: 'ETIMEDOUT' }),
      ]);
      t.match(await disconnected, [{ code: 'ETIMEDOUT' }]);
    });

    await t.test('is killed', async (t) => {
      child.kill('SIGCONT');
      const client = await startClient(t, url, { transport, timeoutMs: TIMEOUT_MS });
      const [synced, unsynced] = [await client.open('a', 'w'), await client.open('b', 'w')];
      await Promise.all([synced.write('a').then(() => synced.sync()), unsynced.write('b')]);
      const disconnected = once(client, 'disconnect');
      child.kill('SIGKILL');
      await ended;
      await disconnected;
      await t.resolves(synced.close());
      await Promise.all([
        t.rejects(client.stat('a'), { code: 'ETIMEDOUT' }),
        t.rejects(client.mkdir('d'), { code: 'ETIMEDOUT' }, 'what was never sent is not in doubt'),
        t.rejects(unsynced.close(), { code: 'EINDOUBT' }, 'unsynced data is not passed over'),
      ]);
    });
  });

  await t.test(`a killed client costs nothing after its lease, on ${transport}`, async (t) => {
    const { url, server } = await startServer(t, { leaseMs: 300 });
    const { signal } = await runModule(
      `import { connect } from 'dafs-native';
       const client = await connect('${url}', { transport: '${transport}' });
       const file = await client.open('data', 'w+');
       const buffer = client.allocate(2 ** 20);
       for (let i = 0; i < 20; i++) file[i % 2 ? 'submitRead' : 'submitWrite'](buffer, 0);
       await file.stat();
       process.kill(process.pid, 'SIGKILL');`,
    );
    t.equal(signal, 'SIGKILL');
    await until(() => server.stats().credits === 0 && server.stats().openFiles === 0);
    t.ok((await (await startClient(t, url, { transport })).stat('data')).isFile());
  });
}
