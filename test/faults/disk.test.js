// A disk that stalls, fails, or has to be read because the cache is cold.
import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, spawnServer, startClient, startPair, until } from '../support/fixtures.js';
import { mountSlowDisk, needsSlowDisk } from '../support/slow-disk.js';

const skip = needsSlowDisk();

async function startOnSlowDisk(t, options) {
  const disk = await mountSlowDisk(t);
  const { url, child } = await spawnServer(t, { root: disk.root });
  const client = await startClient(t, url, options);
  t.teardown(() => disk.setStalling(false));
  return { disk, url, child, client };
}

for (const transport of TRANSPORTS) {
  t.test(`a stalled request holds up nothing else, on ${transport}`, { skip }, async (t) => {
    const { disk, url, client } = await startOnSlowDisk(t, { transport, timeoutMs: 2000 });
    const files = [];
    for (let index = 0; index < 9; index++) {
      writeFileSync(`${disk.backing}/slow${index}`, 'late');
      files.push(await client.open(`slow${index}`, 'r+'));
    }
    disk.setStalling(true);
    const group = client.createCompletionGroup();
    const requests = files
      .slice(0, 6)
      .map((file) => file.submitRead(Buffer.alloc(4), 0, { group }));
    requests.push(files[6].submitWrite(Buffer.from('LATE'), 0, { group }));
    const syncing = files[7].sync();
    await until(() => disk.stalled.length === 8); // twice libuv's threads

    for (const other of [client, await startClient(t, url, { transport })]) {
      await other.writeFile('quick', 'on time');
      t.equal(await other.readFile('quick', 'utf8'), 'on time');
    }
    t.same(await group.wait({ timeoutMs: 2500 }), [], 'a slow request is not a dead server');

    disk.setStalling(false);
    t.same(await Promise.all(requests.map((request) => request.wait())), Array(7).fill(4));
    await syncing;
    t.equal(readFileSync(`${disk.backing}/slow6`, 'utf8'), 'LATE');
  });

  t.test(
    `an aborted read keeps its buffer while the server may write, on ${transport}`,
    { skip },
    async (t) => {
      const { disk, client } = await startOnSlowDisk(t, { transport });
      writeFileSync(`${disk.backing}/slow`, 'late');
      const file = await client.open('slow');
      const buffer = client.allocate(4);
      const controller = new AbortController();
      disk.setStalling(true);
      let isSettled = false;
      const reading = file.read(buffer, { position: 0, signal: controller.signal });
      const settled = reading.catch(() => {}).finally(() => (isSettled = true));
      await until(() => disk.stalled.length === 1);
      controller.abort();
      await sleep(50);
      t.notOk(isSettled);
      t.throws(() => client.free(buffer), { code: 'EBUSY' });
      disk.setStalling(false);
      await settled;
    },
  );

  t.test(`a read that was given up cannot land later, on ${transport}`, { skip }, async (t) => {
    const { disk, url, client } = await startOnSlowDisk(t, { transport });
    writeFileSync(`${disk.backing}/slow`, 'late');
    const buffer = client.allocate(4);
    const file = await client.open('slow');
    disk.setStalling(true);
    const request = file.submitRead(buffer, 0);
    await until(() => disk.stalled.length === 1);
    await client.close({ signal: AbortSignal.timeout(10) });
    await t.rejects(request.wait(), { code: 'ECANCELED' });
    buffer.write('mine');
    disk.setStalling(false);
    await (await startClient(t, url)).readFile('slow');
    await sleep(100);
    t.equal(String(buffer), 'mine');
  });

  t.test(`a read across pages that are not cached is whole, on ${transport}`, async (t) => {
    const { client, root } = await startPair(t, { transport });
    const data = seededBytes(8 * 2 ** 20);
    writeFileSync(`${root}/data`, data, { flush: true });
    const file = await client.open('data');
    const buffer = client.allocate(data.length);
    for (const skipped of [0, 1, 5]) {
      const evict = [`if=${root}/data`, 'iflag=nocache', 'count=0', 'bs=512K', `skip=${skipped}`];
      execFileSync('dd', [...evict, 'status=none']);
      const { bytesRead } = await file.read(buffer.fill(0), 0, data.length - 100, 100);
      t.ok(buffer.subarray(0, bytesRead).equals(data.subarray(100)));
    }
  });
}

t.test('a failed sync is reported to every writer of the file', { skip }, async (t) => {
  const { disk, url, client } = await startOnSlowDisk(t);
  const first = await client.open('shared', 'w');
  const second = await (await startClient(t, url)).open('shared', 'r+');
  await first.write('one', 0);
  await second.write('two', 3);
  disk.setSyncsFailing(true);
  await t.rejects(first.sync(), { code: 'EIO', syscall: 'fsync' });
  disk.setSyncsFailing(false);
  await t.rejects(second.sync(), { code: 'EIO', message: /write them again/ });
  await second.write('two', 3);
  await t.resolves(second.sync());
});
