// Random locks of three owners, against a table of who has each byte.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { locksOf, outcomeOf, range, startCluster } from './setting.js';

const BYTES = 24;
const IDS = ['ann', 'bob', 'cyd'];

const steps = fc.array(
  fc.record({
    who: fc.nat(IDS.length - 1),
    type: fc.constantFrom('read', 'write', 'release'),
    start: fc.nat(BYTES - 1),
    length: fc.integer({ min: 1, max: 8 }),
  }),
  { minLength: 10, maxLength: 30 },
);

/** As `locksOf` lists them: neighbours of one type are one lock. */
function linesOf(id, bytes) {
  const letters = bytes.map((lock) => lock?.type[0] ?? ' ').join('');
  return [...letters.matchAll(/r+|w+/g)].map(
    ({ 0: run, index }) => `${id} ${bytes[index].type} ${index}-${index + run.length} held`,
  );
}

await t.test('locks split, merge and conflict as in the table', async (t) => {
  const cluster = await startCluster(t, { store: 'memory' });
  const clients = await Promise.all(IDS.map((id) => cluster.join(id)));
  const run = async (all) => {
    const files = await Promise.all(clients.map((client) => client.open('data', 'w+')));
    const table = IDS.map(() => Array(BYTES).fill(undefined));
    try {
      for (const { who, type, start, length } of all) {
        const end = Math.min(start + length, BYTES);
        if (type === 'release') {
          const lock = table[who][start];
          await lock?.release();
          table[who] = table[who].map((each) => (each === lock ? undefined : each));
          continue;
        }
        const rivals = table.flatMap((bytes, at) => (at === who ? [] : bytes.slice(start, end)));
        const isFree = rivals.every((lock) => !lock || (lock.type === 'read' && type === 'read'));
        const asked = files[who].lock(range(start, end, { type }));
        assert.equal(await outcomeOf(asked), isFree ? 'ok' : 'EAGAIN');
        if (isFree) table[who].fill(await asked, start, end);
      }
      const expected = IDS.flatMap((id, at) => linesOf(id, table[at]));
      assert.deepEqual((await locksOf(clients[0])).sort(), expected.sort());
    } finally {
      await Promise.all(files.map((file) => file.close()));
    }
  };
  await t.resolves(fc.assert(fc.asyncProperty(steps, run), { numRuns: 100 }));
});
