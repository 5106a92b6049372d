import { writeFileSync } from 'node:fs';

import t from 'tap';

import { loadBatches } from '../../examples/batch-loader/loader.js';
import { PROJECT } from '../support/environment.js';
import { run, seededBytes, startPair } from '../support/fixtures.js';

const [COUNT, BYTES] = [1001, 300];
const DATA = seededBytes(COUNT * BYTES);
const SHAPE = { recordBytes: BYTES, batchRecords: 64 };
const ORDER = Array.from({ length: COUNT }, (_, index) => (index * 17) % COUNT);

const { root, url, client } = await startPair(t);
writeFileSync(`${root}/train`, DATA);
const file = await client.open('train');

await t.test('each record comes once, with its own bytes', async (t) => {
  const seen = [];
  for await (const { records, data } of loadBatches(client, file, ORDER, SHAPE)) {
    const expected = records.map((number) => DATA.subarray(number * BYTES, (number + 1) * BYTES));
    t.ok(data.equals(Buffer.concat(expected)));
    seen.push(...records);
  }
  t.same(seen.toSorted(), ORDER.toSorted());
});

await t.test('its buffers are freed after a break or a failure', async (t) => {
  const { registeredBytes } = client.stats();
  const batches = loadBatches(client, file, ORDER, SHAPE);
  await batches.next();
  t.ok(client.stats().registeredBytes > registeredBytes);
  await batches.return();
  await t.rejects(loadBatches(client, file, [COUNT], SHAPE).next(), /past the end/);
  t.equal(client.stats().registeredBytes, registeredBytes);
});

await t.test('an epoch', async (t) => {
  const sum = ORDER.reduce((total, number) => total + DATA[number * BYTES], 0);
  const args = [`${PROJECT}examples/batch-loader/epoch.js`, url, 'train', BYTES];
  t.match(await run(process.execPath, args), {
    status: 0,
    stdout: `${COUNT} records, sum ${sum},`,
  });
});
