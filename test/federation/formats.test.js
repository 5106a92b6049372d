// What a server stores for its cell, as format 1 has it. Every later version must read these.
import * as fs from 'node:fs';

import t from 'tap';

import { systemClock } from '../../dist/base/clock.js';
import { DiskShelf } from '../../dist/state/disk-shelf.js';
import { Journal } from '../../dist/state/journal.js';
import { tablesIn } from '../state/contents.js';
import { outcomeOf, provide, startCell } from './cells.js';

async function putRow({ options }, key, row) {
  const journal = await Journal.load(await DiskShelf.open(options.stateDir), systemClock);
  journal.table('locations').set(key, row);
  await journal.flush();
  await journal.close();
}

const idsOf = (file, name) => {
  const { filesets, locations } = JSON.parse(fs.readFileSync(file));
  const fileset = filesets.find((each) => each.name === name).id;
  return { fileset, location: locations.find((each) => each.fileset === fileset).id };
};

await t.test('a replica: its row and its manifest', async (t) => {
  const { cell, file, servers, connect } = await startCell(t, 2);
  const [one, two] = servers;
  await provide(cell, one, 'data', { file: 'text' });
  await cell.replicate('data', 'copy', [two.at('copy')]);
  await cell.attach('copy', 'copy');
  await two.stop();
  const ids = idsOf(file, 'copy');
  t.same(await tablesIn(two.options.stateDir, ['locations']), {
    locations: [{ kind: 'replica', ...ids }],
  });

  const work = `.dafs-cell/${ids.location}`;
  const path = two.path(`${work}/${two.list(work).find((name) => name.startsWith('manifest-'))}`);
  const { format, atMs, files, ...rest } = JSON.parse(fs.readFileSync(path));
  const { mode, mtimeNs } = fs.statSync(two.path('copy/file'), { bigint: true });
  const check = [4, mode & 0o7777n, mtimeNs / 10n ** 9n, mtimeNs % 10n ** 9n].join(':');
  t.same([format, typeof atMs, rest], [1, 'number', {}]);
  t.match(files, [
    ['', /^[\w-]{22}:\w+:\w+/, /^$/],
    ['file', /^[\w-]{22}:\w+:4/, new RegExp(`^[\\w-]{22}:${check}$`)],
  ]);

  const healthWith = async (manifest) => {
    await two.stop();
    fs.writeFileSync(path, manifest);
    await two.start();
    return (await cell.status()).filesets[0].locations[0];
  };
  const old = await healthWith(JSON.stringify({ format: 1, atMs: 1000, files }));
  t.match(old, { health: 'ok', problem: null });
  t.ok(old.ageMs > 1e12, 'its age is that of the manifest');
  t.equal(await (await connect(one)).readFile('/acme/copy/file', 'utf8'), 'text');

  const newer = JSON.stringify({ format: 2 });
  t.match(await healthWith(newer), { health: 'broken', problem: /written by a newer/ });
  await t.rejects(cell.update('copy'), { code: 'ENOTSUP' });
  t.equal(fs.readFileSync(path, 'utf8'), newer);

  t.match(await healthWith('{"form'), { health: 'empty' }, 'one that is damaged');
  await cell.update('copy');
  t.match((await cell.status()).filesets[0].locations, [{ health: 'ok' }]);
});

await t.test('a move: the rows alone send clients on', async (t) => {
  const { cell, file, servers, connect } = await startCell(t, 2);
  const [one, two] = servers;
  await provide(cell, one, 'data', { file: 'old' });
  two.write({ 'moved/file': 'new' });
  await Promise.all([one.stop(), two.stop()]);
  const { fileset, location } = idsOf(file, 'data');
  const to = { id: '00000000-0000-4000-8000-000000000000', server: two.url, path: '/moved' };
  await putRow(one, 'data', {
    kind: 'left',
    fileset,
    location,
    inode: '',
    digest: '',
    atMs: 1000,
    to,
  });
  const arrived = { kind: 'arrived', fileset, location: to.id, verifiers: [], handles: [] };
  await putRow(two, 'moved', arrived);
  await Promise.all([one.start(), two.start()]);

  const client = await connect(one);
  for (const path of ['/acme/data/file', '/data/file'])
    t.equal(await outcomeOf(client.appendFile(path, '!')), 'ok');
  t.same([one.text('data/file'), two.text('moved/file')], ['old', 'new!!']);
});

await t.test('a location whose path is edited by hand is a new one', async (t) => {
  const { cell, file, servers } = await startCell(t, 2);
  const [one, two] = servers;
  await provide(cell, one, 'data', { file: 'text' });
  await cell.replicate('data', 'copy', [two.at('copy')]);
  two.write({ 'mine/kept': 'mine' });
  fs.writeFileSync(file, fs.readFileSync(file, 'utf8').replace('"/copy"', '"/mine"'));
  await t.rejects(cell.update('copy'), { code: 'ENOTEMPTY' });
  t.match((await cell.status()).filesets[0].locations, [{ url: two.at('mine'), health: 'empty' }]);
  t.same([two.list(), two.list('mine'), two.list('copy')], [['copy', 'mine'], ['kept'], ['file']]);
});
