// Directories that the server cannot open, that move while it syncs them, or that are taken away.
import fs from 'node:fs';

import t from 'tap';

import { DirectoryStore } from '../../dist/storage/directory/directory-store.js';
import { outcomeOf, outcomesOf, startCluster } from '../cluster/setting.js';
import { needs, needsRoot } from '../support/environment.js';
import { runModule, temporaryDirectory, until } from '../support/fixtures.js';

/** Runs `body` beside a server of user nobody, and gives the syncs in the export for each `step`. */
async function syncsOf(t, body) {
  const top = temporaryDirectory(t);
  fs.chownSync(top, 65534, 65534);
  const trace = `${temporaryDirectory(t)}/trace`;
  const { status, stderr } = await runModule(
    `import fs from 'node:fs';
     import { connect, serve } from 'dafs-native';
     await (await serve({ memory: true, port: 0 })).close(); // This loads what nobody could not.
     process.setgid(65534);
     process.setuid(65534);
     const root = '${top}/root';
     fs.mkdirSync(root);
     const server = await serve({ root, stateDir: '${top}/state', port: 0 });
     const client = await connect(server.url, { transport: 'tcp' });
     const step = (name) => fs.existsSync('/step ' + name);
     ${body}
     step('end');
     await client.close();
     await server.close();`,
    {
      wrapper: ['strace', '-fy', '--seccomp-bpf', '-o', trace, '-e', 'trace=fsync,syncfs,/access'],
    },
  );
  t.same({ status, stderr }, { status: 0, stderr: '' });
  const steps = fs.readFileSync(trace, 'utf8').split('"/step ').slice(1, -1);
  const syncs = new RegExp(`(fsync|syncfs)(?=\\(\\d+<${top}/root)`, 'g');
  return Object.fromEntries(steps.map((text) => [text.split('"')[0], text.match(syncs) ?? []]));
}

const skip = needsRoot() || needs({ strace: 'strace' });

await t.test('what the server may not read is synced all the same', { skip }, async (t) => {
  const syncs = await syncsOf(
    t,
    `fs.mkdirSync(root + '/drop', 0o300);
     for (const mode of [0o200, 0]) fs.writeFileSync(root + '/' + mode, 'new', { mode });
     fs.writeFileSync(root + '/target', 'old');
     step('directory');
     await client.mkdir('drop/new');
     step('write-only file');
     await client.rename(String(0o200), 'target');
     step('closed file');
     await client.rename('0', 'target');
     fs.chmodSync(root, 0o300);
     step('root');
     await client.mkdir('new');`,
  );
  t.same(syncs, {
    directory: ['syncfs'],
    'write-only file': ['fsync', 'fsync'],
    'closed file': ['syncfs', 'fsync'],
    root: ['syncfs'],
  });
});

await t.test('a directory is synced although its parent keeps moving', { skip }, async (t) => {
  const { creates } = await syncsOf(
    t,
    `fs.mkdirSync(root + '/a/d', { recursive: true });
     const { Worker } = await import('node:worker_threads');
     const mover = new Worker(
       "const { renameSync } = require('fs'), { workerData: at } = require('worker_threads');" +
       "for (const nap = new Int32Array(new SharedArrayBuffer(4)); ; ) {" +
       "  renameSync(at + '/a', at + '/b'); Atomics.wait(nap, 0, 0, 0.3);" +
       "  renameSync(at + '/b', at + '/a'); Atomics.wait(nap, 0, 0, 2); }",
       { eval: true, workerData: root, execArgv: [] },
     );
     step('creates');
     for (let made = 0; made < 100; )
       made += await client.mkdir('a/d/' + made).then(() => 1, (error) => {
         if (error.code !== 'ENOENT') throw error;
         return 0;
       });
     await mover.terminate();`,
  );
  t.equal(creates.length, 100);
});

