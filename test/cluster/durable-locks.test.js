// Persistent locks, which break when their holder dies, and autorecovery locks, which roll back.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, renameSync, statSync } from 'node:fs';

import fc from 'fast-check';
import t from 'tap';

import { seededBytes, until } from '../support/fixtures.js';
import {
  allAre,
  locksOf,
  outcomesOf,
  queue,
  range,
  SETTINGS,
  SHORT_LEASE,
  startCluster,
  testEach,
  writesOf,
} from './setting.js';

const PERSISTENT = { persistent: true };
const AUTORECOVER = { autorecover: true };
const BEFORE = 'abcdefghijklmnopqrst';

async function annAndBob(cluster) {
  const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
  await ann.file.write(BEFORE, 0);
  return [ann, bob, () => bob.client.readFile('data', 'latin1')];
}

await testEach(t, SETTINGS, {
  async 'a persistent lock breaks, and is repaired'(t, cluster) {
    const [ann, bob, content] = await annAndBob(cluster);
    await (await ann.file.lock(PERSISTENT)).release();
    await ann.file.lock(range(0, 10, PERSISTENT));
    await ann.file.write('HALF', 0);
    const waiter = await queue(bob);
    await cluster.kill(ann);
    await t.rejects(waiter.promise, {
      code: 'ELOCKBROKEN',
      message: /repair/,
      holder: { clientId: 'ann' },
    });
    await t.rejects(bob.file.lock({ type: 'read', wait: true }), { code: 'ELOCKBROKEN' });
    t.match(await bob.file.testLock(), { clientId: 'ann', length: 10, broken: true });
    t.match(await content(), /^HALFe/);
    await (await bob.file.lock({ position: 10 })).release();

    await (await bob.file.lock(range(0, 4, { repair: true }))).release();
    t.same(await locksOf(bob.client), ['ann write 4-10 broken'], 'in part');
    const cyd = await cluster.member('cyd');
    await cyd.file.lock(range(4, 10, { repair: true }));
    await t.rejects(bob.file.lock({ repair: true }), { code: 'EAGAIN' });
    await cluster.kill(cyd);
    t.same(await locksOf(bob.client), ['cyd write 4-10 broken'], 'a repair can break too');
    await (await bob.file.lock({ repair: true })).release();
    t.same(await locksOf(bob.client), []);
  },

  async 'a broken lock goes with its file'(t, cluster) {
    const [ann, bob] = await annAndBob(cluster);
    await ann.file.lock(PERSISTENT);
    await cluster.kill(ann);
    await bob.file.close();
    await bob.client.unlink('data');
    t.equal(cluster.server.stats().locks, 0);
    await t.resolves((await cluster.member('cyd')).file.lock());
  },

  async 'every kind of write is rolled back'(t, cluster) {
    const [ann, , content] = await annAndBob(cluster);
    for (const [kind, write] of Object.entries(writesOf(ann.client, ann.file))) {
      const lock = await ann.file.lock(AUTORECOVER);
      await write();
      const changed = await content();
      await lock.rollback();
      t.same([changed === BEFORE, await content()], [false, BEFORE], kind);
    }
    t.same(await locksOf(ann.client), []);
  },

  async 'a holder that dies is rolled back before the next one gets in'(t, cluster) {
    const [ann, bob, content] = await annAndBob(cluster);
    const lock = await ann.file.lock(AUTORECOVER);
    await ann.file.truncate(3);
    await ann.file.write('far out', 5000);
    const waiter = await queue(bob);
    const seen = waiter.promise.then(content);
    await cluster.kill(ann);
    t.equal(await seen, BEFORE);
    await until(() => lock.signal.aborted);
    await t.rejects(lock.release(), { code: 'ELOCKLOST' });
  },

  async 'release and close keep what was written'(t, cluster) {
    const [ann, , content] = await annAndBob(cluster);
    const lock = await ann.file.lock(AUTORECOVER);
    await ann.file.write('ONE', 0);
    await lock.release();
    await t.rejects(lock.rollback(), { code: 'EINVAL', message: /released/ });
    await ann.file.lock(AUTORECOVER);
    ann.file.submitWrite(Buffer.from('TWO'), 3, { latencyMs: 60_000 });
    await ann.client.close();
    t.match(await content(), /^ONETWOg/);
    t.notMatch(readdirSync(cluster.stateDir).join(), /undo/);
  },

  async 'two ranges end separately'(t, cluster) {
    const [ann, , content] = await annAndBob(cluster);
    const [low, high] = [
      await ann.file.lock(range(0, 10, AUTORECOVER)),
      await ann.file.lock({ position: 10, ...AUTORECOVER }),
    ];
    await ann.file.write('X'.repeat(20), 5);
    await low.rollback();
    t.equal(await content(), BEFORE.slice(0, 10) + 'X'.repeat(15));
    await high.rollback();
    t.equal(await content(), BEFORE);
  },

  async 'one rollback does not cut off what another has brought back'(t, cluster) {
    const [ann, bob, content] = await annAndBob(cluster);
    const low = await ann.file.lock(range(0, 5, AUTORECOVER));
    const high = await bob.file.lock({ position: 5, ...AUTORECOVER });
    await bob.file.truncate(10);
    await high.rollback();
    await low.rollback();
    t.equal(await content(), BEFORE);
  },

  async 'others cannot write into the range, and keep what they write outside it'(t, cluster) {
    const [ann, bob, content] = await annAndBob(cluster);
    const whole = await ann.file.lock(AUTORECOVER);
    const writes = writesOf(bob.client, bob.file);
    writes.open = () => bob.client.open('data', 'w');
    t.same(await outcomesOf(writes), { ...allAre(writes, 'EAGAIN'), stream: 'EBUSY' });
    await whole.release();
    const lock = await ann.file.lock(range(0, 5, AUTORECOVER));
    await ann.file.write('ANN', 0);
    await bob.file.write('BOB', 5);
    await bob.file.append('END');
    await lock.rollback();
    t.equal(await content(), 'abcdeBOBijklmnopqrstEND');
  },
});

