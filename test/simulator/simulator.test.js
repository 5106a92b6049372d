// To repeat a seed that has failed: node test/simulator/soak.js 1 SEED
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

import t from 'tap';

import { plainEnvironment } from '../support/fixtures.js';
import { FAULTS } from './faults.js';

const worker = new Worker(new URL('scenarios.js', import.meta.url), {
  execArgv: [],
  env: plainEnvironment(),
  resourceLimits: { maxYoungGenerationSizeMb: 128 },
});
t.teardown(() => worker.terminate());

async function run(...scenario) {
  worker.postMessage(scenario);
  return (await once(worker, 'message'))[0];
}

t.test('random faults, from 200 seeds', async (t) => {
  const { result: totals = {}, failure } = await run('seeds', 1, 200);
  t.equal(failure, undefined);
  const outcomes = ['appends', 'fences', 'repairs', 'rollbacks', 'EINDOUBT', 'ELOCKLOST', 'EIO'];
  const missing = [...Object.keys(FAULTS), ...outcomes].filter((name) => !(totals[name] > 0));
  t.same(missing, [], 'every kind of thing has happened');
});

t.test('a long freeze does not make a client patient with the next dead connection', async (t) => {
  const plan = { workloads: ['contests', 'reservations'] };
  t.equal((await run('seeds', 6631, 1, plan)).failure, undefined);
});

t.test('the delayed greeting of a dead client does not oust its successor', async (t) => {
  const plan = { workloads: ['persistence', 'names'] };
  t.equal((await run('seeds', 14333, 1, plan)).failure, undefined);
});

t.test('a seed decides everything', async (t) => {
  const first = await run('seeds', 7, 5);
  t.same(await run('seeds', 7, 5), first);
  t.notSame(await run('seeds', 8, 5), first);
});

// A point is the arrival of a message, or a step of the disk.
for (const [fault, workload] of [
  ['reset', 'appends'],
  ['reset', 'locks'],
  ['reset', 'fencing'],
  ['halfOpen', 'contests'],
  ['powerCut', 'appends'],
]) {
  t.test(`${fault} at every point of ${workload}`, async (t) => {
    const { result: points, failure } = await run('atEveryPoint', fault, workload);
    t.equal(failure, undefined);
    t.ok(points > 40, `${points} points`);
  });
}

for (const [safeguard, workload, promise] of [
  ['the response cache', 'appends', /no append happens twice/],
  ['the fence drain', 'fencing', /no write lands after fence/],
  ['the loss of locks', 'locks', /never overlap|keeps writers out/],
  ['the undo log', 'autorecovery', /half of a transaction|a rollback holds/],
  ['the write verifier', 'unstableWrites', /does not hide a loss/],
  ['syncs', 'names', /is stable|ENOENT|EEXIST/],
]) {
  t.test(`without ${safeguard} it fails, and names the seed`, async (t) => {
    const { failure } = await run('without', safeguard, workload);
    t.match(failure, /^seed \d+ /);
    t.match(failure, promise);
  });
}
