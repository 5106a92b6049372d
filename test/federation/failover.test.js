// Which location a client uses, and what becomes of its open files when that fails.
import * as fs from 'node:fs';
import { performance } from 'node:perf_hooks';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, until } from '../support/fixtures.js';
import { outcomeOf, provide, startCell, startMortalCell } from './cells.js';

const DATA = seededBytes(1 << 20);

async function replicate({ cell, servers: [source, ...others] }, files) {
  await provide(cell, source, 'data', files);
  await cell.replicate(
    'data',
    'copy',
    others.map((each) => each.at('copy')),
  );
  await cell.attach('copy', 'copy');
}

async function serverOf(client, servers) {
  const { server } = await client.locate('/acme/copy');
  return servers.find(({ url }) => url === server);
}

await t.test('clients spread over the locations, and keep to the nearest site', async (t) => {
  const made = await startCell(t, 4);
  const { cell, servers, connect } = made;
  await replicate(made, { file: '' });
  const chosen = async (count) => {
    const clients = await Promise.all(
      Array.from({ length: count }, () => connect(servers[0], '', { transport: 'tcp' })),
    );
    const all = await Promise.all(clients.map((client) => serverOf(client, servers)));
    return servers.map((server) => all.filter((each) => each === server).length);
  };
  t.strictSame(await chosen(6), [0, 2, 2, 2]);
  t.strictSame((await cell.status()).servers.map(({ load }) => load).sort(), [0, 2, 2, 2]);

  await cell.site('far', { servers: [servers[1].url] });
  await cell.site('near', { servers: [servers[2].url] });
  await cell.site('none', { servers: [servers[3].url] });
  await cell.site('here', {
    networks: ['127.0.0.0/8', '10.0.0.0/8'],
    costs: { far: 100, near: 5 },
  });
  t.strictSame(await chosen(3), [0, 0, 3, 0], 'cost counts before load');
  await servers[2].stop();
  t.strictSame(await chosen(2), [0, 2, 0, 0], 'then the next');
});

await t.test('real failures', async (t) => {
  const made = await startMortalCell(t, 3);
  const { cell, servers } = made;
  await replicate(made, { big: DATA });
  for (const transport of TRANSPORTS) {
    for (const how of ['SIGKILL', 'SIGSTOP']) {
      await t.test(`reads carry on over ${transport} after ${how}`, async (t) => {
        const client = await startClient(t, servers[0].url, { transport });
        const [file, directory] = [
          await client.open('/acme/copy/big'),
          await client.open('/acme/copy'),
        ];
        const first = await serverOf(client, servers);
        const [direct, batched] = [client.allocate(DATA.length), client.allocate(DATA.length)];
        await file.submitRead(batched, 0, { latencyMs: 1 }).wait();
        first.signal(how);
        const start = performance.now();
        const plain = Buffer.alloc(DATA.length);
        const [whole] = await Promise.all([
          client.readFile('/acme/copy/big'),
          file.read(direct, 0, DATA.length, 0),
          file.read(plain, 0, DATA.length, 0),
          file.submitRead(batched.fill(0), 0, { latencyMs: 1 }).wait(),
          directory.stat(),
          client.readdir('/acme/copy'),
        ]);
        t.comment(`${Math.round(performance.now() - start)} ms`);
        t.ok([whole, direct, plain, batched].every((each) => each.equals(DATA)));
        t.not(await serverOf(client, servers), first);

        direct.fill(0);
        if (how === 'SIGKILL') {
          await first.died();
          await first.start();
        } else {
          first.signal('SIGCONT');
        }
        await until(
          async () => (await cell.status()).servers.find(({ url }) => url === first.url).load === 0,
        );
        t.ok(
          direct.every((byte) => byte === 0),
          'the first server can no longer reach the buffer',
        );
      });
    }
  }
});

await t.test('a reader never gets another version of an open file', async (t) => {
  const made = await startCell(t, 3);
  const { cell, servers, connect } = made;
  const [source] = servers;
  await replicate(made, { changed: 'aaaa', removed: 'bbbb', same: 'cccc', twice: 'dddd' });
  const client = await connect(source, '/acme/copy');
  const open = (...names) => Promise.all(names.map((name) => client.open(name)));
  const read = (files) =>
    Promise.all(
      files.map((file) =>
        file.read(Buffer.alloc(4), 0, 4, 0).then(
          ({ buffer }) => String(buffer),
          ({ code }) => code,
        ),
      ),
    );
  const failOver = async () => {
    const { server } = await client.locate('/');
    const used = servers.find(({ url }) => url === server);
    await used.stop();
    await client.stat('/');
    await used.start();
  };
  /** With the same size and time, so that only the contents tell. */
  const change = async (name, text) => {
    const { atime, mtime } = fs.statSync(source.path(`data/${name}`));
    source.write({ [`data/${name}`]: text });
    fs.utimesSync(source.path(`data/${name}`), atime, mtime);
    await cell.update('copy');
  };

  const files = await open('changed', 'removed', 'same');
  fs.rmSync(source.path('data/removed'));
  await change('changed', 'AAAA');
  await failOver();
  t.strictSame(await read(files), ['aaaa', 'bbbb', 'cccc'], 'the version before is kept for it');
  t.strictSame(await read(await open('changed')), ['AAAA']);

  files.push(...(await open('twice')));
  await change('twice', 'DDDD');
  await change('twice', 'dDdD');
  t.strictSame(await read(files), ['aaaa', 'bbbb', 'cccc', 'dddd']);
  await failOver();
  t.strictSame(
    await read(files),
    ['ESTALE', 'ESTALE', 'cccc', 'ESTALE'],
    'for an older one it gets an error',
  );
});

await t.test(
  'a location that has missed an update is passed over for one that has the version',
  async (t) => {
    const made = await startCell(t, 4);
    const {
      cell,
      servers: [source, first, behind, last],
      connect,
    } = made;
    await replicate(made, { file: 'one' });
    for (const [name, { url }] of Object.entries({ first, behind, last }))
      await cell.site(name, { servers: [url] });
    await cell.site('source', { servers: [source.url], costs: { first: 1, behind: 2, last: 3 } });
    await behind.stop();
    source.write({ 'data/file': 'two' });
    t.equal(await outcomeOf(cell.update('copy')), 'ECONNREFUSED');
    await behind.start();
    const client = await connect(source);
    const file = await client.open('/acme/copy/file');
    await first.stop();
    t.equal(await file.readFile('utf8'), 'two');
    t.equal(await serverOf(client, made.servers), last);
  },
);
