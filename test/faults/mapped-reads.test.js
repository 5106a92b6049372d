// The server reads hot files from a mapping. Others can cut such a file, and its pages can go.
import { execFileSync } from 'node:child_process';
import { copyFileSync, mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { addon } from '../../dist/transport/addon.js';
import { needs, TRANSPORTS } from '../support/environment.js';
import {
  run,
  runModule,
  seededBytes,
  spawnServer,
  startClient,
  startPair,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';
import { mountSlowDisk, needsSlowDisk } from '../support/slow-disk.js';

const PAGE = 4096;
const SIZE = 64 * PAGE;
/** Longer than the server trusts what mincore has said. */
const RESIDENCY_MS = 150;

const mappedReads = () => addon().count().mappedReads;
const isMapped = (path, pid = 'self') => readFileSync(`/proc/${pid}/maps`, 'utf8').includes(path);

async function readAt(file, position, length = PAGE) {
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length, 0xee), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

async function usesMapping(file, position = PAGE) {
  const before = mappedReads();
  await readAt(file, position);
  return mappedReads() > before;
}

async function startHot(t, transport, data = seededBytes(SIZE), flags = 'r') {
  const { client, root } = await startPair(t, { transport });
  const path = `${root}/data`;
  writeFileSync(path, data, { flush: true });
  const file = await client.open('data', flags);
  await until(() => usesMapping(file));
  return { client, path, file, data };
}

/** Writing past the cache is a way to evict even pages that are mapped. */
function writeDirectly(path, page, data) {
  const operands = [`of=${path}`, `bs=${PAGE}`, `seek=${page}`, 'conv=notrunc', 'oflag=direct'];
  execFileSync('dd', [...operands, 'status=none'], { input: data });
}

for (const transport of TRANSPORTS) {
  await t.test(`any range of a mapped file is right (${transport})`, async (t) => {
    const data = seededBytes(5 * 2 ** 20 + 123);
    const { client, file } = await startHot(t, transport, data);
    const ranges = [
      [1, 1],
      [2 ** 21 - 10, 20_000],
      [2 ** 22 - 300_000, 400_000],
      [data.length - 5000, 5000],
    ];
    for (const [position, length] of ranges) {
      const buffer = client.allocate(length);
      await until(async () => {
        const before = mappedReads();
        await file.read(buffer.fill(0), 0, length, position);
        return mappedReads() > before;
      });
      t.ok(buffer.equals(data.subarray(position, position + length)), `${length} at ${position}`);
    }
    const buffer = client.allocate(200).fill(7);
    t.equal((await file.read(buffer, 0, 200, data.length - 100)).bytesRead, 100);
    t.same(buffer.subarray(100), Buffer.alloc(100, 7), 'a short read leaves the rest alone');
  });

  for (const [kind, data] of [
    ['data', seededBytes(SIZE)],
    ['zeros', Buffer.alloc(SIZE)],
  ]) {
    await t.test(`a file of ${kind} that another program cuts (${transport})`, async (t) => {
      for (const size of [0, PAGE, PAGE + 1, 2 * PAGE - 1, 2 * PAGE, 2 * PAGE + 10]) {
        const { client, path, file } = await startHot(t, transport, data);
        truncateSync(path, size);
        const expected = data.subarray(PAGE, Math.max(Math.min(size, 2 * PAGE), PAGE));
        const buffer = client.allocate(PAGE).fill(0xee);
        const { bytesRead } = await file.read(buffer, 0, PAGE, PAGE);
        const whole = Buffer.concat([expected, Buffer.alloc(PAGE - expected.length, 0xee)]);
        t.same([bytesRead, buffer], [expected.length, whole], `to ${size} bytes`);
      }
    });
  }
}

await t.test('writes show at once, whoever makes them', async (t) => {
  const { path, file } = await startHot(t, 'shm', undefined, 'r+');
  await file.write(Buffer.from('ours'), 0, 4, PAGE);
  t.equal(String(await readAt(file, PAGE, 4)), 'ours');
  writeFileSync(path, Buffer.alloc(2 * PAGE, 'x'), { flag: 'r+' });
  t.equal(String(await readAt(file, PAGE, 4)), 'xxxx');
  t.ok(await usesMapping(file));
});

await t.test('one pass through a file does not map it, and more passes do', async (t) => {
  const { client, root } = await startPair(t);
  writeFileSync(`${root}/data`, seededBytes(500 * PAGE));
  const file = await client.open('data');
  const pass = async () => {
    for (let page = 0; page < 500; page++) await readAt(file, page * PAGE);
    return isMapped(`${root}/data`);
  };
  t.notOk(await pass());
  t.ok(await pass());
});

await t.test('the mapping goes with the last open, and with the last writer', async (t) => {
  const { client, root } = await startPair(t);
  const path = `${root}/program`;
  copyFileSync('/bin/true', path);
  const [writer, reader] = [await client.open('program', 'r+'), await client.open('program')];
  await until(() => usesMapping(writer));
  await writer.close();
  t.equal((await run(path, [])).status, 0, 'it can be run');
  await until(() => usesMapping(reader));
  await reader.close();
  t.notOk(isMapped(path));
});

await t.test(
  "'dontneed' drops a mapped file from the cache",
  { skip: needs({ 'util-linux-extra': 'fincore' }) },
  async (t) => {
    const { path, file } = await startHot(t, 'shm');
    await file.advise('dontneed');
    t.equal((await run('fincore', ['-rno', 'PAGES', path])).stdout, '0\n');
  },
);

await t.test('an eviction ends the use of the mapping', async (t) => {
  const { path, file } = await startHot(t, 'shm');
  const page = seededBytes(PAGE, 2);
  writeDirectly(path, 40, page);
  await sleep(RESIDENCY_MS);
  const before = mappedReads();
  for (let count = 0; count < 100; count++) await readAt(file, PAGE);
  t.same([await readAt(file, 40 * PAGE), mappedReads()], [page, before]);
});

await t.test(
  'an evicted page on a stalled disk holds up no other request',
  { skip: needsSlowDisk() || needs({ e2fsprogs: 'mkfs.ext4' }) },
  async (t) => {
    const disk = await mountSlowDisk(t);
    const root = `${temporaryDirectory(t)}/mount`;
    mkdirSync(root);
    writeFileSync(`${disk.backing}/slow`, Buffer.alloc(8 * 2 ** 20));
    const layout = ['-qb', String(PAGE), '-O', '^has_journal', '-E', 'lazy_itable_init=0'];
    execFileSync('mkfs.ext4', [...layout, `${disk.backing}/slow`]);
    execFileSync('mount', ['-o', 'loop,noatime', `${disk.root}/slow`, root]);
    t.teardown(() => {
      disk.setStalling(false);
      execFileSync('umount', ['--lazy', root]);
    });
    const data = seededBytes(SIZE);
    for (const name of ['data', 'other']) writeFileSync(`${root}/${name}`, data, { flush: true });
    const { url, child } = await spawnServer(t, { root });
    const client = await startClient(t, url);
    const [file, other] = [await client.open('data'), await client.open('other')];
    for (let count = 0; count < 200; count++) await readAt(file, PAGE);
    t.ok(isMapped(`${root}/data`, child.pid));

    const page = seededBytes(PAGE, 2);
    writeDirectly(`${root}/data`, 40, page);
    await sleep(RESIDENCY_MS);
    disk.setStalling(true);
    const cold = readAt(file, 40 * PAGE);
    await until(() => disk.stalled.length > 0);
    t.same(await readAt(other, 0), data.subarray(0, PAGE));
    disk.setStalling(false);
    t.same(await cold, page);
  },
);

/** A program that has a hot file, and then does `rest`. */
function withHotFile(t, rest) {
  return runModule(
    `import { truncateSync, writeFileSync } from 'node:fs';
     import { connect, serve } from 'dafs-native';
     import { addon } from './dist/transport/addon.js';
     const root = ${JSON.stringify(temporaryDirectory(t))};
     writeFileSync(root + '/data', Buffer.alloc(${SIZE}, 1));
     const server = await serve({ root, port: 0 });
     const file = await (await connect(server.url)).open('data');
     const read = async () => (await file.read(Buffer.alloc(${PAGE}), 0, ${PAGE}, ${PAGE})).bytesRead;
     while (addon().count().mappedReads === 0) await read();
     ${rest}`,
  );
}

await t.test('a SIGBUS that is not ours still ends the process', async (t) => {
  const { signal, stderr } = await withHotFile(t, "process.kill(process.pid, 'SIGBUS');");
  // Under the sanitizers, the handler that was there before is ASan's.
  if (process.env.DAFS_ADDON) t.match(stderr, /AddressSanitizer: BUS/);
  else t.equal(signal, 'SIGBUS');
});

await t.test('nothing is read from a mapping while the application handles SIGBUS', async (t) => {
  const { stdout } = await withHotFile(
    t,
    `process.on('SIGBUS', () => {});
     await new Promise((resolve) => setTimeout(resolve, ${RESIDENCY_MS}));
     const before = addon().count().mappedReads;
     for (let count = 0; count < 100; count++) await read();
     truncateSync(root + '/data', 0);
     console.log(await read(), addon().count().mappedReads - before);
     process.exit();`,
  );
  t.equal(stdout, '0 0\n');
});