await t.test('a fenced client cannot remove a file while its directory moves', async (t) => {
  const cluster = await startCluster(t);
  const [ann, eve] = [await cluster.join('ann'), await cluster.join('eve')];
  await ann.mkdir('a/d', { recursive: true });
  await ann.writeFile('a/d/kept', '');
  await ann.fence('a/d/kept', { allow: ['ann'] });

  // The directory is away for the server's look at the entry, and back for the removal itself.
  const { lookUp } = DirectoryStore.prototype;
  t.teardown(() => (DirectoryStore.prototype.lookUp = lookUp));
  let moves = 0;
  DirectoryStore.prototype.lookUp = function (directory, names) {
    if (names.join() !== 'kept' || moves++ > 0) return lookUp.call(this, directory, names);
    fs.renameSync(`${cluster.root}/a`, `${cluster.root}/b`);
    const moveBack = () => fs.renameSync(`${cluster.root}/b`, `${cluster.root}/a`);
    return lookUp.call(this, directory, names).finally(moveBack);
  };
  t.equal(await outcomeOf(eve.unlink('a/d/kept')), 'EFENCED');
  t.ok(moves > 0);
});

const LOSSES = {
  'the export is removed': [
    'export_removed',
    'EINDOUBT',
    ({ root }) => fs.rmSync(root, { recursive: true }),
  ],
  'the state is removed': [
    'state_failed',
    'EIO',
    ({ stateDir }) => fs.rmSync(stateDir, { recursive: true }),
  ],
  'the journal is removed': [
    'state_failed',
    'EIO',
    ({ stateDir }) => fs.rmSync(`${stateDir}/journal`),
  ],
  'the state is moved': [
    'state_failed',
    'EIO',
    ({ stateDir }) => fs.renameSync(stateDir, `${stateDir}.old`),
  ],
};

async function startWatched(t) {
  const top = temporaryDirectory(t);
  fs.mkdirSync(`${top}/root`);
  const events = [];
  const onLog = ({ event }) => events.push(event);
  const options = { root: `${top}/root`, stateDir: `${top}/state`, logLevel: 'warn', onLog };
  return { cluster: await startCluster(t, options), events };
}

for (const [title, [event, code, lose]] of Object.entries(LOSSES)) {
  await t.test(`no change is acknowledged after ${title}`, async (t) => {
    const { cluster, events } = await startWatched(t);
    const { client, file } = await cluster.member('ann');
    await file.append('before');
    lose(cluster);
    const calls = { append: () => file.append('x'), truncate: () => file.truncate(1) };
    t.same(await outcomesOf(calls), { append: code, truncate: code });
    t.not(await outcomeOf(client.mkdir('d')), 'ok');
    t.same(events, [event], 'it is logged once');
  });
}

await t.test('changes work again when the state is back', async (t) => {
  const { cluster } = await startWatched(t);
  const { client, file } = await cluster.member('ann');
  fs.renameSync(cluster.stateDir, `${cluster.stateDir}.old`);
  t.equal(await outcomeOf(file.append('refused')), 'EIO');
  t.equal(await outcomeOf((await cluster.join('bob')).readdir('/')), 'ok', 'reading goes on');
  fs.renameSync(`${cluster.stateDir}.old`, cluster.stateDir);
  await file.append('kept');
  await cluster.restart();
  t.equal(await client.readFile('data', 'utf8'), 'kept');
});

await t.test('an idle server notices too', async (t) => {
  const [removed, moved] = [await startWatched(t), await startWatched(t)];
  for (const path of [removed.cluster.root, removed.cluster.stateDir])
    fs.rmSync(path, { recursive: true });
  fs.renameSync(moved.cluster.root, `${moved.cluster.root}.old`);
  await until(() => removed.events.length + moved.events.length >= 3);
  t.same(
    [removed.events.sort(), moved.events],
    [['export_removed', 'state_failed'], ['export_moved']],
  );
  const client = await moved.cluster.join('ann');
  t.equal(await outcomeOf(client.mkdir('d')), 'ok', 'a moved export still has its files');
});
