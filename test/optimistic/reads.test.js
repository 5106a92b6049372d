// Optimistic DAFS on the transport that has it: what is read by reference, and when that ends.
import { writeFileSync } from 'node:fs';

import t from 'tap';

import { outcomeOf, startCluster } from '../cluster/setting.js';
import { seededBytes, temporaryDirectory, until } from '../support/fixtures.js';
import { countOptimistic, PAGE, readAt, startWarm, TRANSPORT, warmUp } from './setting.js';

await t.test(`reads without a request (${TRANSPORT})`, async (t) => {
  const { cluster, ann, data } = await startWarm(t);
  const { client, file } = ann;
  const ways = {
    'an ordinary buffer': (at) => readAt(ann, at, 5000).then((read) => read.data),
    'an allocated one': (at) => file.read(client.allocate(5000), 0, 5000, at).then((r) => r.buffer),
    'a part of one': (at) =>
      file.read(Buffer.alloc(6000), 1000, 5000, at).then((r) => r.buffer.subarray(1000)),
    async 'a group that is polled'(at) {
      const group = client.createCompletionGroup();
      const request = file.submitRead(Buffer.alloc(5000), at, { group });
      while (group.poll().length === 0);
      return request.buffer;
    },
  };
  for (const [way, read] of Object.entries(ways)) {
    for (const position of [7, 90 * PAGE + 1]) {
      let found;
      await until(async () => {
        const before = cluster.server.stats().requests;
        found = await read(position);
        return cluster.server.stats().requests === before;
      });
      t.same(found, data.subarray(position, position + 5000), `${way}, at ${position}`);
    }
  }
  t.same((await readAt(ann, 100 * PAGE)).data, data.subarray(100 * PAGE), 'short at the end');
  t.equal((await readAt(ann, 200 * PAGE)).data.length, 0);
  t.same(await readAt(ann, 0, 100_000), { data: data.subarray(0, 100_000), isOptimistic: false });
  await warmUp(ann);
  t.equal(cluster.server.stats().optimisticFiles, 1);
  await file.close();
  t.equal(cluster.server.stats().optimisticFiles, 0);
});

await t.test('only the exports that ask for it, and not with checksums', async (t) => {
  const root = temporaryDirectory(t);
  writeFileSync(`${root}/data`, seededBytes(PAGE));
  const cluster = await startCluster(t, { exports: { a: { root, optimistic: true }, b: root } });
  const memberOf = async (name, options) => {
    const client = await cluster.join(undefined, options);
    return { client, file: await client.open(`${name}/data`) };
  };
  const [a, b] = [await memberOf('a'), await memberOf('b')];
  await warmUp(a);
  t.equal(await countOptimistic(b), 0);
  t.equal(await countOptimistic(await memberOf('a', { checksums: true })), 0);
  t.equal(await countOptimistic(await memberOf('a', { transport: 'tcp' })), 0);
  await warmUp(await memberOf('a', { byteOrder: 'big' }));

  await warmUp(a);
  await b.client.writeFile('b/data', Buffer.alloc(PAGE, 'n'), { flag: 'r+' });
  t.same((await readAt(a, 0)).data, Buffer.alloc(PAGE, 'n'), 'a write through the other shows');
});

await t.test('no reference outlasts a change', async (t) => {
  const changes = {
    write: ({ file }) => file.write(Buffer.alloc(10, 'w'), 0, 10, 5),
    'direct write': ({ client, file }) => file.write(client.allocate(20_000), 0, 20_000, 0),
    writev: ({ file }) => file.writev([Buffer.from('a'), Buffer.from('b')], 0),
    truncate: ({ file }) => file.truncate(10),
    writeFile: ({ client }) => client.writeFile('data', 'other'),
  };
  const cluster = await startCluster(t, { optimistic: true });
  const bob = await cluster.member('bob');
  const cases = Object.entries(changes).map(([name, change]) => async () => {
    const ann = await cluster.member(name);
    await bob.client.rm('data');
    await bob.client.writeFile('data', seededBytes(10 * PAGE));
    [ann.file, bob.file] = [await ann.client.open('data'), await bob.client.open('data', 'r+')];
    await warmUp(ann);
    await change(bob);
    const expected = (await bob.client.readFile('data')).subarray(0, PAGE);
    t.same(await readAt(ann, 0), { data: expected, isOptimistic: false }, name);
    await ann.client.close();
  });
  for (const each of cases) await each();
});

await t.test('a stale reference is a miss that the caller does not see', async (t) => {
  const { ann, bob } = await startWarm(t);
  ann.client.on('disconnect', () => t.fail('the session is lost'));
  const page = Buffer.alloc(PAGE, 'n');
  // On rdma the reference may also just have run out.
  await until(async () => {
    await warmUp(ann);
    await bob.file.write(page, 0, PAGE, 0);
    const reads = await Promise.all(Array.from({ length: 8 }, () => readAt(ann, 0)));
    t.ok(reads.every(({ data }) => data.equals(page)));
    return ann.client.stats().optimisticMisses > 0;
  });
  await warmUp(ann);
  t.same((await readAt(ann, 0)).data, page, 'and there are references again');
});

await t.test('a rollback is a change too', async (t) => {
  const { ann, bob, data } = await startWarm(t);
  const lock = await bob.file.lock({ autorecover: true });
  await bob.file.write(Buffer.alloc(PAGE), 0, PAGE, 0);
  await warmUp(ann);
  await lock.rollback();
  t.same((await readAt(ann, 0)).data, data.subarray(0, PAGE));
});

for (const scope of ['file', 'filesystem']) {
  await t.test(`reads stop at a fence on the ${scope}`, async (t) => {
    const { ann, bob } = await startWarm(t);
    await warmUp(bob);
    await warmUp(ann);
    await bob.client.fence('data', { allow: ['bob'], scope });
    const outcomes = await Promise.all(Array.from({ length: 20 }, () => outcomeOf(readAt(ann, 0))));
    t.same(new Set(outcomes), new Set(['EFENCED']));
    await warmUp(bob);
    await bob.client.fence('data', { allow: ['ann'], scope });
    await warmUp(ann);
  });
}

await t.test('references end with the server, and the next gives new ones', async (t) => {
  const { cluster, ann, data } = await startWarm(t);
  await cluster.stop();
  writeFileSync(`${cluster.root}/data`, data.fill(1));
  const read = readAt(ann, 0);
  await cluster.start();
  t.same(await read, { data: data.subarray(0, PAGE), isOptimistic: false });
  await warmUp(ann);
});

await t.test("another program's write is seen", async (t) => {
  const { cluster, ann } = await startWarm(t);
  const page = Buffer.alloc(PAGE, 'o');
  writeFileSync(`${cluster.root}/data`, page, { flag: 'r+' });
  // A copy is trusted for a second. A view has no such delay.
  if (TRANSPORT === 'rdma') await new Promise((resolve) => setTimeout(resolve, 1010));
  t.same((await readAt(ann, 0)).data, page);
  await warmUp(ann);
  t.same((await readAt(ann, 0)).data, page);
});
