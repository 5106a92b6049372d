// Each limit of docs/limits.md: up to it all works, beyond it the error names it, and others go on.
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';

import { serve } from 'dafs-native';
import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, startPair, startServer, until } from '../support/fixtures.js';
import { dialRaw } from '../support/raw-client.js';
import { startProxy } from '../support/tcp-proxy.js';
import { serverWithUsers, times } from './setting.js';

const KIB = 1024;
const MIB = 1024 * KIB;
const naming = (code, limit) => ({ code, message: new RegExp(`limits\\.${limit}\\b`) });

await t.test('sessions, in all and of one user', async (t) => {
  const { server, url, join } = await serverWithUsers(t, { sessions: 3, sessionsPerUser: 2 });
  const proxy = await startProxy(t, url);
  const [first, second] = [await join('ann'), await join('ann', { transport: 'tcp' }, proxy.url)];
  await t.rejects(join('ann'), naming('ENOBUFS', 'sessionsPerUser'));
  await join('bob');
  await t.rejects(join('eve'), naming('ENOBUFS', 'sessions'));

  const reconnected = once(second, 'reconnect');
  proxy.links[0].cut('client');
  await reconnected;
  t.equal(server.stats().sessions, 3, 'a connection that is dead without notice can be replaced');
  await first.close();
  await t.resolves(join('eve'), 'there is room the moment that one has gone');
});

await t.test('open files, of one client and of one user', async (t) => {
  const { root, server, join } = await serverWithUsers(t, { opens: 4, opensPerUser: 6 });
  writeFileSync(`${root}/file`, 'kept');
  const [ann, twin, bob] = [await join('ann'), await join('ann'), await join('bob')];
  const outcomes = await Promise.allSettled(times(20, () => ann.open('file')));
  const files = outcomes.flatMap(({ value }) => value ?? []);
  t.equal(files.length, 4, 'also when all are asked for at once');
  for (const attempt of [
    () => ann.open('new', 'w'),
    () => ann.open('file', 'w'),
    () => ann.readFile('file'),
  ])
    await t.rejects(attempt(), naming('EMFILE', 'opens'));
  t.same([existsSync(`${root}/new`), readFileSync(`${root}/file`, 'utf8')], [false, 'kept']);

  await Promise.all(times(2, () => twin.open('file')));
  await t.rejects(twin.open('file'), naming('EMFILE', 'opensPerUser'));
  await t.resolves(Promise.all(times(4, () => bob.open('file'))));

  await files[0].close();
  for (let round = 0; round < 10; round++) {
    await t.rejects(ann.open('missing'), { code: 'ENOENT' });
    await (await ann.open('file')).close();
  }
  await ann.close();
  await t.resolves(Promise.all(times(2, () => twin.open('file'))));
  t.equal(server.stats().openFiles, 8);
});

await t.test('opening and downgrading again and again takes no more than the limit', async (t) => {
  const { root, url } = await startServer(t, { limits: { opens: 4 } });
  writeFileSync(`${root}/file`, '');
  const client = await (await dialRaw(t, url)).start();
  const statuses = [];
  for (let round = 0; round < 5; round++) {
    const { status, file, stateId } = await client.call('OPEN', client.opening('file'));
    statuses.push(status === 'OK');
    if (file) await client.ok('OPEN_DOWNGRADE', { file, stateId, access: 1 });
  }
  t.same(statuses, [true, true, true, true, false]);
});

await t.test('locks, of one client and of one user', async (t) => {
  const { server, join } = await serverWithUsers(t, { locks: 3, locksPerUser: 4 });
  const [ann, twin, bob] = await Promise.all(
    ['ann', 'ann', 'bob'].map(async (name) => (await join(name)).open('file', 'a+')),
  );
  const byte = (position, more) => ({ position, length: 1, ...more });
  const held = [await ann.lock(byte(0)), await ann.lock(byte(2, { persistent: true }))];
  const other = await bob.lock(byte(4));
  const waiting = ann.lock(byte(4, { wait: true }));
  await t.rejects(ann.lock(byte(6)), naming('ENOLCK', 'locks'), 'a wait counts');
  await other.release();
  await t.resolves(waiting, 'and is served at the limit');

  await twin.lock(byte(8));
  await t.rejects(twin.lock(byte(10)), naming('ENOLCK', 'locksPerUser'));
  await bob.lock(byte(10));
  t.equal(server.stats().locks, 5);
  await held[1].release();
  await t.resolves(ann.lock(byte(12)));
  await ann.close();
  await t.resolves(Promise.all([twin.lock(byte(0)), twin.lock(byte(2))]));
});

