// dafs+tls:// as a transport.
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect as connectTcp, createServer } from 'node:net';
import { connect as connectTls } from 'node:tls';

import { connect } from 'dafs-native';
import t from 'tap';

import { entriesOver, outcomes } from '../support/batches.js';
import { makeAuthority, needsOpenssl } from '../support/certificates.js';
import { runModule, seededBytes, startClient, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import { attempt, passwordFileOf, startTap, startWith, usesBackChannel } from './setting.js';

const MiB = 2 ** 20;
const secured = (url) => url.replace('dafs:', 'dafs+tls:');
const addressOf = (url) => ({ host: '127.0.0.1', port: Number(new URL(url).port) });

t.test('TLS', { skip: needsOpenssl() }, async (t) => {
  const authority = makeAuthority(t);
  const tls = authority.issueForServer();
  const { ca } = authority;
  const OVER_TLS = { tls: { ca }, transport: 'tcp' };
  const start = (t, more) => startWith(t, { tls, ...more });

  await t.test('nothing can be read on the wire', async (t) => {
    const auth = { passwordFile: passwordFileOf(t, { alice: 'the-password' }) };
    const readable = async ({ url, server }, options) => {
      const tap = await startTap(t, url);
      const login = { auth: { user: 'alice', password: 'the-password' }, transport: 'tcp' };
      const client = await startClient(t, tap.url, { ...login, ...options });
      await client.writeFile('the-name', 'the-content'.repeat(10_000));
      await client.readFile('the-name');
      t.ok(await usesBackChannel(client, server));
      const words = ['the-password', 'the-name', 'the-content', 'SFAD'];
      return words.filter((word) => tap.seen().includes(word));
    };
    t.equal((await readable(await startWith(t, { auth }))).length, 4, 'as it can without TLS');
    t.strictSame(await readable(await start(t, { auth }), OVER_TLS), []);
  });

  await t.test('neither side takes RDMA, or plain TCP', async (t) => {
    const [secure, plain] = [await start(t), await startWith(t)];
    t.strictSame(secure.server.stats().transports, ['shm', 'tcp']);
    await t.rejects(connect(secure.url, { tls: { ca }, transport: 'rdma' }), /not encrypted/);
    for (const transport of ['auto', 'tcp']) {
      t.match(await attempt(secure.url.replace('+tls', ''), { transport }), {
        code: 'ECONNRESET',
        message: /may speak only dafs\+tls:\/\//,
      });
      t.match(await attempt(secured(plain.url), { tls: { ca }, transport }), {
        code: 'ECONNRESET',
        message: /if the server has no TLS, use dafs:\/\//,
      });
    }
    t.equal(plain.server.stats().requests + secure.server.stats().requests, 0);
    await t.rejects(start(t, addressOf(secure.url)), { code: 'EADDRINUSE', path: secure.url });
    await secure.server.close();
    t.match(await attempt(secure.url, OVER_TLS), { code: 'ECONNREFUSED' });
  });

  await t.test('large transfers go both ways at once', async (t) => {
    const { url, root } = await start(t);
    const client = await startClient(t, url, { ...OVER_TLS, checksums: true });
    const [first, second] = [seededBytes(24 * MiB + 1, 1), seededBytes(24 * MiB + 3, 2)];
    await client.writeFile('first', first);
    const [read] = await Promise.all([
      client.readFile('first'),
      client.writeFile('second', second),
    ]);
    t.ok(read.equals(first));
    t.ok(readFileSync(`${root}/second`).equals(second));

    const buffer = client.allocate(8 * MiB);
    const file = await client.open('second');
    const moved = await outcomes(client.submitBatch(entriesOver(file, 'read', buffer, MiB / 16)));
    t.strictSame(new Set(moved), new Set([MiB / 16]));
    t.ok(buffer.equals(second.subarray(0, buffer.length)), 'in a batch, into registered memory');
  });

  await t.test('an append happens once, whichever way its connection breaks', async (t) => {
    const started = await start(t);
    const proxy = await startProxy(t, started.url);
    const client = await startClient(t, secured(proxy.url), OVER_TLS);
    const log = await client.open('log', 'a');
    const records = [];
    let cuts = 0;
    for (const side of ['server', 'client']) {
      for (const bytes of [10, 100_000]) {
        records.push(seededBytes(bytes, records.length));
        proxy.links.at(-1).cutAfter(side, 0, () => cuts++);
        await log.append(records.at(-1));
      }
    }
    records.push(Buffer.from('across a restart'));
    await Promise.all([started.restart(), log.append(records.at(-1))]);
    t.equal(cuts, 4);
    t.ok(readFileSync(`${started.root}/log`).equals(Buffer.concat(records)));
  });

  await t.test('a damaged record breaks the connection, and changes nothing', async (t) => {
    const { url, root } = await start(t);
    let damage = 1;
    const meddler = createServer((near) => {
      const far = connectTcp(addressOf(url));
      near.on('data', (data) => {
        if (data.length > 3000 && damage-- > 0) data[2000] ^= 1;
        far.write(data);
      });
      far.pipe(near.on('error', () => {}).on('close', () => far.destroy()));
      far.on('error', () => near.destroy());
    });
    await once(meddler.listen(0, '127.0.0.1'), 'listening');
    t.teardown(() => meddler.close());
    const client = await startClient(t, `dafs+tls://127.0.0.1:${meddler.address().port}`, OVER_TLS);
    const data = seededBytes(5000);
    await client.writeFile('a', data);
    t.ok(readFileSync(`${root}/a`).equals(data));
    t.equal(client.stats().reconnects, 1);
  });

  await t.test('a process ends by itself, and its locks go at once', async (t) => {
    const { url, server } = await start(t, { leaseMs: 3_600_000 });
    for (const ending of ['', 'process.exit();']) {
      const { status, stderr } = await runModule(`
        import { connect } from 'dafs-native';
        const client = await connect('${url}', ${JSON.stringify(OVER_TLS)});
        const file = await client.open('a', 'w+');
        await file.lock();
        const ranges = [{ position: 0, length: 1 }];
        await client.submitBatch([{ file, op: 'write', ranges, buffers: [Buffer.of(1)] }])[0].wait();
        ${ending}`);
      t.strictSame([status, stderr], [0, '']);
      await until(() => server.stats().locks + server.stats().openFiles === 0);
    }
  });

  await t.test("a server's process ends when it has closed", async (t) => {
    const { status, stderr } = await runModule(`
      import { once } from 'node:events';
      import { createConnection } from 'node:net';
      import { connect, serve } from 'dafs-native';
      const server = await serve({ memory: true, port: 0, tls: ${JSON.stringify(tls)} });
      const stalled = createConnection(new URL(server.url).port, '127.0.0.1').on('error', () => {});
      await once(stalled, 'connect');
      await (await connect(server.url, ${JSON.stringify(OVER_TLS)})).stat('/');
      await server.close();`);
    t.strictSame([status, stderr], [0, '']);
  });

  await t.test('no descriptor is left over', async (t) => {
    const { url, server } = await start(t, { auth: { local: true } });
    const descriptors = () => readdirSync('/proc/self/fd').length;
    const everyKind = async () => {
      await attempt(url, OVER_TLS);
      await attempt(url, { tls: { ca } });
      await attempt(url, { tls: { ca, servername: 'files.test' } });
      await attempt(url, { ...OVER_TLS, auth: { user: 'alice', password: 'x' } });
      await attempt(url.replace('+tls', ''));
      const abrupt = connectTcp(addressOf(url));
      await once(abrupt, 'connect');
      abrupt.resetAndDestroy();
    };
    await everyKind();
    const before = descriptors();
    for (let round = 0; round < 15; round++) await everyKind();
    await until(() => descriptors() <= before && server.stats().handshakes === 0);
    t.pass();
  });

  await t.test('a handshake that stalls is closed in time', async (t) => {
    const { url, server } = await start(t, { limits: { handshakeMs: 500 } });
    const silent = connectTcp(addressOf(url));
    const halfway = connectTcp(addressOf(url));
    halfway.write(Buffer.of(22, 3, 1, 1, 0, 1));
    const mute = connectTls({ ...addressOf(url), ca });
    const closed = (socket) => new Promise((resolve) => socket.resume().on('close', resolve));
    await Promise.all([silent, halfway, mute].map((each) => closed(each.on('error', () => {}))));
    t.equal(server.stats().handshakes, 0);
  });

  await t.test('many that stall lock nobody out', async (t) => {
    const { url, server } = await start(t, { limits: { handshakes: 8, handshakeMs: 3_600_000 } });
    const flood = Array.from({ length: 40 }, () =>
      connectTcp(addressOf(url)).on('error', () => {}),
    );
    await until(() => flood.filter((socket) => socket.resume().closed).length === 32);
    t.equal(server.stats().handshakes, 8);
    t.equal(await attempt(url, OVER_TLS), 'tcp');
    await server.close();
    await until(() => flood.every(({ closed }) => closed));
  });

  await t.test('a client gives up on a server that stalls', async (t) => {
    const proxy = await startProxy(t, (await start(t)).url, { admitted: 0, ignores: true });
    const url = secured(proxy.url);
    t.match(await attempt(url, { ...OVER_TLS, connectTimeoutMs: 100 }), { code: 'ETIMEDOUT' });
    const signal = AbortSignal.timeout(100);
    t.match(await attempt(url, { ...OVER_TLS, signal }), { name: 'AbortError' });
  });
});
