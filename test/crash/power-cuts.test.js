import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { isDeepStrictEqual } from 'node:util';

import { connect, serve } from 'dafs-native';
import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, startServer, until } from '../support/fixtures.js';
import { Disk } from './disk.js';
import { isolated } from './isolation.js';
import { LONG_LEASE_MS, MortalServer } from './mortal-server.js';
import { OPERATIONS } from './operations.js';
import { readTree, Scene } from './scene.js';
import { CUTS, DISKS, SEED } from './settings.js';
import { sweep } from './sweep.js';
import { Workload } from './workload.js';

async function startOnDisks(t, { count = DISKS, mebibytes, isStarted = true, ...options } = {}) {
  const disks = Array.from({ length: count }, () => new Disk(t, { mebibytes }));
  const [root, stateDir] = [`${disks[0].path}/export`, `${disks.at(-1).path}/state`];
  mkdirSync(root);
  disks[0].sync();
  const server = new MortalServer(t, { root, stateDir, ...options });
  if (isStarted) await server.start();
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

function leftOf(disk, { directory }) {
  return disk.preview((path) => readTree(`${path}/export/${directory}`));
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
    const left = await leftOf(disks[0], scene);
    if (!isDeepStrictEqual(left, readTree(`${root}/${scene.directory}`))) unstable.push(name);
  }
  return unstable;
}

async function promisesAreKept(t) {
  const { server, root, power, restartAfterCut } = await startOnDisks(t, { count: 1 });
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

async function lossesAreReported(t) {
  const { server, root, power } = await startOnDisks(t);
  const large = seededBytes(5 * 2 ** 20);
  writeFileSync(`${root}/source`, large);
  power.sync();
  const calls = {
    small: (client) => client.writeFile('small', 'a few bytes'),
    large: (client) => client.writeFile('large', large),
    copy: (client) => client.copyFile('source', 'copy'),
    stream: (client) => pipeline([large], client.createWriteStream('stream')),
  };
  const names = Object.keys(calls);
  const clients = await Promise.all(names.map((clientId) => server.connect({ clientId })));
  await server.stopAt(Object.fromEntries(names.map((name) => [name, 'before CLOSE'])));
  const failures = names.map((name, index) =>
    t.rejects(calls[name](clients[index]), { code: 'EIO' }, name),
  );
  await server.died();
  power.cutPower();
  await server.start();
  await Promise.all(failures);
}

async function settledChangeIsStable(t) {
  const { server, root, disks } = await startOnDisks(t, { count: 2 });
  const client = await server.connect({ clientId: 'alice' });
  const scene = new Scene(root, OPERATIONS.rename, { client });
  disks[0].sync();
  await server.stopAt({ alice: 'after rename' });
  scene.call();
  await server.died();
  await server.start();
  await scene.check();
  t.same(await leftOf(disks[0], scene), scene.after);
}

async function lossOutlivesOtherRuns(t) {
  const { server, root, power } = await startOnDisks(t);
  writeFileSync(`${root}/data`, 'old');
  power.sync();
  const file = await (await server.connect()).open('data', 'r+');
  await file.write('new', 0);
  await server.kill();

  // The writer reaches neither of these runs. The first gives up on it, and both stop in good order.
  for (const leaseMs of [100, LONG_LEASE_MS]) {
    const run = await serve({ ...server.options, port: 0, leaseMs });
    await until(() => run.stats().awaitedClients === 0);
    const other = await connect(run.url);
    if (leaseMs === LONG_LEASE_MS) await other.open('data');
    else await other.close();
    await run.close();
    await other.close();
  }
  power.cutPower();
  await server.start();
  const told = await file.sync().then(
    () => 'new',
    ({ code }) => code === 'EIO' && 'old',
  );
  t.equal(readFileSync(`${root}/data`, 'utf8'), told, 'sync() fails if the write is lost');
}

async function orderlyStopLosesNothing(t) {
  const { server, root, power } = await startOnDisks(t, { isStarted: false });
  const first = await serve(server.options);
  const client = await startClient(t, first.url);
  const file = await client.open('data', 'w');
  await file.write('new', 0);
  await first.close();
  power.cutPower();
  await startServer(t, { ...server.options, port: Number(new URL(first.url).port) });
  await t.resolves(file.sync());
  t.equal(readFileSync(`${root}/data`, 'utf8'), 'new');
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

  await t.test('what was stable holds, and what was lost is reported', promisesAreKept);
  await t.test('calls that write and close report a loss', lossesAreReported);
  await t.test(
    'a change that a kill left unsynced is synced before it is reported',
    settledChangeIsStable,
  );
  await t.test('a server that stops in good order syncs what is open', orderlyStopLosesNothing);
  await t.test('a write is not taken for synced by runs that never saw it', lossOutlivesOtherRuns);

  await t.test('a change is made once, at whichever step the power goes', async (t) => {
    const { server, power } = await startOnDisks(t);
    await sweep(t, server, { transports: TRANSPORTS, lanes: 5, disk: power });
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
