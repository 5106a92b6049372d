import { readFileSync, writeFileSync } from 'node:fs';
import { setImmediate as turn } from 'node:timers/promises';

import t from 'tap';

import { spawnServer, startClient, until } from '../support/fixtures.js';

const isStopped = (pid) => /^State:\s*T/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'));

await t.test('small files take one round trip', async (t) => {
  const { root, url, child } = await spawnServer(t);
  const client = await startClient(t, url);
  await client.mkdir('/a/b', { recursive: true });
  writeFileSync(`${root}/a/b/file`, Buffer.alloc(4096, 1));

  const calls = {
    readFile: () => client.readFile('/a/b/file'),
    writeFile: () => client.writeFile('/a/b/new', Buffer.alloc(4096, 2)),
    'writeFile with flush': () => client.writeFile('/a/b/new', 'x', { flush: true }),
    appendFile: () => client.appendFile('/a/b/new', 'y'),
    stat: () => client.stat('/a/b/file'),
    'readdir with stats': () => client.readdir('/a/b', { withStats: true }),
    mkdir: () => client.mkdir('/a/b/c'),
    unlink: () => client.unlink('/a/b/file'),
  };
  for (const [name, call] of Object.entries(calls)) {
    child.kill('SIGSTOP');
    await until(() => isStopped(child.pid));
    const done = call();
    await turn();
    const { requests } = client.stats();
    child.kill('SIGCONT');
    await done;
    t.equal(client.stats().requests, requests, `${name} sends nothing after its first reply`);
  }
  t.equal(readFileSync(`${root}/a/b/new`, 'utf8'), 'xy');
});

await t.test(
  'a read into ordinary memory can be given up while the server is silent',
  async (t) => {
    const { root, url, child } = await spawnServer(t);
    writeFileSync(`${root}/file`, Buffer.alloc(100_000, 1));
    const file = await (await startClient(t, url)).open('/file');
    const buffers = [Buffer.alloc(10), Buffer.alloc(100_000)];
    await file.read(Buffer.alloc(100_000), { position: 0 });
    child.kill('SIGSTOP');
    await until(() => isStopped(child.pid));
    const stop = new AbortController();
    const reads = buffers.map((buffer) =>
      t.rejects(file.read(buffer, { position: 0, signal: stop.signal }), { name: 'AbortError' }),
    );
    await turn();
    stop.abort();
    await Promise.all(reads);
    child.kill('SIGCONT');
    await file.close();
    t.ok(
      buffers.every((buffer) => !buffer.includes(1)),
      'the late replies are thrown away',
    );
  },
);
