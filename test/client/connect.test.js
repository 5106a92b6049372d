import { once } from 'node:events';
import { chmodSync, existsSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';

import { connect, DafsError, serve } from 'dafs-native';
import t from 'tap';

import { needsRoot } from '../support/environment.js';
import {
  runModule,
  startClient,
  startServer,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';

/** A TCP server that is not ours. */
async function stranger(t, onConnection) {
  const sockets = [];
  const server = createServer((socket) => {
    sockets.push(socket.on('error', () => {}));
    onConnection(socket);
  }).listen(0, '127.0.0.1');
  t.teardown(() => [server.close(), sockets.forEach((socket) => socket.destroy())]);
  await once(server, 'listening');
  return `dafs://127.0.0.1:${server.address().port}`;
}

t.test('on one host the automatic choice is shm', async (t) => {
  const { url, server } = await startServer(t);
  const client = await startClient(t, url.replace('127.0.0.1', 'localhost'));
  t.equal(client.transport, 'shm');
  t.equal(server.stats().sessions, 1);
  await client.open('file', 'w');
  await client.close();
  await until(() => server.stats().credits === 0);
  t.match(server.stats(), { sessions: 0, openFiles: 0 });
});

t.test('a named transport fails rather than fall back', async (t) => {
  const { url, server } = await startServer(t);
  t.same(server.stats().transports, ['shm', 'tcp'], 'no RDMA device has a loopback address');
  await t.rejects(connect(url, { transport: 'rdma' }), {
    code: 'ENOTSUP',
    message: /does not offer RDMA: \w/,
  });
});

t.test('a loopback address does not prove one host', { skip: needsRoot() }, async (t) => {
  // The client is in another network namespace, behind a relay on its own loopback.
  const { url } = await startServer(t);
  const relay = `${temporaryDirectory(t)}/relay`;
  const { connect: dial } = await import('node:net');
  const outer = createServer((socket) => {
    socket.pipe(dial(new URL(url).port, '127.0.0.1').on('error', () => {})).pipe(socket);
  }).listen(relay);
  t.teardown(() => void outer.close());
  const { stdout, stderr } = await runModule(
    `import { execSync } from 'node:child_process';
     import * as net from 'node:net';
     import { connect } from 'dafs-native';
     execSync('PATH=$PATH:/usr/sbin ip link set lo up');
     net.createServer((socket) => socket.pipe(net.connect('${relay}')).pipe(socket)).listen(3237);
     const client = await connect('dafs://127.0.0.1');
     await client.writeFile('through', 'the relay');
     console.log(JSON.stringify(client.stats()));
     process.exit();`,
    { wrapper: ['unshare', '--net'] },
  );
  t.equal(stderr, '');
  t.match(JSON.parse(stdout), {
    transport: 'tcp',
    fallbacks: { shm: /another host/, rdma: /RDMA/ },
  });
});

t.test('socketPath', async (t) => {
  const socketPath = `${temporaryDirectory(t)}/dafs.sock`;
  const { server, root } = await startServer(t, { socketPath });
  t.equal((await startClient(t, 'dafs://unused', { socketPath })).transport, 'shm');
  await t.rejects(serve({ root: temporaryDirectory(t), port: 0, socketPath }), {
    code: 'EADDRINUSE',
  });
  await server.close();
  t.notOk(existsSync(socketPath));
  writeFileSync(socketPath, 'precious');
  await t.rejects(serve({ root, port: 0, socketPath }), { code: 'EEXIST' });
});

t.test('a refused connection', async (t) => {
  const { url, server } = await startServer(t);
  await server.close();
  const error = await connect(url).catch((thrown) => thrown);
  t.type(error, DafsError);
  t.match(error, { code: 'ECONNREFUSED', syscall: 'connect', message: url });
});

t.test('a peer that is silent, hangs up, or speaks something else', async (t) => {
  const silent = await stranger(t, () => {});
  await t.rejects(connect(silent, { connectTimeoutMs: 100 }), {
    code: 'ETIMEDOUT',
    message: /100 ms/,
  });
  await t.rejects(connect(silent, { signal: AbortSignal.timeout(20) }), { name: 'AbortError' });
  await t.rejects(connect(await stranger(t, (socket) => socket.destroy())), { code: 'ECONNRESET' });
  const web = await stranger(t, (socket) => socket.write('HTTP/1.1 400 Bad Request\r\n\r\n'));
  await t.rejects(connect(web), { code: 'EPROTO', message: /does not speak DAFS/ });
});

t.test('wrong options and URLs are named', async (t) => {
  const root = temporaryDirectory(t);
  const url = 'dafs://127.0.0.1:1';
  await t.rejects(connect(url, { timeout: 5 }), { message: /'timeout'. Did you mean 'timeoutMs'/ });
  await t.rejects(connect(url, { transport: 'udp' }), {
    message: /'transport'.*'tcp'. Received 'udp'/,
  });
  await t.rejects(connect(url, { timeoutMs: -1 }), { message: /'timeoutMs'.*positive/ });
  await t.rejects(serve({ root, readonly: true }), { message: /Did you mean 'readOnly'/ });
  await t.rejects(serve({ root, port: 70000 }), { message: /'port'.*65535/ });
  await t.rejects(serve({ root: `${root}/missing`, port: 0 }), {
    code: 'ENOENT',
    message: /missing/,
  });
  for (const wrong of ['localhost:3237', 'http://localhost', 'dafs://', 'dafs://h/a?b']) {
    await t.rejects(connect(wrong), { code: 'ERR_INVALID_URL', message: /looks like dafs:/ });
  }
  const error = await connect('dafs://ann:hunter2@127.0.0.1:1').catch((thrown) => thrown);
  t.notMatch(error.message, /hunter2/);
});

t.test(
  "without auth, only the server's own user and root get in",
  { skip: needsRoot() },
  async (t) => {
    const asNobody = (url) =>
      runModule(
        `import { connect } from 'dafs-native';
       await (await connect('${url}')).close(); // loads the addon, which nobody may not read
       process.setuid(65534);
       for (const transport of ['shm', 'tcp']) {
         console.log(await connect('${url}', { transport }).then(() => 'in', ({ code }) => code));
       }`,
      );
    const { url, root } = await startServer(t);
    chmodSync(root, 0o755);
    t.equal((await asNobody(url)).stdout, 'EAUTH\nEAUTH\n');
    t.equal((await asNobody((await startServer(t, { auth: 'none' })).url)).stdout, 'in\nin\n');
    await t.rejects(serve({ root, host: '0.0.0.0', port: 0 }), { message: /other hosts/ });
  },
);

t.test(
  'a crowd fits the queue of a listener, or waits for room',
  { skip: needsRoot() },
  async (t) => {
    const { stdout, stderr } = await runModule(
      `import { execFileSync } from 'node:child_process';
     import { writeFileSync } from 'node:fs';
     import { connect, serve } from 'dafs-native';
     const limit = (count) => writeFileSync('/proc/sys/net/core/somaxconn', String(count));
     execFileSync('ip', ['link', 'set', 'lo', 'up']);
     limit(65535);
     const roomy = await serve({ memory: true, port: 0 });
     console.log(String(execFileSync('ss', ['-Hltn'])).split(/ +/)[2]);
     limit(1);
     const socketPath = '${temporaryDirectory(t)}/socket';
     const tight = await serve({ memory: true, port: 0, socketPath });
     const all = await Promise.all(Array.from({ length: 20 }, () => connect(tight.url, { socketPath })));
     console.log(tight.stats().sessions);
     await Promise.all(all.map((client) => client.close()));
     await Promise.all([roomy.close(), tight.close()]);`,
      { wrapper: ['unshare', '--net'] },
    );
    t.same([stdout, stderr], ['4096\n20\n', '']);
  },
);
