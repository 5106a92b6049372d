// Where state lives, and what happens when its disk will not take more.
import {
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';

import { serve } from 'dafs-native';
import t from 'tap';

import { startCluster } from '../cluster/setting.js';
import { LISTEN, needsRoot } from '../support/environment.js';
import { runModule, startPair, temporaryDirectory } from '../support/fixtures.js';
import { tablesIn } from './contents.js';

const EXPORT = { scope: 'filesystem' };

function start(options) {
  return serve({ ...LISTEN, ...options }).then((server) => server.close());
}

await t.test('by default each directory has its own, however it is named', async (t) => {
  const top = temporaryDirectory(t);
  mkdirSync(`${top}/my data`);
  symlinkSync('my data', `${top}/alias`);
  const first = await startPair(t, {}, { root: `${top}/my data` });
  await first.client.fence('/', { allow: ['ann'], ...EXPORT });
  await t.rejects(start({ root: `${top}/alias` }), { code: 'EBUSY', message: /another server/ });
  await first.client.close();
  await first.server.close();
  const { client } = await startPair(t, {}, { exports: { renamed: `${top}/alias` } });
  t.same(await client.getFence('renamed', EXPORT), ['ann']);

  const home = `${process.env.XDG_STATE_HOME}/dafs`;
  const [name, ...others] = readdirSync(home);
  t.match([name, others.length], [/^my_data-[0-9a-f]{16}$/, 0]);
  t.same(
    [name, `${name}/journal`].map((each) => statSync(`${home}/${each}`).mode & 0o077),
    [0, 0],
  );
});

await t.test('a second server is kept out, and does the first no harm', async (t) => {
  const cluster = await startCluster(t);
  const { stateDir } = cluster;
  const { file } = await cluster.member('ann');
  const lock = await file.lock({ autorecover: true });
  await t.rejects(start({ root: temporaryDirectory(t), stateDir }), {
    code: 'EBUSY',
    path: stateDir,
  });
  await cluster.restart();
  await t.resolves(lock.rollback());
});

await t.test('a server that fails to start lets go of its state', async (t) => {
  const { url } = await startCluster(t, { store: 'memory' });
  const options = { root: temporaryDirectory(t), stateDir: temporaryDirectory(t) };
  await t.rejects(start({ ...options, port: Number(new URL(url).port) }), { code: 'EADDRINUSE' });
  await t.resolves(start(options));
});

await t.test('places that will not do', async (t) => {
  const [root, other] = [temporaryDirectory(t), temporaryDirectory(t)];
  symlinkSync(root, `${other}/alias`);
  const inside = { name: 'TypeError', message: /inside the export/ };
  for (const stateDir of [root, `${root}/a/b`, `${other}/alias/state`])
    await t.rejects(start({ root, stateDir }), inside);
  await t.rejects(start({ exports: { a: other, b: root }, stateDir: `${root}/state` }), inside);
  await t.rejects(start({ root: process.env.XDG_STATE_HOME }), inside);
  t.same(readdirSync(root), []);

  writeFileSync(`${other}/file`, '');
  for (const stateDir of [`${other}/file`, `${other}/file/state`])
    await t.rejects(start({ root, stateDir }), { message: /cannot be used.*stateDir/ });
});

await t.test('state that is laid out for other exports is not passed over', async (t) => {
  const root = temporaryDirectory(t);
  const layouts = [{ root }, { exports: { data: root } }];
  for (const [first, second] of [layouts, layouts.toReversed()]) {
    const stateDir = `${temporaryDirectory(t)}/made/on/demand`;
    await start({ ...first, stateDir });
    await t.rejects(start({ ...second, stateDir }), { message: /exports\/NAME/ });
  }
});

await t.test('a memory store keeps none', async (t) => {
  const cluster = await startCluster(t, { store: 'memory' });
  const { file } = await cluster.member('ann');
  await file.lock({ autorecover: true });
  t.same(readdirSync(cluster.stateDir), []);
});

await t.test('the journal is rewritten when it has grown, and keeps all', async (t) => {
  const cluster = await startCluster(t);
  const { client, file } = await cluster.member('ann');
  const ids = ['ann', ...Array.from({ length: 28 }, (_, at) => String(at).padEnd(250, '\x01'))];
  const lock = await file.lock({ autorecover: true });
  await file.write('undone');
  const sizes = [];
  for (let round = 0; round < 60; round++) {
    await client.fence('data', { allow: ids });
    sizes.push(readFileSync(`${cluster.stateDir}/journal`).readUint32LE(8)); // the synced length
  }
  t.ok(Math.max(...sizes) < 1.1 * 2 ** 20);
  t.equal(sizes.filter((size, at) => size < sizes[at - 1]).length, 2);
  await cluster.restart();
  await lock.rollback();
  t.same([await client.getFence('data'), (await file.stat()).size], [ids, 0]);
});

await t.test('clients that have left leave nothing behind', async (t) => {
  const cluster = await startCluster(t);
  const { client, file } = await cluster.member('ann');
  await file.lock({ autorecover: true });
  await file.append('x');
  await client.fence('data', { allow: ['ann'] });
  await cluster.restart();
  await client.unlink('data');
  await client.close();
  await cluster.stop();
  const tables = Object.entries(await tablesIn(cluster.stateDir));
  t.same(
    tables.filter(([, rows]) => rows.length > 0).map(([name]) => name),
    ['store'],
  );
  t.same(readdirSync(cluster.stateDir).sort(), ['format', 'journal', 'journal.new']);
});

/** Runs `body` in a process whose `stateDir` is a small disk, and gives the lines that it prints. */
async function onSmallDisk(t, body) {
  const [root, stateDir] = [temporaryDirectory(t), temporaryDirectory(t)];
  const { status, stdout, stderr } = await runModule(
    `import { execFileSync } from 'node:child_process';
     import fs from 'node:fs';
     import { connect, serve } from 'dafs-native';
     const options = ${JSON.stringify({ root, stateDir, port: 0 })};
     options.onLog = ({ limit }) => limit && console.log('logged', limit);
     const mount = (...args) => execFileSync('mount', [...args, options.stateDir]);
     mount('-t', 'tmpfs', '-o', 'size=256k', 'small');
     const tell = (name, promise) =>
       promise.then(() => 'ok', ({ code }) => code).then((code) => console.log(name, code));
     ${body}`,
    { wrapper: ['unshare', '--mount'], timeout: 120_000 },
  );
  t.match({ status, stderr }, { status: 0, stderr: /^$/ });
  return stdout.trim().split('\n');
}

await t.test('a state disk that is full, or read-only', { skip: needsRoot() }, async (t) => {
  const lines = await onSmallDisk(
    t,
    `let server = await serve(options);
     options.port = Number(new URL(server.url).port);
     const client = await connect(server.url, { clientId: 'ann' });
     const [file, undone] = [await client.open('data', 'w+'), await client.open('undone', 'w+')];
     await client.writeFile('spare', '');
     await client.writeFile('unwanted', '');
     await undone.write(Buffer.alloc(2 ** 20, 'old'));
     const lock = await undone.lock({ autorecover: true });
     await tell('a write with no room for its undo', undone.write(Buffer.alloc(2 ** 20), 0, 2 ** 20, 0));
     await tell('rollback', lock.rollback());
     console.log(fs.readFileSync(options.root + '/undone').equals(Buffer.alloc(2 ** 20, 'old')));

     const filler = options.stateDir + '/filler';
     await tell('fill', fs.promises.writeFile(filler, Buffer.alloc(2 ** 20)));
     await tell('mkdir in the reserve', client.mkdir('early'));
     // A list that is longer than the reserve's spare part leaves only the headroom.
     const allow = ['ann', ...Array.from({ length: 20 }, (_, at) => String(at).padEnd(150, '\\x01'))];
     await tell('fence', client.fence('spare', { allow }));
     const refused = async () => {
       await tell('fence', client.fence('data', { allow: ['ann'] }));
       await tell('mkdir', client.mkdir('new'));
       await tell('append', file.append('x'));
       await tell('lock', file.lock({ persistent: true }));
     };
     await refused();
     await tell('write', file.write('plain', 0));
     await tell('connect', connect(server.url).then((other) => other.close()));
     await tell('unlink', client.unlink('unwanted'));
     console.log(String(await client.readdir('/').then((names) => names.sort())), await client.readFile('data', 'utf8'));

     fs.rmSync(filler);
     await refused();
     await server.close();
     server = await serve(options);
     console.log((await client.getFence('spare')).length);
     await client.close();
     await server.close();

     mount('-o', 'remount,ro');
     await tell('serve', serve(options));`,
  );
  t.same(lines, [
    ...['logged space', 'a write with no room for its undo ENOSPC', 'rollback ok', 'true'],
    ...['fill ENOSPC', 'mkdir in the reserve ok', 'logged stateSpace', 'fence ok'],
    ...['fence ENOSPC', 'mkdir ENOSPC', 'append ENOSPC', 'lock ENOSPC'],
    ...['write ok', 'connect ok', 'unlink ok', 'data,early,spare,undone plain'],
    ...['fence ok', 'mkdir ok', 'append ok', 'lock ok', '21', 'serve EROFS'],
  ]);
});
