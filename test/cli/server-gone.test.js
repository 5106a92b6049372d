import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';

import t from 'tap';

import {
  seededBytes,
  spawnServer,
  startServer,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import { start } from './setting.js';

t.jobs = 2;

t.test('a server that has gone is waited for once, however much is left to do', async (t) => {
  const server = await spawnServer(t);
  writeFileSync(join(server.root, 'file'), 'data');
  const file = `${server.url}/file`;
  const rest = new Array(2000).fill(file);
  const { child, ended } = start(t, 'cat', '--server-timeout', '3', file, '-', ...rest);
  await Promise.race([once(child.stdout, 'data'), ended]);
  server.child.kill('SIGKILL');
  await server.ended;
  child.stdin.end();
  const { status, stdout, stderr } = await ended;
  t.same([status, stdout], [1, 'data']);
  t.ok(stderr === `dafs: ${file}: the server has not answered for 3000 ms\n`.repeat(rest.length));
});

for (const fate of ['SIGKILL', 'SIGSTOP']) {
  t.test(`Ctrl-C ends a copy whose server has had ${fate}`, async (t) => {
    const server = await spawnServer(t);
    const pipe = join(temporaryDirectory(t), 'pipe');
    execFileSync('mkfifo', [pipe]);
    const { child, ended } = start(t, 'cp', '--server-timeout', '6000', pipe, `${server.url}/copy`);
    const writer = await open(pipe, 'w');
    t.teardown(() => writer.close());
    await writer.writeFile(Buffer.alloc(2 ** 20)); // more than a pipe holds, so the copy has begun
    server.child.kill(fate);
    child.kill('SIGINT');
    t.match(await ended, { signal: 'SIGINT', stderr: /^$/ });
    t.same(readdirSync(server.root), []);
  });
}

t.test('an upload starts again after a restart of its server', async (t) => {
  const { server, url, root } = await startServer(t);
  const proxy = await startProxy(t, url);
  const [source, data] = [join(temporaryDirectory(t), 'file'), seededBytes(20 << 20)];
  writeFileSync(source, data);
  const { ended } = start(t, 'cp', '--transport', 'tcp', source, `${proxy.url}/copy`);
  await until(() => proxy.links.length > 0);
  proxy.links[0].cutWhen(() => server.stats().bytesWritten > 0);
  proxy.setNewConnections('close');
  await until(() => proxy.turnedAway() > 0);
  await server.close();
  await startServer(t, { root, port: Number(new URL(url).port) });
  proxy.setNewConnections('pass');
  t.match(await ended, { status: 0, stderr: /^$/ });
  t.ok(readFileSync(join(root, 'copy')).equals(data));
  t.same(readdirSync(root), ['copy']);
});
