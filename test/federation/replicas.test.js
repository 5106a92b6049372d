// Filling and updating replicas.
import * as fs from 'node:fs';

import t from 'tap';

import { needs } from '../support/environment.js';
import { seededBytes, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import {
  describeTree,
  digestOf,
  joinCell,
  outcomeOf,
  provide,
  startCell,
  writeOddTree,
} from './cells.js';

const WITH_PYTHON = { skip: needs({ python3: '/usr/bin/python3' }) };
const MIB = 1 << 20;

/** /acme/data on the first server, and its replica /acme/copy on the others. */
async function startReplica(t, files, count = 2, fill = () => {}) {
  const made = await startCell(t, count);
  const {
    cell,
    servers: [source, ...others],
  } = made;
  await provide(cell, source, 'data', files);
  fill(source.path('data'));
  const first = await cell.replicate(
    'data',
    'copy',
    others.map((each) => each.at('copy')),
  );
  await cell.attach('copy', 'copy');
  return { ...made, source, others, first, client: await made.connect(source, '/acme') };
}

await t.test(
  'a replica keeps modes, owners, times, links, holes and extended attributes',
  WITH_PYTHON,
  async (t) => {
    const { cell, source, others, first } = await startReplica(t, {}, 3, writeOddTree);
    const at = (name) => source.path(`data/${name}`);
    const check = (what) => {
      for (const each of others)
        t.strictSame(describeTree(each.path('copy')), describeTree(at('')), what);
    };
    check('as it is filled');
    t.match(first, { files: 8 });
    t.ok(first.wireBytes < 7_000_000, 'a hole is not sent, and a file with two names only once');

    fs.renameSync(at('deep'), at('shallow'));
    fs.rmSync(at('again'));
    fs.mkdirSync(at('again'));
    fs.linkSync(at('empty'), at('again/too'));
    fs.rmSync(at('dangling'));
    fs.writeFileSync(at('dangling'), 'a file now');
    fs.truncateSync(at('sparse'), 2 ** 30 + 8192);
    fs.chmodSync(at('pipe'), 0o600);
    t.ok((await cell.update('copy')).wireBytes < 200_000, 'what has only another name is not sent');
    check('after an update');
    t.strictSame(source.list(), ['data'], 'nothing is left beside the source');

    const before = fs.statSync(others[0].path('copy')).ino;
    t.match(await cell.update('copy'), { heldMs: 0 });
    t.equal(
      fs.statSync(others[0].path('copy')).ino,
      before,
      'without a change there is no new version',
    );

    fs.writeFileSync(others[0].path('copy/dangling'), 'tampered with');
    fs.writeFileSync(others[0].path('copy/stray'), '');
    fs.rmSync(others[1].path('copy/sparse'));
    await cell.update('copy');
    check('an update mends what was altered on the disk');
  },
);

await t.test('only differences cross the wire', async (t) => {
  const {
    file,
    cell,
    servers: [source],
  } = await startCell(t, 1);
  const far = await joinCell(t, file);
  const proxy = await startProxy(t, far.url);
  await far.stop();
  await cell.removeServer(far.url);
  await far.start({ cell: { repository: file, url: proxy.url } });
  let data = seededBytes(32 * MIB);
  await provide(cell, source, 'data', { big: data });
  await cell.replicate('data', 'copy', [far.at('copy')]);
  const splice = (at, removed, added) =>
    Buffer.concat([data.subarray(0, at), seededBytes(added, at), data.subarray(at + removed)]);
  const changes = {
    'an insertion': () => splice(10_000_001, 0, 1024),
    'a deletion': () => splice(77, 1_234_567, 0),
    'an overwrite': () => splice(20 * MIB - 5, 10, 10),
    'an append': () => splice(data.length, 0, 999),
    'halves that swap': () =>
      Buffer.concat([data.subarray(9_999_999), data.subarray(0, 9_999_999)]),
  };
  for (const [name, change] of Object.entries(changes)) {
    source.write({ 'data/new': (data = change()) });
    fs.renameSync(source.path('data/new'), source.path('data/big'));
    const before = proxy.passedBytes();
    const { wireBytes } = await cell.update('copy');
    const passed = proxy.passedBytes() - before;
    t.ok(wireBytes <= passed && passed < 0.02 * data.length, `${name}: ${passed} bytes`);
    t.equal(digestOf(fs.readFileSync(far.path('copy/big'))), digestOf(data));
  }
});

await t.test('a replica takes no change, by any path', async (t) => {
  const {
    client,
    connect,
    others: [other],
  } = await startReplica(t, { file: 'one', 'dir/': '' });
  const direct = await connect(other);
  for (const each of [client, direct]) {
    const calls = [
      each.writeFile('copy/file', 'two'),
      each.open('copy/file', 'r+'),
      each.mkdir('copy/new'),
      each.unlink('copy/file'),
      each.rename('copy/file', 'copy/dir/file'),
      each.chmod('copy', 0o777),
      each.truncate('copy/file'),
      each.setXattr('copy/file', 'user.a', 'b'),
    ];
    t.strictSame(await Promise.all(calls.map(outcomeOf)), Array(calls.length).fill('EROFS'));
  }
  t.strictSame(await direct.readdir('/'), ['acme', 'copy']);
  t.equal(await outcomeOf(direct.readdir('.dafs-cell')), 'ENOENT');
  await other.stop();
  await t.rejects(
    other.start({ cell: undefined }),
    /'\/copy' holds a replica, and must take no write; start the server in its cell/,
  );
  await other.start();
});

await t.test('an open file keeps its version, and a new open gets the new one', async (t) => {
  const { cell, client, source } = await startReplica(t, {
    file: 'first',
    same: 'same',
    'dir/old': '',
  });
  const file = await client.open('copy/file');
  for (const version of ['second', 'third', 'fourth']) {
    fs.rmSync(source.path('data/dir'), { recursive: true });
    source.write({ 'data/file': version, [`data/dir/${version}`]: '' });
    await cell.update('copy');
    t.equal(await client.readFile('copy/file', 'utf8'), version);
    t.strictSame(await client.readdir('copy/dir'), [version]);
    t.equal((await client.stat('copy')).mtimeMs, fs.statSync(source.path('data')).mtimeMs);
  }
  t.equal(await file.readFile('utf8'), 'first');
  t.equal((await client.stat('copy/same')).nlink, 1);
});

await t.test('a listing that an update interrupts misses no name, and repeats none', async (t) => {
  const names = Array.from({ length: 600 }, (_, index) => String(index).padEnd(250, '.'));
  const { cell, client, source } = await startReplica(
    t,
    Object.fromEntries(names.map((name) => [name, ''])),
  );
  const directory = await client.opendir('copy');
  const seen = [(await directory.read()).name];
  source.write({ [`data/${names[0]}`]: 'changed' });
  await cell.update('copy');
  for await (const { name } of directory) seen.push(name);
  t.strictSame(seen.sort(), names.sort());
});

await t.test(
  'it shows one moment of a source that is being written, and appears at once',
  async (t) => {
    const names = Array.from({ length: 12 }, (_, index) => `d${index % 3}/f${index}`);
    const { cell, client, others } = await startReplica(
      t,
      Object.fromEntries(names.map((name) => [name, '0'.repeat(8)])),
      3,
    );
    let isOver = false;
    const files = await Promise.all(names.map((name) => client.open(`data/${name}`, 'r+')));
    const writing = (async () => {
      for (let round = 1; !isOver; round++)
        for (const file of files) await file.write(String(round).padStart(8, '0'), 0);
    })();
    const reading = (async () => {
      while (!isOver)
        await Promise.all([
          client.readdir('copy', { recursive: true }),
          client.readFile(`copy/${names[0]}`),
        ]);
    })();
    let last = 0;
    for (let update = 0; update < 5; update++) {
      await cell.update('copy');
      const [rounds, elsewhere] = others.map((each) =>
        names.map((name) => Number(each.text(`copy/${name}`))),
      );
      const isOneMoment = rounds.every(
        (round, index) => round <= rounds[Math.max(index - 1, 0)] && round >= rounds[0] - 1,
      );
      t.ok(isOneMoment && rounds[0] > last, `rounds ${rounds}`);
      t.strictSame(elsewhere, rounds);
      last = rounds[0];
    }
    isOver = true;
    await Promise.all([writing, reading]);
  },
);

await t.test('updates can be scheduled, and show their progress', async (t) => {
  const { cell, client, source } = await startReplica(t, { file: 'one' });
  source.write({ 'data/big': seededBytes(8 * MIB) });
  const seen = [];
  await cell.update('copy', { onProgress: (progress) => seen.push(progress) });
  t.ok(
    seen.at(-1).totalBytes >= 8 * MIB &&
      seen.at(-1).bytes === seen.at(-1).totalBytes &&
      seen.at(-1).wireBytes > 8 * MIB,
  );
  await cell.schedule('copy', 1000);
  await client.writeFile('data/file', 'two');
  await until(async () => (await client.readFile('copy/file', 'utf8')) === 'two');
  t.match((await cell.status()).filesets[0], {
    name: 'copy',
    source: 'data',
    everyMs: 1000,
    locations: [{ health: 'ok', ageMs: Number }],
  });
  await cell.schedule('copy', null);
  t.equal((await cell.status()).filesets[0].everyMs, null);
  await t.rejects(cell.schedule('copy', 1500), /whole seconds/);
  await t.rejects(cell.update('data'), /'data' is no replica/);
});

await t.test('a location that is down does not keep the others back', async (t) => {
  const {
    cell,
    source,
    others: [up, down],
  } = await startReplica(t, { file: 'one' }, 3);
  await down.stop();
  source.write({ 'data/file': 'two' });
  await t.rejects(
    cell.update('copy'),
    new RegExp(`${down.url}: .*the other locations are up to date`),
  );
  await down.start();
  t.strictSame(
    [up, down].map((each) => each.text('copy/file')),
    ['two', 'one'],
  );
  const { locations, problem } = (await cell.status()).filesets[0];
  const ageAt = ({ url }) => locations.find((each) => each.url === `${url}/copy`).ageMs;
  t.ok(ageAt(down) > ageAt(up) && problem.includes(down.url));
  await cell.update('copy');
  t.equal(down.text('copy/file'), 'two');
});

await t.test('locations come and go, and no directory with files is overwritten', async (t) => {
  const {
    file,
    cell,
    client,
    source,
    others: [first],
  } = await startReplica(t, { file: 'one' });
  const second = await joinCell(t, file);
  second.write({ 'taken/mine': 'mine' });
  await t.rejects(cell.replicate('data', 'copy', [second.at('taken')]), /'\/taken' is not empty/);
  await t.rejects(
    cell.replicate('data', 'other', [first.at('copy/within')]),
    /would be overwritten/,
  );
  await t.rejects(
    cell.replicate('data', 'other', [(await joinCell(t, file, { readOnly: true })).at('x')]),
    { code: 'EROFS' },
  );
  const open = await client.open('copy/file');
  await cell.replicate('data', 'copy', [second.url]);
  t.equal(second.text('copy/file'), 'one', "an export's root stands for a directory in it");
  await cell.remove('copy', [first.url]);
  t.equal(await open.readFile('utf8'), 'one');
  t.equal((await client.locate('copy')).server, second.url);
  t.strictSame([first.list(), first.list('copy')], [['copy'], ['file']]);
  await t.rejects(cell.remove('copy', [second.url]), /would have no location/);

  await provide(cell, source, 'inner', { inner: '' }, 'copy/a/b');
  source.write({ 'data/file': 'two' });
  await cell.update('copy');
  t.strictSame(
    await client.readdir('copy', { recursive: true }),
    ['a', 'file', 'a/b', 'a/b/inner'],
    'a junction outlasts an update',
  );
});

await t.test('memory can hold either end', async (t) => {
  const {
    cell,
    servers: [a, b],
    connect,
  } = await startCell(t, 2, { memory: true });
  const client = await connect(a);
  await client.mkdir('dir');
  await cell.add('data', a.url);
  for (const seed of [1, 2]) {
    await client.writeFile('dir/file', seededBytes(100_000, seed));
    await cell.replicate('data', 'copy', [b.at('copy'), a.at('copy')]);
    t.ok((await (await connect(b)).readFile('copy/dir/file')).equals(seededBytes(100_000, seed)));
  }
});
