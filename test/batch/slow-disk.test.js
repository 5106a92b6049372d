// Batch requests that wait for a disk, or for a thread.
import { readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import {
  arrived,
  entriesOver,
  entry,
  LONG,
  openBackChannel,
  outcomes,
} from '../support/batches.js';
import { TRANSPORTS } from '../support/environment.js';
import {
  runModule,
  seededBytes,
  spawnServer,
  startClient,
  startPair,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';
import { mountSlowDisk, needsSlowDisk } from '../support/slow-disk.js';

const THREADS = 64;
const THREADS_PER_FILE = 16;
const BLOCK = 16;
const data = seededBytes(32 * BLOCK);

/** Opens slow files and one that is cached, and then stalls the disk. */
async function start(t, disk, transport, slowFiles = 1) {
  const fast = temporaryDirectory(t);
  writeFileSync(`${fast}/cached`, 'cached');
  const { client, server } = await startPair(
    t,
    { transport },
    { exports: { disk: disk.root, fast } },
  );
  const cached = await client.open('fast/cached');
  await openBackChannel(client, cached);
  const files = [];
  for (let index = 0; index < slowFiles; index++) {
    writeFileSync(`${disk.backing}/slow${index}`, data);
    files.push(await client.open(`disk/slow${index}`, 'r+'));
  }
  stall(t, disk);
  const submitReads = (file, count) =>
    client.submitBatch(entriesOver(file, 'read', client.allocate(count * BLOCK), BLOCK));
  /** Needs no thread, and is run after the requests that were submitted before it. */
  const readCached = async () => {
    const buffer = client.allocate(6);
    await outcomes(client.submitBatch([entry(cached, 'read', buffer, 0)]));
    return String(buffer);
  };
  return { client, server, files, file: files[0], submitReads, readCached };
}

function stall(t, disk) {
  disk.stalled.length = disk.positions.length = 0;
  disk.setStalling(true);
  t.teardown(() => disk.setStalling(false));
}

const hasItsData = ({ buffer: [buffer], position }) =>
  buffer.equals(data.subarray(position, position + BLOCK));

const CASES = {
  async 'cold reads overlap on a bounded pool, and cached ones overtake'(t, disk, transport) {
    const { files, submitReads, readCached } = await start(t, disk, transport, 5);
    const requests = submitReads(files[0], 20);
    await until(() => disk.stalled.length >= THREADS_PER_FILE);
    requests.push(...files.slice(1).flatMap((file) => submitReads(file, 20)));
    await until(() => disk.stalled.length >= THREADS);
    t.equal(await readCached(), 'cached');
    t.equal(disk.stalled.length, THREADS);
    t.equal(disk.stalled.filter((call) => call === 'read /slow0').length, THREADS_PER_FILE);
    t.notOk(requests.some(({ done }) => done));
    disk.setStalling(false);
    await outcomes(requests);
    t.ok(requests.every(hasItsData));
  },

  async 'cancel and expedite among the reads of one file'(t, disk, transport) {
    const { file, submitReads, readCached } = await start(t, disk, transport);
    const requests = submitReads(file, 24);
    await until(() => disk.stalled.length === THREADS_PER_FILE);
    await readCached();
    const [running, cancelled, urgent] = [requests[0], requests[16], requests[22]];
    urgent.expedite();
    running.cancel();
    cancelled.cancel();
    t.same(await outcomes([cancelled]), ['ECANCELED']);
    t.notOk(running.done, 'one that has begun keeps its buffer');
    disk.passOne();
    await until(() => disk.stalled.length > THREADS_PER_FILE);
    t.equal(disk.positions.at(-1), urgent.position);
    disk.setStalling(false);
    await outcomes(requests);
    t.ok(requests.every((request) => request === cancelled || hasItsData(request)));
    t.same(cancelled.buffer[0], Buffer.alloc(BLOCK));
  },

  async 'cancel and expedite while other files have every thread'(t, disk, transport) {
    const { files, submitReads, readCached } = await start(t, disk, transport, 5);
    const others = files.slice(1).flatMap((file) => submitReads(file, THREADS_PER_FILE));
    await until(() => disk.stalled.length === THREADS);
    const requests = submitReads(files[0], 20);
    await readCached();
    const cancelled = requests.splice(0, 3);
    requests[5].expedite();
    for (const request of cancelled) request.cancel();
    t.same(await outcomes(cancelled), Array(3).fill('ECANCELED'));
    disk.passOne();
    await until(() => disk.stalled.length > THREADS);
    t.same([disk.stalled.at(-1), disk.positions.at(-1)], ['read /slow0', requests[5].position]);
    disk.setStalling(false);
    await outcomes([...others, ...requests]);
    t.ok([...others, ...requests].every(hasItsData));
  },

  async 'a write that is hurried does not overtake an earlier one'(t, disk, transport) {
    const { client, file, readCached } = await start(t, disk, transport);
    const write = (text) => file.submitWrite(client.allocate(3).fill(text), 0, LONG);
    const requests = ['one', 'two', 'new'].map(write);
    await until(() => disk.stalled.length === 1);
    requests[2].expedite();
    await readCached();
    await readCached();
    requests[2].expedite();
    await readCached();
    disk.setStalling(false);
    t.same(await outcomes(requests), [3, 3, 3]);
    t.equal(readFileSync(`${disk.backing}/slow0`, 'latin1').slice(0, 3), 'new');
  },

  async 'a read that outlasts its time-out is sent again'(t, disk, transport) {
    const { client, file } = await start(t, disk, transport);
    const buffer = client.allocate(BLOCK);
    const request = file.submitRead(buffer, 0, { timeoutMs: 500 });
    await until(() => disk.stalled.length >= 2);
    t.equal(client.stats().resentReads, disk.stalled.length - 1);
    disk.passOne();
    t.same(await outcomes([request]), [BLOCK]);
    t.same(buffer, data.subarray(0, BLOCK));
    buffer.fill('mine');
    disk.setStalling(false);
    await file.close();
    await arrived(client);
    t.equal(String(buffer), 'mine'.repeat(4), 'the other sending has no effect');
  },

  async 'a read that has timed out is not delivered late'(t, disk, transport) {
    const { client, server, file, readCached } = await start(t, disk, transport);
    const buffers = [client.allocate(BLOCK), Buffer.alloc(BLOCK)];
    const requests = buffers.map((buffer) => file.submitRead(buffer, 0, { timeoutMs: 30 }));
    t.same(await outcomes(requests), ['ETIMEDOUT', 'ETIMEDOUT']);
    t.equal(client.stats().resentReads, 4);
    for (const buffer of buffers) buffer.fill('mine');
    const { bytesRead } = server.stats();
    disk.setStalling(false);
    await file.close();
    t.ok(server.stats().bytesRead > bytesRead, 'the server has read it after all');
    await readCached();
    t.same(buffers.map(String), Array(2).fill('mine'.repeat(4)));
    client.free(buffers[0]);
  },

  async 'a write whose commit is cut off is in doubt'(t, disk, transport) {
    const { url } = await spawnServer(t, { root: disk.root });
    const client = await startClient(t, url, { transport });
    writeFileSync(`${disk.backing}/slow`, '');
    const file = await client.open('slow', 'rs+');
    stall(t, disk);
    const request = file.submitWrite(data, 0, { latencyMs: 0 });
    const waited = outcomes([request]);
    await until(() => disk.stalled.length === 1);
    disk.passOne();
    await until(() => disk.stalled.at(-1) === 'sync /slow');
    t.notOk(request.done, 'it is not done before it is on the disk');
    await client.close({ signal: AbortSignal.timeout(1) });
    t.same(await waited, ['EINDOUBT']);
  },

  async 'a read that was given up does not keep the process alive'(t, disk, transport) {
    const { url } = await spawnServer(t, { root: disk.root });
    writeFileSync(`${disk.backing}/slow`, data);
    stall(t, disk);
    const result = await runModule(
      `import { connect } from 'dafs-native';
       const client = await connect('${url}', { transport: '${transport}' });
       const request = (await client.open('slow')).submitRead(Buffer.alloc(1), 0, { timeoutMs: 50 });
       await request.wait().catch(({ code }) => console.log(code));`,
      { timeout: 30_000 },
    );
    t.match(result, { status: 0, stdout: 'ETIMEDOUT\n' });
  },

  async 'waiting for the staging of given-up reads keeps the process alive'(t, disk, transport) {
    const { url } = await spawnServer(t, { root: disk.root });
    writeFileSync(`${disk.backing}/slow`, data);
    stall(t, disk);
    const result = await runModule(
      `import { rmSync } from 'node:fs';
       import { connect } from 'dafs-native';
       const client = await connect('${url}', { transport: '${transport}' });
       const file = await client.open('slow');
       await file.submitRead(Buffer.alloc(2 ** 23), 0, { timeoutMs: 50 }).wait().catch(() => {});
       setTimeout(rmSync, 200, '${disk.backing}/.stall').unref();
       console.log(await file.submitRead(Buffer.alloc(2 ** 20), 0).wait());`,
      { timeout: 30_000 },
    );
    t.match(result, { status: 0, stdout: `${data.length}\n` });
  },
};

await t.test('on a slow disk', { skip: needsSlowDisk() }, async (t) => {
  const disk = await mountSlowDisk(t);
  for (const transport of TRANSPORTS) {
    for (const [title, run] of Object.entries(CASES))
      await t.test(`${title}, over ${transport}`, (t) => run(t, disk, transport));
  }
});
