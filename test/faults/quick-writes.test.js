// Small writes skip the pool where they cannot wait, and their news is bundled where they do not.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';

import t from 'tap';

import { startPair, until } from '../support/fixtures.js';
import { mountSlowDisk, needsSlowDisk } from '../support/slow-disk.js';

await t.test('on tmpfs a small write does not overtake a large one', async (t) => {
  const root = mkdtempSync('/dev/shm/dafs-test-');
  t.teardown(() => rmSync(root, { recursive: true }));
  const { client } = await startPair(t, { transport: 'shm' }, { root });
  const file = await client.open('data', 'w');
  const [large, small] = [client.allocate(2 ** 20), client.allocate(10)];
  const ends = new Set();
  for (let round = 0; round < 50; round++) {
    await Promise.all([
      file.write(large.fill('l'), 0, null, 0),
      file.write(small.fill('s'), 0, null, large.length - 10),
    ]);
    ends.add(readFileSync(`${root}/data`, 'latin1').slice(-10));
  }
  t.same(ends, new Set(['ssssssssss']));
  await file.write('alone', 0);
  t.equal(readFileSync(`${root}/data`, 'latin1').slice(0, 6), 'alonel');
});

await t.test(
  'a write is answered although the next one stalls',
  { skip: needsSlowDisk() },
  async (t) => {
    const disk = await mountSlowDisk(t);
    // With no lease to renew, nothing else wakes the server.
    const { client } = await startPair(
      t,
      { timeoutMs: Infinity },
      { root: disk.root, leaseMs: 600_000 },
    );
    const file = await client.open('slow', 'w');
    disk.setStalling(true);
    const writes = Array.from({ length: 6 }, (_, at) => file.submitWrite(Buffer.from('x'), at));
    await until(() => disk.stalled.length === 1);
    disk.passOne();
    await writes[0].wait();
    t.same(
      writes.map(({ done }) => done),
      [true, false, false, false, false, false],
    );
    disk.setStalling(false);
    await file.close();
  },
);
