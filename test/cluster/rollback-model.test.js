// Rollbacks of random changes. MODEL_RUNS asks for more of them.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { seededBytes } from '../support/fixtures.js';
import { range, SETTINGS, startCluster } from './setting.js';

const AUTORECOVER = { autorecover: true };

const place = fc.oneof(fc.nat(40), fc.nat(20_000));
const changes = fc.array(
  fc.record({
    kind: fc.constantFrom('write', 'batch', 'append', 'truncate'),
    at: place,
    length: place.map((bytes) => bytes + 1),
  }),
  { maxLength: 6 },
);

async function applyChanges(file, all, seed) {
  for (const [index, { kind, at, length }] of all.entries()) {
    const data = seededBytes(length, seed + index);
    if (kind === 'write') await file.write(data, 0, length, at);
    else if (kind === 'batch') file.submitWrite(data, at, { latencyMs: 60_000 });
    else await (kind === 'append' ? file.append(data) : file.truncate(at));
  }
}

for (const setting of SETTINGS) {
  await t.test(`a rollback undoes any series of changes (${setting.store})`, async (t) => {
    const cluster = await startCluster(t, setting);
    const { client, file } = await cluster.member('ann');
    const property = fc.asyncProperty(changes, changes, async (earlier, undone) => {
      await applyChanges(file, earlier, 'earlier');
      await file.sync();
      const before = await client.readFile('data');
      const lock = await file.lock(AUTORECOVER);
      await applyChanges(file, undone, 'undone');
      await lock.rollback();
      assert(before.equals(await client.readFile('data')));
    });
    await fc.assert(property, { numRuns: Number(process.env.MODEL_RUNS ?? 15) });
    t.equal(cluster.server.stats().locks, 0);
  });
}

// Three owners, of which two are open files of one client, each with ten bytes and a lock on them.
const RANGE = 10;
const turns = fc.array(
  fc.record({
    owner: fc.nat(2),
    action: fc.constantFrom('write', 'write', 'truncate', 'rollback', 'release'),
    offset: fc.nat(RANGE - 1),
  }),
  { minLength: 4, maxLength: 14 },
);

await t.test('locks side by side keep what is committed, and nothing else', async (t) => {
  const cluster = await startCluster(t, { store: 'memory' });
  const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
  const files = [ann.file, bob.file, await ann.client.open('data', 'r+')];
  const property = fc.asyncProperty(fc.nat(3 * RANGE), turns, async (size, all) => {
    const committed = Buffer.alloc(3 * RANGE).fill('o', 0, size);
    const working = Buffer.from(committed);
    await ann.client.writeFile('data', committed.subarray(0, size));
    const locks = [];
    const ends = files.map((_, owner) => ({ owner, action: 'rollback', offset: 0 }));
    for (const { owner, action, offset } of [...all, ...ends]) {
      const [file, start, end] = [files[owner], owner * RANGE, (owner + 1) * RANGE];
      locks[owner] ??= await file.lock(range(start, end, AUTORECOVER));
      if (action === 'write') {
        await file.write(String(owner), start + offset);
        working.write(String(owner), start + offset);
      } else if (action === 'truncate') {
        // Only within its own range.
        const now = (await file.stat()).size;
        if (now < start || now > end) continue;
        await file.truncate(start + offset);
        working.fill(0, start + offset, end);
      } else {
        await locks[owner][action]();
        locks[owner] = undefined;
        if (action === 'release') working.copy(committed, start, start, end);
        else committed.copy(working, start, start, end);
      }
    }
    // Where several locks have made the file longer, zeros may stay at its end.
    const [found, expected] = [await ann.client.readFile('data'), committed].map((bytes) =>
      String(bytes).replace(/\0+$/, ''),
    );
    assert.equal(found, expected);
  });
  await fc.assert(property, { numRuns: Number(process.env.MODEL_RUNS ?? 100) });
  t.equal(cluster.server.stats().locks, 0);
});
