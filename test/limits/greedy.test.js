// With default settings, a client that takes all it can leaves room for the others, and costs nobody a lock.
import { once } from 'node:events';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect as connectTcp } from 'node:net';
import { connect as connectTls } from 'node:tls';

import t from 'tap';

import { passwordFileOf } from '../auth/setting.js';
import { outcomeOf } from '../cluster/setting.js';
import { makeAuthority, needsOpenssl } from '../support/certificates.js';
import { TRANSPORTS } from '../support/environment.js';
import { startClient, temporaryDirectory, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import { spawnLimitedServer, times } from './setting.js';

const DESCRIPTORS = 256;
const USERS = { greedy: 'password', holder: 'password', newcomer: 'password' };

/** Calls `take` until it fails, and returns the error. */
async function exhaust(take) {
  for (let count = 0; count <= DESCRIPTORS; count++) {
    const error = await take().then(
      () => undefined,
      (thrown) => thrown,
    );
    if (error) return error;
  }
  throw new Error('no limit was met');
}

function oneByteRead(file) {
  return { file, op: 'read', ranges: [{ position: 0, length: 1 }], buffers: [Buffer.alloc(1)] };
}

async function start(t, { transport, hasTls }) {
  const root = temporaryDirectory(t);
  mkdirSync(`${root}/wide`);
  for (const path of [root, `${root}/wide`]) chmodSync(path, 0o777);
  for (let at = 0; at < 400; at++) writeFileSync(`${root}/wide/${`${at}`.padStart(250, '0')}`, '');
  writeFileSync(`${root}/data`, 'data');
  const args = ['--password-file', passwordFileOf(t, USERS)];
  let tls;
  if (hasTls) {
    const authority = makeAuthority(t);
    const { cert, key } = authority.filesOf(authority.issueForServer());
    args.push('--tls-cert', cert, '--tls-key', key);
    tls = { ca: authority.ca };
  }
  const server = await spawnLimitedServer(t, root, DESCRIPTORS, args);
  const join = (user, url = server.url, more = {}) =>
    startClient(t, url, {
      transport,
      tls,
      auth: { user, password: USERS[user], allowCleartext: true },
      ...more,
    });
  return { ...server, join, tls };
}

for (const setting of [
  ...TRANSPORTS.map((transport) => ({ transport })),
  { transport: 'tcp', hasTls: true },
]) {
  const name = setting.hasTls ? 'TLS' : setting.transport;
  const skip =
    setting.hasTls && (TRANSPORTS.includes('rdma') ? 'TLS does not use RDMA' : needsOpenssl());
  await t.test(`one user takes all the descriptors it can, on ${name}`, { skip }, async (t) => {
    const { url, join, tls, limitsLogged } = await start(t, setting);
    const proxy = await startProxy(t, url);
    const scheme = new URL(url).protocol;
    const holder = await join('holder', proxy.url.replace('dafs:', scheme), { transport: 'tcp' });
    const lock = await (await holder.open('locked', 'w')).lock();

    const greedy = [await join('greedy')];
    for (let count = 0; count < 150; count++) {
      const directory = await greedy[0].opendir('wide');
      await directory.read();
    }
    const refusedSession = await exhaust(async () => greedy.push(await join('greedy')));
    t.match(refusedSession, { code: 'ENOBUFS', message: /limits\.descriptors/ });
    t.equal(await outcomeOf(greedy[0].writeFile('own', 'x')), 'ok', 'its own clients still work');
    const codes = new Set();
    for (const client of greedy) {
      const error = await exhaust(async () => {
        const file = await client.open('data');
        await client.submitBatch([oneByteRead(file)])[0].wait(); // which opens a back channel
      });
      codes.add(`${error.code} ${error.status}`);
    }
    t.same([...codes], ['EMFILE OPEN_LIMIT']);
    const { hostname: host, port } = new URL(url);
    const idle = times(100, () =>
      (tls ? connectTls({ host, port, ...tls }) : connectTcp({ host, port })).on('error', () => {}),
    );
    t.teardown(() => idle.forEach((socket) => socket.destroy()));
    await until(() => idle.filter((socket) => socket.resume().destroyed).length >= 68);

    const reconnected = once(holder, 'reconnect');
    for (const link of proxy.links) link.cut();
    await reconnected;
    t.equal(lock.signal.aborted, false);
    for (const client of [holder, await join('newcomer')]) {
      await client.mkdir('made/deep', { recursive: true });
      await client.copyFile('data', 'made/deep/copy');
      t.equal(await client.readFile('made/deep/copy', 'utf8'), 'data');
      await client.rm('made', { recursive: true });
    }
    const logged = await limitsLogged();
    t.same(
      logged.filter(({ user }) => user).map(({ limit, user }) => `${limit} ${user}`),
      ['descriptors greedy'],
    );
    t.notMatch(JSON.stringify(logged), /too many open files/i, 'the process never ran out');
  });
}

await t.test('one client can still open three fifths of the descriptors', async (t) => {
  const { join, root } = await start(t, { transport: TRANSPORTS[0] });
  const client = await join('greedy');
  let count = 0;
  await exhaust(() => client.open('data').then(() => count++));
  t.equal(count, Math.ceil((DESCRIPTORS * 3) / 5));
  await (await join('greedy')).writeFile('other', 'of the same user');
  t.equal(readFileSync(`${root}/other`, 'utf8'), 'of the same user');
});
