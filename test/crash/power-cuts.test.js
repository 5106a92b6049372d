import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { Disk } from './disk.js';
import { isolated } from './isolation.js';
import { MortalServer } from './mortal-server.js';
import { OPERATIONS } from './operations.js';
import { readTree, Scene } from './scene.js';
import { CUTS, DISKS, SEED } from './settings.js';
import { sweep } from './sweep.js';
import { Workload } from './workload.js';

async function startOnDisks(t, { count = DISKS, mebibytes, ...options } = {}) {
  const disks = Array.from({ length: count }, () => new Disk(t, { mebibytes }));
  const [root, stateDir] = [`${disks[0].path}/export`, `${disks.at(-1).path}/state`];
  mkdirSync(root);
  disks[0].sync();
  const server = await new MortalServer(t, { root, stateDir, ...options }).start();
  const power = {
    sync: () => disks[0].sync(),
    cutPower: () => disks.forEach((disk) => disk.cutPower()),
  };
  async function restartAfterCut() {
    await server.prepare();
    await server.kill();
    power.cutPower();
    await server.start();
  }
  return { server, root, disks, power, restartAfterCut };
}

/** The operations whose change is not yet on the disk when they return. */
async function unstableOperations(t, names, options) {
  const { server, root, disks } = await startOnDisks(t, options);
  const client = await server.connect();
  const unstable = [];
  for (const name of names) {
    const scene = new Scene(root, OPERATIONS[name], { client });
    disks[0].sync();
    await scene.prepare();
    await scene.call();
    const left = await disks[0].preview((path) => readTree(`${path}/export/${scene.directory}`));
    if (!isDeepStrictEqual(left, readTree(`${root}/${scene.directory}`))) unstable.push(name);
  }
  return unstable;
}

async function promisesAreKept(t, count) {
  const { server, root, power, restartAfterCut } = await startOnDisks(t, { count });
  const names = ['synced', 'unsynced', 'closed', 'fenced', 'held', 'undone', 'spoilt'];
  for (const name of names) writeFileSync(`${root}/${name}`, 'old');
  power.sync();
  const alice = await server.connect({ clientId: 'alice' });
  const files = {};
  for (const name of names) files[name] = await alice.open(name, 'r+');

  await files.synced.write('newer', 0);
  await files.synced.sync();
  const undone = await files.undone.lock({ autorecover: true });
  await files.undone.write('half-done', 0);
  await files.undone.sync();
  const spoilt = await files.spoilt.lock({ autorecover: true });
  const held = await files.held.lock({ persistent: true });
  await alice.fence('fenced', { allow: ['bob'] });
  for (const name of ['unsynced', 'closed', 'spoilt']) await files[name].write('new', 0);
  await restartAfterCut();

  const content = (name) => readFileSync(`${root}/${name}`, 'utf8');
  t.equal(content('synced'), 'newer');
  await t.resolves(files.synced.close());
  t.equal(content('unsynced'), 'old', 'the cut has lost what was not synced');
  await t.rejects(files.unsynced.sync(), { code: 'EIO' });
  await t.rejects(files.closed.close(), { code: 'EIO' });
  await t.rejects(spoilt.release(), { code: 'EIO' }, 'a release does not pass over a lost write');
  await t.rejects(files.fenced.write('newer', 0), { code: 'EFENCED' });
  t.same(await alice.getFence('fenced'), ['bob']);
  t.match(await alice.listLocks('held'), [{ clientId: 'alice', state: 'held', persistent: true }]);
  t.notOk(held.signal.aborted);
  t.equal(content('undone'), 'half-done');

  // A new run of a client ends the old one as if that had died.
  const successor = await server.connect({ clientId: 'alice' });
  await restartAfterCut();
  t.ok(undone.signal.aborted || (await once(undone.signal, 'abort')));
  t.equal(content('undone'), 'old', 'the undo log has held, and so has the rollback');
  t.match(await successor.listLocks('/'), [{ path: /held$/, state: 'broken' }]);
}

await isolated(import.meta.filename, { e2fsprogs: 'mkfs.ext4', mount: 'losetup' }, async () => {
  await t.test('a change is on the disk when its call returns', async (t) => {
    // A plain write promises nothing before it is synced.
    const names = Object.keys(OPERATIONS).filter((name) => !name.startsWith('write under'));
    t.same(await unstableOperations(t, names), []);
  });

  await t.test('without syncs, that check fails', async (t) => {
    const names = ['append', 'exclusive create', 'rename', 'unlink', 'truncate'];
    t.same(await unstableOperations(t, names, { defect: 'noSync' }), names);
  });

  for (const [count, layout] of [
    [1, 'one disk'],
    [2, 'two disks'],
  ])
    await t.test(`what was stable holds and losses are reported, on ${layout}`, (t) =>
      promisesAreKept(t, count),
    );

  await t.test('a change is made once, at whichever step the power goes', async (t) => {
    const { server, power } = await startOnDisks(t);
    await sweep(t, server, { transports: TRANSPORTS, lanes: 4, disk: power });
  });

  await t.test(`every change is made once through ${CUTS} cuts, with seed ${SEED}`, async (t) => {
    const { server, root, power } = await startOnDisks(t, { mebibytes: 64 + Math.ceil(CUTS / 8) });
    const workload = new Workload(root, SEED);
    power.sync();
    for (const transport of TRANSPORTS)
      await workload.add(await server.connect({ transport }), transport);
    await workload.suffer(server, CUTS, power.cutPower);
    t.same(await workload.audit(), []);
    t.comment(JSON.stringify(workload.counts));
  });
});