await testEach(t, [{}], {
  async 'an autorecovery lock is not split or replaced'(t, cluster) {
    const [ann] = await annAndBob(cluster);
    const lock = await ann.file.lock(range(0, 10, AUTORECOVER));
    for (const other of [range(2, 4), range(5, 15), { type: 'read' }, AUTORECOVER])
      await t.rejects(ann.file.lock(other), { code: 'EINVAL', message: /autorecovery/ });
    await Promise.all([lock.rollback(), lock.rollback(), lock.release()]);
    t.same(await locksOf(ann.client), []);
  },

  async 'a lock that is both is rolled back and broken'(t, cluster) {
    const [ann, bob, content] = await annAndBob(cluster);
    await (await ann.file.lock({ ...PERSISTENT, ...AUTORECOVER })).rollback();
    await ann.file.lock({ ...PERSISTENT, ...AUTORECOVER });
    await ann.file.write('ANN', 0);
    await cluster.kill(ann);
    t.same([await content(), await locksOf(bob.client)], [BEFORE, ['ann write 0- broken']]);
    await (await bob.file.lock({ repair: true, ...AUTORECOVER })).rollback();
    await t.rejects(
      bob.file.lock(),
      { code: 'ELOCKBROKEN' },
      'a repair that is rolled back is none',
    );
  },

  async 'a rollback of a sparse file neither saves nor fills its holes'(t, cluster) {
    const [ann] = await annAndBob(cluster);
    const size = 2 ** 33;
    await ann.file.write('end', size - 3);
    const lock = await ann.file.lock(AUTORECOVER);
    await ann.file.write('in a hole', 2 ** 20);
    await ann.file.truncate(0);
    await lock.rollback();
    const read = async (at, bytes) =>
      String((await ann.file.read(Buffer.alloc(bytes), 0, bytes, at)).buffer);
    t.same(
      [await read(0, 20), await read(2 ** 20, 2), await read(size - 3, 3)],
      [BEFORE, '\0\0', 'end'],
    );
    const stats = statSync(`${cluster.root}/data`);
    t.same([stats.size, stats.blocks < 2048], [size, true]);
  },

  async 'durable locks that are held outlast a restart'(t, cluster) {
    const [ann, bob, content] = await annAndBob(cluster);
    const persistent = await ann.file.lock(range(0, 5, PERSISTENT));
    const lock = await ann.file.lock({ position: 5, ...AUTORECOVER });
    await ann.file.write('ONE', 5);
    await cluster.restart();
    await ann.file.write('TWO', 19);
    await cluster.restart();
    await t.rejects(bob.file.lock(), { code: 'EAGAIN' });
    t.equal(await content(), 'abcdeONEijklmnopqrsTWO');
    await lock.rollback();
    await persistent.release();
    t.equal(await content(), BEFORE);
    await cluster.restart();
    t.same(await locksOf(bob.client), []);
  },

  async 'a broken lock outlasts restarts and renames, and so does its repair'(t, cluster) {
    const [ann, bob] = await annAndBob(cluster);
    await ann.file.lock(PERSISTENT);
    await cluster.kill(ann);
    await bob.file.close();
    await bob.client.mkdir('old');
    await bob.client.rename('data', 'old/renamed');
    await cluster.restart();
    t.match(await bob.client.listLocks('old'), [{ path: '/old/renamed', state: 'broken' }]);
    const file = await bob.client.open('old/renamed', 'r+');
    await t.rejects(file.lock(), { code: 'ELOCKBROKEN' });
    await (await file.lock({ repair: true })).release();
    await cluster.restart();
    await t.resolves(file.lock());
  },

  async 'a holder that dies while the server is down'(t, cluster) {
    const [ann, bob] = await annAndBob(cluster);
    await bob.client.close();
    await ann.file.lock(range(0, 5, PERSISTENT));
    await ann.file.lock({ position: 5, ...AUTORECOVER });
    await ann.file.write('X'.repeat(30), 0);
    await cluster.stop();
    await t.rejects(ann.client.close({ signal: AbortSignal.timeout(0) }));
    renameSync(`${cluster.root}/data`, `${cluster.root}/moved`);
    await cluster.start(SHORT_LEASE);
    await cluster.graceEnded();
    t.equal(readFileSync(`${cluster.root}/moved`, 'latin1'), `XXXXX${BEFORE.slice(5)}`);
    t.same(await locksOf(await cluster.join('cyd')), ['ann write 0-5 broken']);
  },
});

await testEach(t, [SHORT_LEASE], {
  async 'a holder that is cut off is rolled back, and hears of it'(t, cluster) {
    const ann = await cluster.remoteMember('ann');
    await ann.file.write(BEFORE, 0);
    const lock = await ann.file.lock(AUTORECOVER);
    await ann.file.write('ANN', 0);
    await ann.unplug();
    await until(() => cluster.server.stats().locks === 0);
    t.equal(readFileSync(`${cluster.root}/data`, 'latin1'), BEFORE);
    await ann.plugIn();
    await t.rejects(lock.release(), { code: 'ELOCKLOST', message: /rolled back/ });
    await t.resolves(ann.file.lock(AUTORECOVER));
  },
});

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
