// A listening socket whose accept() fails stays ready. The server must say so, and must not spin.
import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';

import t from 'tap';

import { needs } from '../support/environment.js';
import { spawnServer, startClient, startServer, until } from '../support/fixtures.js';
import { untilIdle } from '../support/idle.js';

const portOf = (url) => Number(new URL(url).port);

function listeningDescriptorOf(port) {
  const address = `0100007F:${port.toString(16).toUpperCase().padStart(4, '0')}`;
  const sockets = readFileSync('/proc/self/net/tcp', 'latin1').split('\n');
  const fields = sockets
    .map((line) => line.trim().split(/ +/))
    .find(([, own, , state]) => own === address && state === '0A');
  const isIt = (fd) => readlinkSync(`/proc/self/fd/${fd}`) === `socket:[${fields[9]}]`;
  // The descriptor with which the directory was read has gone by now.
  const open = readdirSync('/proc/self/fd').filter((fd) => existsSync(`/proc/self/fd/${fd}`));
  return Number(open.find(isIt));
}

await t.test('without any descriptor, callers wait until there is one', async (t) => {
  const { url, child } = await spawnServer(t);
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  const earlier = await startClient(t, url, { transport: 'tcp' });
  const limitTo = (count) => execFileSync('prlimit', [`--pid=${child.pid}`, `--nofile=${count}:`]);

  // With so low a limit, even giving up the listener's spare descriptor frees none.
  limitTo(3);
  const waiting = startClient(t, url, { transport: 'tcp', connectTimeoutMs: 60_000 });
  await until(() => log.includes("limit 'descriptors' reached"));
  await untilIdle(child.pid);

  limitTo(1024);
  t.ok((await earlier.stat('/')).isDirectory());
  t.ok((await (await waiting).stat('/')).isDirectory());
  t.equal(log.match(/limit 'descriptors' reached.*Too many open files/g).length, 1);
});

await t.test(
  'a listening socket that fails is closed, and its connections go on',
  { skip: needs({ python3: 'python3' }) },
  async (t) => {
    const entries = [];
    const { url, server } = await startServer(t, { onLog: (entry) => entries.push(entry) });
    const client = await startClient(t, url, { transport: 'tcp' });

    const shutDown = 'import socket; socket.socket(fileno=3).shutdown(socket.SHUT_RDWR)';
    const stdio = ['ignore', 'ignore', 'inherit', listeningDescriptorOf(portOf(url))];
    execFileSync('python3', ['-c', shutDown], { stdio });
    await untilIdle(process.pid);

    const warnings = entries.filter(({ level }) => level === 'warn');
    t.equal(warnings.length, 1);
    t.match(warnings[0], {
      event: 'transport_ended',
      transport: 'tcp',
      message: /no longer listens over tcp: cannot accept a connection: Invalid argument/,
    });
    t.ok((await client.stat('/')).isDirectory());
    await client.close();
    await t.resolves(server.close());
  },
);
