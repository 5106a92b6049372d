// What only shm has: the client holds a descriptor of the server's file.
import { spawn } from 'node:child_process';
import {
  chmodSync,
  chownSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';

import t from 'tap';

import { addon } from '../../dist/transport/addon.js';
import { startCluster } from '../cluster/setting.js';
import { needsRoot } from '../support/environment.js';
import {
  finished,
  runModule,
  seededBytes,
  spawnServer,
  startClient,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';
import { countOptimistic, PAGE, readAt, warmUp } from './setting.js';

const DATA = seededBytes(64 * PAGE);

/** Our descriptors of these files. The server is in another process. */
function descriptorsOf(...paths) {
  const inodes = paths.map((path) => statSync(path).ino);
  return readdirSync('/proc/self/fd')
    .map((number) => `/proc/self/fd/${number}`)
    .filter((path) => {
      const stats = statSync(path, { throwIfNoEntry: false });
      return stats?.isFile() && inodes.includes(stats.ino) && !readlinkSync(path).includes('memfd');
    });
}

async function startReader(t, args = []) {
  const { root, url, child } = await spawnServer(t, { args: ['--optimistic', ...args] });
  const path = `${root}/data`;
  writeFileSync(path, DATA);
  const client = await startClient(t, url);
  const reader = { client, file: await client.open('data') };
  await warmUp(reader);
  return { root, path, url, child, reader };
}

function untilMapped(reader) {
  const before = addon().count().mappedReads;
  return until(async () => {
    await readAt(reader, PAGE);
    return addon().count().mappedReads > before;
  });
}

await t.test('a file that another program cuts cannot crash the client', async (t) => {
  const { path, reader } = await startReader(t);
  await untilMapped(reader);
  truncateSync(path, 0);
  t.equal((await readAt(reader, PAGE)).data.length, 0);

  writeFileSync(path, DATA);
  await reader.file.close();
  reader.file = await reader.client.open('data');
  await untilMapped(reader);
  const cutter = spawn('sh', ['-c', 'for i in $(seq 100); do truncate -s -2048 "$0"; done', path]);
  let isCutting = true;
  const ended = finished(cutter).finally(() => (isCutting = false));
  let wrong = 0;
  while (isCutting) {
    const { data } = await readAt(reader, 48 * PAGE, 16 * PAGE);
    // As with pread, the bytes that are being cut off can read as zeros.
    wrong += Number(!data.every((byte, at) => byte === 0 || byte === DATA[48 * PAGE + at]));
  }
  t.same([wrong, (await ended).status, (await readAt(reader, 48 * PAGE)).data.length], [0, 0, 0]);
});

await t.test('data that is not cached is asked for', async (t) => {
  const { reader } = await startReader(t);
  await reader.file.sync();
  await reader.file.advise('dontneed');
  const read = await readAt(reader, 60 * PAGE);
  t.same(read.data, DATA.subarray(60 * PAGE, 61 * PAGE));
  t.same([read.isOptimistic, reader.client.stats().optimisticMisses], [false, 1]);
});

await t.test('reads go on while the server is frozen, and timers run between them', async (t) => {
  const { child, reader } = await startReader(t);
  child.kill('SIGSTOP');
  let ticks = 0;
  const timer = setInterval(() => ticks++, 1);
  const buffer = Buffer.alloc(PAGE);
  while (ticks < 20) await reader.file.read(buffer, 0, PAGE, 0);
  const group = reader.client.createCompletionGroup();
  for (let done = 0; done < 5000; done++) {
    reader.file.submitRead(buffer, 0, { group });
    if (group.poll().length !== 1) throw new Error('a result is held back from poll()');
  }
  clearInterval(timer);
  child.kill('SIGCONT');
  t.same(buffer, DATA.subarray(0, PAGE));
});

await t.test('the directory is bounded, and its descriptors go with the files', async (t) => {
  const { root, reader } = await startReader(t);
  const { client } = reader;
  await reader.file.close();
  const paths = Array.from({ length: 70 }, (_, index) => `${root}/${index}`);
  const readers = [];
  for (const [index, path] of paths.entries()) {
    writeFileSync(path, seededBytes(PAGE, index));
    readers.push({ client, file: await client.open(String(index)) });
    if (index < 64) await warmUp(readers[index]);
    else await countOptimistic(readers[index]);
  }
  t.equal(descriptorsOf(...paths).length, 64);
  const found = [];
  for (const each of readers) found.push((await readAt(each, 0)).data);
  t.ok(found.every((data, index) => data.equals(seededBytes(PAGE, index))));
  for (const { file } of readers.slice(0, 60)) await file.close();
  await warmUp(readers[69]);
  await client.close();
  await until(() => descriptorsOf(...paths, `${root}/data`).length === 0);
});

await t.test('a descriptor that comes too late to be used goes with its file', async (t) => {
  const { root, reader } = await startReader(t);
  const { client } = reader;
  const path = `${root}/brief`;
  writeFileSync(path, DATA);
  const file = await client.open('brief');
  await countOptimistic({ client, file }, 9);
  await until(async () => (await client.stat('brief')) && descriptorsOf(path).length === 1);
  await file.close();
  await until(() => descriptorsOf(path).length === 0);
  t.ok((await readAt(reader, 0)).isOptimistic, 'the views of other files stay');
});

await t.test('the descriptor can only read', { skip: needsRoot() }, async (t) => {
  const { path } = await startReader(t, ['--read-only']);
  const [view] = descriptorsOf(path);
  t.match(readFileSync(view.replace('/fd/', '/fdinfo/'), 'utf8'), /^flags:\s\d*0$/m);
  t.throws(() => openSync(view, 'r+'), { code: 'EROFS' }, 'also when root opens it again');
  t.throws(() => chmodSync(view, 0o777), { code: 'EROFS' });
});

await t.test('a client that is out of descriptors reads on', async (t) => {
  const { url } = await startReader(t);
  const { stdout, stderr } = await runModule(
    `import { openSync } from 'node:fs';
     import { connect } from 'dafs-native';
     const client = await connect('${url}');
     const file = await client.open('data');
     const buffer = client.allocate(100);
     const print = console.log;
     process.stdout;
     try { for (;;) openSync('/dev/null'); } catch {}
     let bytes = 0;
     for (let count = 0; count < 500; count++) bytes += (await file.read(buffer, 0, 100, 0)).bytesRead;
     print(bytes, client.stats().optimisticReads, client.stats().reconnects);`,
    { wrapper: ['prlimit', '--nofile=256'] },
  );
  t.same([stdout, stderr], ['50000 0 0\n', '']);
});

await t.test('a server that is not root gives views too', { skip: needsRoot() }, async (t) => {
  const root = temporaryDirectory(t);
  chmodSync(root, 0o755);
  writeFileSync(`${root}/data`, DATA);
  const wrapper = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'];
  const state = temporaryDirectory(t);
  chownSync(state, 65534, 65534);
  const args = ['--optimistic', '--state-dir', state];
  const { url } = await spawnServer(t, { root, wrapper, args });
  const client = await startClient(t, url);
  const reader = { client, file: await client.open('data') };
  await warmUp(reader);
  t.same((await readAt(reader, PAGE)).data, DATA.subarray(PAGE, 2 * PAGE));
});

await t.test('files in memory are read in the usual way', async (t) => {
  const cluster = await startCluster(t, { store: 'memory', optimistic: true });
  const ann = await cluster.member('ann');
  await ann.file.writeFile(DATA);
  t.same([await countOptimistic(ann), (await readAt(ann, 0)).data], [0, DATA.subarray(0, PAGE)]);
});
