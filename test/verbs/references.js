// What only rdma has: the client reads registered copies, on a connection of its own.
import t from 'tap';

import { addon } from '../../dist/transport/addon.js';
import { countOptimistic, PAGE, readAt, startWarm, warmUp } from '../optimistic/setting.js';
import { startPair, until } from '../support/fixtures.js';

const EXTENT = 256 * 1024;

await t.test('copies keep to their budget, and come free when unused', async (t) => {
  const logged = [];
  const onLog = ({ limit }) => limit && logged.push(limit);
  const { ann, data } = await startWarm(t, { limits: { optimisticBytes: EXTENT }, onLog });
  for (let count = 0; count < 30; count++) {
    await readAt(ann, 0);
    if ((await readAt(ann, EXTENT)).isOptimistic) t.fail('a second extent is lent');
  }
  t.same(logged, ['optimisticBytes']);
  await warmUp(ann, EXTENT);
  t.same((await readAt(ann, EXTENT)).data, data.subarray(EXTENT, EXTENT + PAGE));
});

await t.test('files in memory are lent too, and a write of our own is no fault', async (t) => {
  const { ann } = await startWarm(t, { store: 'memory' });
  await ann.file.write('new', 0);
  t.equal(String((await readAt(ann, 0, 3)).data), 'new');
  t.equal(await countOptimistic(ann, 3), 0);
  t.equal(ann.client.stats().optimisticMisses, 0);
});

await t.test('a direct read is three work requests, one copy and no registration', async (t) => {
  const { client } = await startPair(t, { transport: 'rdma' }, { leaseMs: 600_000 });
  await client.writeFile('data', Buffer.alloc(PAGE, 1));
  const [file, buffer] = [await client.open('data'), client.allocate(PAGE)];
  const countsOfTenReads = async () => {
    const before = addon().count();
    for (let count = 0; count < 10; count++) await file.read(buffer, 0, PAGE, 0);
    const after = addon().count();
    return ['workRequests', 'bytesStaged', 'registrations'].map((key) => after[key] - before[key]);
  };
  let counts;
  // The client may also return credits meanwhile, with a request of its own.
  await until(async () => (counts = await countsOfTenReads())[0] <= 30);
  t.same(counts, [30, 10 * PAGE, 0]);
});
