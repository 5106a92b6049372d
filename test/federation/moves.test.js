// Moving a fileset that is in use.
import * as fs from 'node:fs';

import t from 'tap';

import { Original } from '../../dist/federation/copy/original.js';
import { needs, TRANSPORTS } from '../support/environment.js';
import { seededBytes, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import { describeTree, digestOf, outcomeOf, provide, startCell, writeOddTree } from './cells.js';
import { expireHandles } from './expiry.js';
import { startWriters } from './writers.js';

async function startMovable(t, files, options) {
  const made = await startCell(t, 3, options);
  await provide(made.cell, made.servers[0], 'data', files);
  const join = (more) => made.connect(made.servers[2], '/acme/data', more);
  return {
    ...made,
    join,
    move: (index = 1) => made.cell.migrate('data', made.servers[index].at('data')),
  };
}

await t.test(
  'all of the tree arrives, and can come back',
  { skip: needs({ python3: '/usr/bin/python3' }) },
  async (t) => {
    const {
      cell,
      servers: [a, b, c],
      move,
    } = await startMovable(t);
    writeOddTree(a.path('data'));
    const original = describeTree(a.path('data'));
    await move();
    await until(() => b.list().length === 1);
    t.strictSame(describeTree(b.path('data')), original);
    t.match((await cell.status()).filesets, [
      { locations: [{ url: b.at('data'), health: 'ok' }], movingTo: null },
    ]);
    t.match(await move(), { wireBytes: 0 }, 'run again, it has nothing to do');

    await cell.migrate('data', c.url);
    await until(() => !c.list().includes('.dafs-cell'));
    t.strictSame(describeTree(c.path()), original, "into an export's root");
    t.ok((await move(0)).wireBytes < 200_000, 'the old copy serves to compare with');
    t.strictSame(describeTree(a.path('data')), original);
  },
);

for (const transport of TRANSPORTS) {
  await t.test(`nothing acknowledged is lost or doubled, over ${transport}`, async (t) => {
    const { servers, join, move } = await startMovable(t, { cold: seededBytes(1 << 22) });
    const writers = await startWriters(() => join({ transport }));
    for (const index of [1, 0, 2]) {
      await writers.progress();
      await move(index);
    }
    await writers.progress();
    await writers.check(t, servers[2].path('data'));
  });
}

await t.test('a tree may have more files than a server keeps handles', async (t) => {
  const { cell, servers, join, move, connect } = await startMovable(t, {
    'in/held': '',
    fenced: '',
  });
  const { listHeld } = Original.prototype;
  t.capture(Original.prototype, 'listHeld', function () {
    return listHeld.call(this).finally(expireHandles);
  });
  const client = await join({ fenceId: 'me' });
  await client.fence('fenced', { allow: ['me'] });
  await client.fence('/', { allow: ['me', 'you'], scope: 'filesystem' });
  const file = await client.open('in/held', 'r+');
  const lock = await file.lock({ autorecover: true });
  await file.write('undone');
  await cell.replicate('data', 'copy', [servers[2].at('copy')]);
  await cell.attach('copy', 'copy');
  const reader = await connect(servers[0], '/acme/copy');
  await move();
  await lock.rollback();

  const calls = [
    [() => client.readFile('in/held', 'utf8'), ''],
    [() => client.stat('/').then((stats) => stats.isDirectory()), true],
    [() => client.mkdir('new'), undefined],
    [() => client.rename('new', 'in/new'), undefined],
    [() => client.link('fenced', 'again'), undefined],
    [() => client.getFence('fenced'), ['me']],
    [() => client.getFence('/', { scope: 'filesystem' }), ['me', 'you']],
    [
      () => reader.readdir('/', { recursive: true }).then((all) => all.sort()),
      ['fenced', 'in', 'in/held'],
    ],
  ];
  for (const [call, expected] of calls) {
    expireHandles();
    t.strictSame(await call(), expected);
  }
});

await t.test('a move back overwrites nothing but the old copy, as it was left', async (t) => {
  const { cell, servers, move, connect, warnings } = await startMovable(t, { 'in/file': 'old' });
  const [a, b] = servers;
  await move();
  a.write({ 'data/in/added': 'mine' });
  await t.rejects(move(0), { code: 'ENOTEMPTY', message: /changed since the fileset left/ });
  t.equal(a.text('data/in/added'), 'mine');
  await move();
  t.match(warnings.splice(0), [/the move to .* is called off/]);
  t.match((await cell.status()).filesets, [{ movingTo: null, problem: null }]);

  fs.renameSync(a.path('data'), a.path('old'));
  a.write({ 'data/unrelated': 'mine' });
  await t.rejects(move(0), { code: 'ENOTEMPTY', message: /is not empty/ });
  await cell.add('other', a.at('data'));
  await (await connect(a)).appendFile('/data/unrelated', ' still');
  t.equal(a.text('data/unrelated'), 'mine still');

  await move(2);
  await cell.detach('data');
  await cell.remove('data');
  t.same(warnings, [`${b.at('data')} now shows an old copy, read-only; remove that on its host`]);
});

await t.test('opens, locks and fences go along', async (t) => {
  const {
    servers: [a, b],
    join,
    move,
  } = await startMovable(t, {
    plain: 'plain',
    kept: 'kept',
    undone: 'before',
    denied: '',
    fenced: '',
    broken: '',
    gone: 'gone',
  });
  const [ann, bob, dead] = [
    await join({ clientId: 'ann' }),
    await join({ clientId: 'bob' }),
    await join({ clientId: 'dead' }),
  ];
  const open = (client, name, options) => client.open(name, { flags: 'r+', ...options });
  const [plain, kept, undone, gone] = await Promise.all(
    ['plain', 'kept', 'undone', 'gone'].map((name) => open(ann, name)),
  );
  const locks = [
    await plain.lock({ position: 1, length: 2 }),
    await kept.lock({ persistent: true }),
    await undone.lock({ autorecover: true }),
  ];
  await open(ann, 'denied', { deny: 'write' });
  await undone.write('after, and longer', 0);
  await plain.write('unsynced', 0);
  await ann.rename('plain', 'renamed');
  await ann.unlink('gone');
  const unnamed = await ann.openUnlinked('/');
  await unnamed.write('unnamed');
  await ann.fence('fenced', { allow: ['ann'] });
  await ann.fence('/', { allow: ['ann', 'bob', 'dead'], scope: 'filesystem' });
  await (await open(dead, 'broken')).lock({ persistent: true });
  await (await join({ clientId: 'dead' })).stat('/');
  const waiting = (await open(bob, 'renamed')).lock({ wait: true });
  await until(async () => (await bob.listLocks()).length === 5);

  await move();
  await a.stop();
  for (const round of ['at the new server', 'after that has restarted']) {
    const outcomes = [
      ...['renamed', 'kept', 'broken'].map(async (name) => (await open(bob, name)).lock()),
      open(bob, 'denied'),
      open(bob, 'fenced'),
      join().then((eve) => eve.readFile('kept')),
    ];
    t.strictSame(
      await Promise.all(outcomes.map(outcomeOf)),
      ['EAGAIN', 'EAGAIN', 'ELOCKBROKEN', 'EBUSY', 'EFENCED', 'EFENCED'],
      round,
    );
    await b.stop();
    await b.start();
  }
  t.strictSame(
    locks.map(({ signal }) => signal.aborted),
    [false, false, false],
  );
  await plain.sync();
  await locks[2].rollback();
  await locks[0].release();
  await waiting;
  await gone.write('G', 0);
  t.equal(await gone.readFile('utf8'), 'Gone');
  await unnamed.link('named');
  t.strictSame(
    ['renamed', 'undone', 'named'].map((name) => b.text(`data/${name}`)),
    ['unsynced', 'before', 'unnamed'],
  );
  await gone.close();
  await until(() => b.list().length === 1);
  t.equal((await ann.stat('named')).nlink, 1);
});

await t.test('the old location takes no write, whatever the repository says', async (t) => {
  const {
    file,
    servers: [a, b],
    connect,
    move,
  } = await startMovable(t, { file: 'old' });
  const direct = await connect(a);
  const open = await direct.open('data/file', 'r+');
  const before = fs.readFileSync(file);
  await move();
  await open.write('new', 0);
  await direct.writeFile('data/one', '');
  for (const server of [a, b]) await server.stop();
  fs.writeFileSync(file, before);
  await t.rejects(
    a.start({ cell: undefined }),
    /'\/data' holds the old copy of a fileset that has moved/,
  );
  for (const server of [a, b]) await server.start();
  await (await connect(a)).writeFile('/acme/data/two', '');
  await (await connect(a)).writeFile('/data/three', '');
  t.strictSame([a.list('data'), a.text('data/file')], [['file'], 'old']);
  t.strictSame([b.list('data'), b.text('data/file')], [['file', 'one', 'three', 'two'], 'new']);
  t.match(await move(), { wireBytes: 0 }, 'the command puts the repository right');
  t.match(fs.readFileSync(file, 'utf8'), `"server":"${b.url}"`);
});

await t.test('a reply that was lost before the move is found at the new server', async (t) => {
  const {
    servers: [a, b],
    connect,
    move,
  } = await startMovable(t, { log: '' });
  const proxy = await startProxy(t, a.url);
  const client = await connect(proxy, '/acme/data', { transport: 'tcp' });
  const log = await client.open('log', 'a');
  proxy.links.at(-1).mute('server');
  const calls = [log.append('once'), client.mkdir('once')];
  await until(() => a.text('data/log') === 'once' && a.list('data').includes('once'));
  await move();
  t.strictSame(await Promise.all(calls), [{ position: 0 }, undefined]);
  t.equal(b.text('data/log'), 'once');
});

await t.test('a large file that is being written is changed in place', async (t) => {
  const {
    servers: [, b],
    join,
    move,
  } = await startMovable(t, { big: seededBytes(24 << 20) });
  const model = seededBytes(24 << 20);
  const file = await (await join()).open('big', 'r+');
  let isOver = false;
  const writing = (async () => {
    for (let count = 0; !isOver; count++) {
      const position = (count % 16) * 1_500_007;
      seededBytes(100, count).copy(model, position);
      await file.write(model, position, 100, position);
    }
  })();
  const { wireBytes } = await move();
  isOver = true;
  await writing;
  t.equal(digestOf(fs.readFileSync(b.path('data/big'))), digestOf(model));
  t.ok(wireBytes < 1.2 * model.length, `${wireBytes} bytes`);
});

await t.test('what cannot move is refused, and nothing changes', async (t) => {
  const {
    cell,
    servers: [a, b],
    connect,
  } = await startCell(t, 2);
  a.write({ 'data/file': '', 'data/inner/': '' });
  b.write({ 'taken/mine': 'mine' });
  const early = await (await connect(a, '', { clientId: 'early' })).open('data/file');
  await cell.add('data', a.at('data'));
  await cell.attach('data', 'data');
  await t.rejects(cell.migrate('data', b.at('data')), /'early' has had 'file' open since before/);
  await early.close();
  await t.rejects(cell.migrate('data', b.at('taken')), { code: 'ENOTEMPTY' });
  await t.rejects(cell.migrate('data', a.at('elsewhere')), /give another server/);
  await t.rejects(cell.migrate('none', b.at('data')), /has no fileset 'none'/);
  await cell.add('inner', a.at('data/inner'));
  await t.rejects(cell.migrate('data', b.at('data')), /'inner' lies within it/);
  await cell.migrate('inner', b.at('inner'));
  await t.rejects(cell.migrate('data', b.at('data')), /attach that there first/);
  await cell.attach('inner', 'data/inner');
  await cell.replicate('data', 'copy', [a.at('copy')]);
  await t.rejects(cell.migrate('copy', b.at('copy')), /is a replica, and cannot move/);
  await cell.migrate('data', b.at('data'));
  await t.rejects(cell.add('again', a.at('data')), /old or unfinished copy/);
  const client = await connect(a);
  await client.writeFile('data/inner/new', '');
  await client.writeFile('data/file', 'new');
  await cell.update('copy');
  t.strictSame(
    [b.list('inner'), b.text('taken/mine'), a.text('copy/file')],
    [['new'], 'mine', 'new'],
  );
});