await t.test('unlocking the middle of a range cannot pass the limit', async (t) => {
  const { root, server, url } = await startServer(t, { limits: { locks: 3 } });
  writeFileSync(`${root}/file`, '');
  const client = await (await dialRaw(t, url)).start();
  const range = { ...(await client.open('file')), type: 2 };
  await client.ok('LOCK', { ...range, position: 0n, length: 100n });
  for (const position of [10n, 20n, 30n, 40n])
    await client.call('LOCKU', { ...range, position, length: 1n });
  t.equal(server.stats().locks, 3);
  await client.ok('LOCKU', { ...range, position: 0n, length: 100n });
  t.equal(server.stats().locks, 0);
});

await t.test('a client that is at its limits gets all back after a restart', async (t) => {
  const limits = { opens: 3, locks: 3 };
  const { root, server, url, client } = await startPair(t, {}, { limits });
  const files = await Promise.all(times(3, (index) => client.open(`${index}`, 'w')));
  const locks = await Promise.all(files.map((file) => file.lock()));
  const reconnected = once(client, 'reconnect');
  await server.close();
  const next = await startServer(t, { root, limits, port: Number(new URL(url).port) });
  await reconnected;
  t.match(next.server.stats(), { openFiles: 3, locks: 3 });
  t.notOk(locks.some(({ signal }) => signal.aborted));
  await t.rejects(files[0].lock({ position: 9 }), { code: 'ENOLCK' });
});

for (const memory of [false, true]) {
  await t.test(`path depth, in ${memory ? 'memory' : 'a directory'}`, async (t) => {
    const { url, client } = await startPair(t, {}, { memory, limits: { pathDepth: 3 } });
    const tooDeep = naming('ENAMETOOLONG', 'pathDepth');
    await client.mkdir('a/b/c', { recursive: true });
    await client.writeFile('a/b/file', 'deep');
    await t.rejects(client.mkdir('a/b/c/d'), tooDeep);
    await t.rejects(client.writeFile('a/b/c/d', ''), tooDeep);
    await t.rejects(client.rename('a/b/file', 'a/b/c/d'), tooDeep);
    await t.rejects(client.link('a/b/file', 'a/b/c/d'), tooDeep);
    await t.rejects(client.stat('a/b/c/d'), tooDeep);
    await t.rejects((await startClient(t, `${url}/a/b`)).mkdir('c/d'), tooDeep);
    t.same(await client.readdir('a/b/c'), []);
    t.equal(await client.readFile('a/b/file', 'utf8'), 'deep');
  });
}

await t.test('the usual depth is above real use', async (t) => {
  const { root, client } = await startPair(t);
  const path = 'd/'.repeat(511);
  mkdirSync(`${root}/${path}`, { recursive: true });
  await client.writeFile(`${path}file`, 'deep');
  t.equal(readFileSync(`${root}/${path}file`, 'utf8'), 'deep');
});

await t.test('registered memory', async (t) => {
  const { url } = await startServer(t, { limits: { registeredBytes: 16 * MIB } });
  const client = await startClient(t, url, { transport: 'shm' });
  const buffer = client.allocate(8 * MIB);
  t.throws(() => client.allocate(1), naming('ENOMEM', 'registeredBytes'));
  const data = seededBytes(20 * MIB);
  await client.writeFile('file', data);
  t.ok((await client.readFile('file')).equals(data), 'staging still has its room');
  client.free(buffer);
  t.equal(client.allocate(8 * MIB).length, 8 * MIB);
  t.equal(client.stats().reconnects, 0);
  const remote = await startClient(t, url, { transport: 'tcp' });
  t.equal(remote.allocate(32 * MIB).length, 32 * MIB, 'on tcp it costs the server nothing');
});

const LOWEST = { messageBytes: 4 * KIB, transferBytes: 64 * KIB, batchRequests: 2 };

