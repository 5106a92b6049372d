// Every version must open the state that an earlier one wrote. make-fixture.js made these.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { DiskShelf } from '../../dist/state/disk-shelf.js';
import { locksOf, SHORT_LEASE, startCluster } from '../cluster/setting.js';
import { temporaryDirectory } from '../support/fixtures.js';
import { copyOf, tablesIn } from './contents.js';

const FIXTURES = `${import.meta.dirname}/fixtures`;
const FORMAT_1 = `${FIXTURES}/format-1`;
const FENCES = [
  // Names are bytes, each written as one character.
  { place: [], ids: ['team', 'bob', Buffer.from('zoë').toString('latin1')] },
  { place: ['d', 'fenced'], ids: ['team'] },
];

await t.test('there is a fixture of the format that is written today', async (t) => {
  const { stateDir } = await startCluster(t);
  const formatOf = (directory) => readFileSync(`${directory}/format`, 'utf8');
  t.ok(
    readdirSync(FIXTURES).some((name) => formatOf(`${FIXTURES}/${name}`) === formatOf(stateDir)),
  );
});

await t.test('format 1 is read whole', async (t) => {
  const stateDir = copyOf(t, FORMAT_1);
  const tables = await tablesIn(stateDir);
  t.same(
    Object.values(tables).map(({ length }) => length),
    [1, 1, 2, 2, 1, 2, 2],
  );
  const broken = { start: 2, end: 5, isWrite: true, isPersistent: true, isBroken: true };
  const held = { client: /ann$/, start: 0, end: null, isBroken: false, undo: /^undo-/ };
  const intent = { kind: 'appended', target: { place: ['log'] }, position: 6, length: 9 };
  t.match(tables, {
    store: [{ key: /^.{32}$/s, verifier: /^.{8}$/s, isSynced: false }],
    clients: [{ fenceId: 'team' }],
    sessions: [
      { client: /ann$/, isSuperseded: false },
      { client: /bob$/, isSuperseded: true },
    ],
    locks: [
      { place: ['broken'], locks: [broken] },
      { place: ['undone'], locks: [held] },
    ],
  });
  t.match(
    tables.responses.find((row) => row.intent),
    { procedure: 156, status: 0, intent },
  );
  t.same([tables.claims, tables.fences], [[2 | 32], FENCES]);

  const records = [];
  const shelf = await DiskShelf.open(stateDir);
  const log = await shelf.open(tables.locks[1].locks[0].undo, (record) => {
    records.push([
      record.readBigUint64LE(0),
      record.readBigUint64LE(8),
      String(record.subarray(16)),
    ]);
  });
  await Promise.all([log.close(), shelf.close()]);
  t.same(records, [
    [6n, 0n, ''],
    [0n, 6n, 'before'],
    [6n, 18n, ''],
  ]);
});

// Handles name inodes, so the files that the state is about cannot be made again here.
await t.test('a server starts on format 1, and keeps what it cannot place', async (t) => {
  const [root, stateDir] = [temporaryDirectory(t), copyOf(t, FORMAT_1)];
  for (const name of ['undone', 'log']) writeFileSync(`${root}/${name}`, 'another file');
  const warnings = [];
  t.intercept(process, 'emitWarning', { value: ({ message }) => warnings.push(message) });
  const cluster = await startCluster(t, { root, stateDir, ...SHORT_LEASE });
  t.equal(cluster.server.stats().awaitedClients, 1);
  const [zoe, cyd] = [await cluster.join('zoë'), await cluster.join('cyd')];
  t.same(await cyd.getFence('/', { scope: 'filesystem' }), ['team', 'bob', 'zoë']);
  await t.rejects(cyd.readdir('/'), { code: 'EFENCED' });
  await cluster.graceEnded();
  t.same(await locksOf(zoe), ['bob write 2-5 broken', 'ann write 0- broken']);
  t.match(warnings, [/stays broken until its rollback works.*undone/]);
  for (const name of ['undone', 'log']) t.equal(await zoe.readFile(name, 'utf8'), 'another file');
  await cluster.stop();
  const { fences, responses } = await tablesIn(stateDir);
  t.same([fences, responses.filter((row) => row.intent)], [FENCES, []]);
});
