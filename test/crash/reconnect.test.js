// Recovery with transfers in flight. It also runs in the RDMA guest, where a process is slow to
// start, so only the server that is killed has one of its own.
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';

import { serve } from 'dafs-native';
import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, startServer } from '../support/fixtures.js';
import { LONG_LEASE_MS, MortalServer } from './mortal-server.js';

const BLOCK = 128 * 1024;
const DATA = seededBytes(8 * BLOCK);
const STARTS = Array.from({ length: DATA.length / BLOCK }, (_, index) => index * BLOCK);

function blockOf(buffer, start) {
  return buffer.subarray(start, start + BLOCK);
}

function batchOf(file, op, buffer) {
  const ranges = STARTS.map((position) => ({ position, length: BLOCK }));
  return { file, op, ranges, buffers: STARTS.map((start) => blockOf(buffer, start)) };
}

async function openAll(client, flags, ...paths) {
  return Promise.all(paths.map((path) => client.open(path, flags)));
}

for (const transport of TRANSPORTS) {
  await t.test(`transfers and locks outlast a kill of the server, on ${transport}`, async (t) => {
    const server = await new MortalServer(t).start();
    writeFileSync(`${server.root}/source`, DATA);
    const client = await server.connect({ transport, clientId: 'alice' });
    const source = await client.open('source');
    const [written, batched, log] = await openAll(client, 'w', 'written', 'batched', 'log');
    const locks = [await source.lock({ type: 'read' }), await log.lock({ persistent: true })];
    const [from, read, gathered] = [0, 1, 2].map(() => client.allocate(DATA.length));
    from.set(DATA);

    await server.stopAt({ alice: 'after sync' });
    const appends = STARTS.map((start) => log.append(blockOf(from, start)));
    const requests = [
      ...STARTS.map((start) => source.submitRead(blockOf(read, start), start)),
      ...STARTS.map((start) => written.submitWrite(blockOf(from, start), start)),
      ...client.submitBatch([batchOf(source, 'read', gathered), batchOf(batched, 'write', from)]),
    ];
    await server.died();
    const restarted = await serve(server.options);
    t.teardown(() => restarted.close());

    await Promise.all(requests.map((request) => request.wait()));
    const appended = await Promise.all(appends);
    const content = (name) => readFileSync(`${server.root}/${name}`);
    t.equal(client.transport, transport);
    t.ok(read.equals(DATA) && gathered.equals(DATA), 'the reads are whole');
    t.ok(content('written').equals(DATA) && content('batched').equals(DATA), 'and the writes');
    const all = content('log');
    t.equal(all.length, DATA.length);
    const inOrder = appended.map(({ position }) => blockOf(all, position));
    t.ok(Buffer.concat(inOrder).equals(DATA), 'each append is where it is said to be');

    const rival = await server.connect({ transport });
    for (const file of await openAll(rival, 'r+', 'source', 'log'))
      t.match(await file.testLock(), { clientId: 'alice', broken: false });
    t.notOk(locks.some(({ signal }) => signal.aborted));

    await t.test('and a restart without one', async (t) => {
      read.fill(0);
      const reconnected = once(client, 'reconnect');
      await restarted.close();
      const reads = STARTS.map((start) => source.read(read, start, BLOCK, start));
      const third = await serve(server.options);
      await Promise.all([reconnected, ...reads]);
      t.ok(read.equals(DATA));
      t.equal((await rival.listLocks('/')).length, locks.length);
      await Promise.all([client.close().catch(() => {}), rival.close()]);
      await third.close();
    });
  });

  await t.test(`no write lands after fence() has returned, on ${transport}`, async (t) => {
    const { url } = await startServer(t, { leaseMs: LONG_LEASE_MS });
    const writer = await startClient(t, url, { transport });
    const manager = await startClient(t, url, { transport, clientId: 'manager' });
    const [theirs, ours] = [await writer.open('data', 'w'), await manager.open('data', 'r+')];
    const from = writer.allocate(DATA.length).fill(1);
    const untilRefused = async (write) => {
      for (;;) await write();
    };
    const writers = Promise.allSettled([
      ...STARTS.map((start) => untilRefused(() => theirs.write(from, start, BLOCK, start))),
      untilRefused(() =>
        Promise.all(writer.submitBatch([batchOf(theirs, 'write', from)]).map((r) => r.wait())),
      ),
    ]);
    await theirs.stat();

    await manager.fence('data', { allow: ['manager'] });
    const fenced = await ours.stat();
    await ours.truncate(0);
    t.same(new Set((await writers).map(({ reason }) => reason.code)), new Set(['EFENCED']));
    await writer.close().catch(() => {});
    t.ok(fenced.size > 0);
    t.equal((await ours.stat()).size, 0);
  });
}