for (const transport of TRANSPORTS) {
  await t.test(`a client keeps to the lowest sizes by itself, on ${transport}`, async (t) => {
    const { root, client } = await startPair(t, { transport, checksums: true }, { limits: LOWEST });
    for (const length of [3000, 6000, 300 * KIB]) {
      const data = seededBytes(length);
      await client.writeFile('file', data);
      await client.appendFile('file', data);
      t.ok(readFileSync(`${root}/file`).equals(Buffer.concat([data, data])));
      t.ok((await client.readFile('file')).equals(Buffer.concat([data, data])));
    }
    const file = await client.open('batch', 'w+');
    const [from, to] = [client.allocate(4 * MIB), client.allocate(4 * MIB)];
    from.set(seededBytes(from.length));
    for (const [op, buffer] of [
      ['write', from],
      ['read', to],
    ]) {
      const entries = times(32, (index) => {
        const [position, length] = [index * 128 * KIB, 128 * KIB];
        const buffers = [buffer.subarray(position, position + length)];
        return { file, op, ranges: [{ position, length }], buffers };
      });
      await Promise.all(client.submitBatch(entries).map((request) => request.wait()));
    }
    t.ok(to.equals(from));
    await t.rejects(file.append(Buffer.alloc(64 * KIB + 1)), {
      code: 'EMSGSIZE',
      message: /65536/,
    });
    await client.copyFile('batch', 'copy');
    t.ok(readFileSync(`${root}/copy`).equals(from));
    await client.setXattr('file', 'user.long', seededBytes(3900));
    t.same(await client.getXattr('file', 'user.long'), seededBytes(3900));
    await t.rejects(client.stat('name/'.repeat(500)), { code: 'ENAMETOOLONG' });
  });
}

await t.test('and the server holds any other to them', async (t) => {
  const { root, url } = await startServer(t, { limits: { ...LOWEST, credentials: 2 } });
  writeFileSync(`${root}/file`, seededBytes(MIB));
  const client = await (await dialRaw(t, url)).start({ maxRequestBytes: 8192 });
  t.match(client.terms, { maxRequestBytes: 4096, maxResponseBytes: 4096, maxCredentials: 2 });
  const open = await client.open('file');
  const buffer = client.link.register(Buffer.alloc(MIB));
  t.match(await client.call('READ_DIRECT', { ...open, length: MIB, buffers: [buffer] }), {
    length: 64 * KIB,
  });
  const appending = { ...open, stability: 1, length: 64 * KIB + 1, buffer };
  t.equal(await client.status('APPEND_DIRECT', appending), 'WRITE_TOOBIG');
  const data = Buffer.alloc(5000);
  t.equal(await client.status('WRITE_INLINE', { ...open, length: data.length, data }), 'INVAL');
  const requests = times(3, (id) => ({ ...open, id: BigInt(id), ranges: [], buffers: [] }));
  t.equal(await client.status('BATCH_SUBMIT', { requests, synchronous: 1 }), 'WHOA_COWBOY');
  t.ok(readFileSync(`${root}/file`).equals(seededBytes(MIB)));
});

await t.test('connections that do not authenticate', async (t) => {
  await t.test('are closed after their time, as are those that have said goodbye', async (t) => {
    const { server, url } = await startServer(t, { limits: { handshakeMs: 1500 } });
    const [staying, leaving] = await Promise.all(
      times(2, async () => (await dialRaw(t, url)).start()),
    );
    const startedAt = performance.now();
    const [silent, halfWay] = [await dialRaw(t, url), await dialRaw(t, url)];
    await halfWay.connect({}, { procedure: 'CLIENT_CONNECT' });
    await leaving.ok('DISCONNECT');
    await Promise.all([silent, halfWay, leaving].map(({ link }) => link.closed));
    t.ok(performance.now() - startedAt >= 1400);
    t.equal(await staying.status('NULL'), 'OK');
    t.match(server.stats(), { handshakes: 0, sessions: 1 });
  });

  await t.test('make room for newcomers, oldest first', async (t) => {
    const { server, url } = await startServer(t, { limits: { handshakes: 8 } });
    const idle = [];
    for (let count = 0; count < 20; count++) idle.push(await dialRaw(t, url));
    await Promise.all(idle.slice(0, 12).map(({ link }) => link.closed));
    t.equal(server.stats().handshakes, 8);
    t.notOk(idle.slice(12).some(({ link }) => link.isClosed));
    await t.resolves((await startClient(t, url)).readdir('/'));
    await Promise.all(idle.map(({ link }) => link.close()));
    await until(() => server.stats().handshakes === 0);
  });
});

await t.test('a limit that cannot work is refused by name', async (t) => {
  for (const [limits, message] of [
    [{ opens: 0 }, /'limits.opens' of serve\(\) must be a whole number from 1/],
    [{ transferBytes: 2 * MIB }, /'limits.transferBytes'.* from 65536 to 1048576/],
    [{ session: 5 }, /'limits.session'. Did you mean 'sessions'/],
    [[], /'limits' of serve\(\) must be an object/],
  ])
    await t.rejects(serve({ memory: true, port: 0, limits }), { message });
});
