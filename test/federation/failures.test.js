// A step that fails within a cell is reported, and is never taken for one that has worked.
import { once } from 'node:events';
import * as fs from 'node:fs';

import t from 'tap';

import { Folder } from '../../dist/federation/copy/folder.js';
import { KnownCell } from '../../dist/federation/known-cell.js';
import { FileRepository } from '../../dist/federation/repository/file-repository.js';
import { refusal } from '../../dist/protocol/status.js';
import { DirectoryStore } from '../../dist/storage/directory/directory-store.js';
import { until } from '../support/fixtures.js';
import { intercept } from '../support/intercept.js';
import { emptyCell, provide, startCell } from './cells.js';
import { adding } from './setting.js';

const failing = (code) => Promise.reject(refusal(code));

async function startMoved(t) {
  const made = await startCell(t, 2);
  const [a, b] = made.servers;
  await provide(made.cell, a, 'data', { file: 'old' });
  await made.cell.migrate('data', b.at('data'));
  await until(() => b.list().length === 1);
  return { ...made, a, b };
}

await t.test('a directory that cannot be looked at is not taken for an old copy', async (t) => {
  const { cell, a } = await startMoved(t);
  fs.renameSync(a.path('data'), a.path('old'));
  a.write({ 'data/unrelated': 'mine' });
  let failuresLeft = 1;
  intercept(t, Folder, 'find', (find, _, { place }) =>
    place.join() === 'data' && failuresLeft-- > 0 ? failing('EIO') : find(),
  );
  await t.rejects(cell.migrate('data', a.at('data')), { code: 'EIO', message: /'data'/ });
  t.same(a.list('data'), ['unrelated']);
});

await t.test('no copy is made under a default ACL that could not be removed', async (t) => {
  const { cell, servers } = await startCell(t, 2);
  await provide(cell, servers[0], 'data', { file: 'private' });
  intercept(t, DirectoryStore, 'setExtended', (set, [, name]) =>
    name === 'system.posix_acl_default' ? failing('EIO') : set(),
  );
  await t.rejects(cell.migrate('data', servers[1].at('data')), { code: 'EIO' });
  t.same(servers[1].list('data'), []);
});

await t.test('an old copy that the server may not list still keeps it in its cell', async (t) => {
  const { a } = await startMoved(t);
  await a.stop();
  intercept(t, DirectoryStore, 'list', () => failing('EACCES'));
  await t.rejects(a.start({ cell: undefined }), { message: /must take no write/ });
});

await t.test('detaching says so if the directory of the junction remains', async (t) => {
  const { cell, servers, warnings } = await startCell(t, 1);
  await provide(cell, servers[0], 'outer');
  await provide(cell, servers[0], 'inner', {}, 'outer/inner');
  servers[0].write({ 'outer/inner/stray': '' });
  await cell.detach('outer/inner');
  t.match(warnings, [/former junction '\/outer\/inner' remains: directory not empty/]);
});

await t.test('attaching says so if it cannot check what the junction hides', async (t) => {
  const { cell, servers, warnings } = await startCell(t, 2);
  await provide(cell, servers[0], 'outer', { 'inner/hidden': '' });
  await provide(cell, servers[1], 'inner', {}, null);
  await servers[0].stop();
  await cell.attach('inner', 'outer/inner');
  t.match(warnings, [/cannot check whether it hides files in .*\/outer\/inner/]);
});

await t.test('a change of the cell that a server cannot apply is logged', async (t) => {
  const { file } = await emptyCell(t);
  const warnings = [];
  const known = await KnownCell.start({
    cell: file,
    pollMs: 10,
    warn: (message) => warnings.push(message),
    onChange() {
      throw new Error('no layout');
    },
  });
  t.teardown(() => known.close());
  await known.repository.update(adding('new'));
  await until(() => warnings.length > 0, 10_000);
  t.same(warnings, ['cannot apply a change of the cell: no layout']);
});

await t.test('a slow repository does not use up the grace period', async (t) => {
  const { servers, connect } = await startCell(t, 1, { leaseMs: 1500 });
  const [a] = servers;
  a.write({ file: '' });
  const client = await connect(a, '', { transport: 'shm' });
  const lock = await (await client.open('file', 'r+')).lock();
  intercept(t, FileRepository, 'read', async (read) => {
    await new Promise((resolve) => setTimeout(resolve, 2000));
    return read();
  });
  const reconnected = once(client, 'reconnect');
  await a.stop();
  await a.start();
  await reconnected;
  t.equal(lock.signal.aborted, false);
});
