// Credits, streams and sequence numbers (draft sections 3.2.6 and 5.2.1).
import { readFileSync, writeFileSync } from 'node:fs';

import { serveWithCredits } from '../../dist/server/server.js';
import { temporaryDirectory, until } from '../support/fixtures.js';
import { testServer } from '../support/raw-peer.js';

const withBudget = (policy) => async (t) => {
  const root = temporaryDirectory(t);
  const server = await serveWithCredits({ root, port: 0 }, policy);
  t.teardown(() => server.close());
  return { root, server };
};

const targetAfter = async (client, desiredCredits) =>
  (await client.ok('NULL', {}, { desiredCredits })).header.targetCredits;

/** Starts direct writes, which stay in progress until `release` lets the server have their data. */
async function occupy(client, { root, server }, count) {
  writeFileSync(`${root}/a`, '');
  const open = await client.open('a');
  const release = client.link.holdReads();
  const expected = server.stats().requests + count;
  const buffers = [client.link.register(Buffer.from('x'))];
  const statuses = Array.from({ length: count }, (_, position) =>
    client.status('WRITE_DIRECT', { ...open, position, length: 1, buffers }),
  );
  await until(() => server.stats().requests === expected);
  return { release, statuses: Promise.all(statuses) };
}

testServer('credits rise at once, and fall one by one', async (t, { server, start }) => {
  const client = await start({ credits: 2 });
  const steps = [];
  for (const wish of [10, 0, 7, 7, 0, 7, 65535]) {
    steps.push([await targetAfter(client, wish), client.limit, server.stats().credits].join());
  }
  t.strictSame(steps, ['10,10,10', '10,10,10', '7,9,9', '7,8,8', '7,7,7', '7,7,7', '128,128,128']);
});

testServer(
  'sessions share one budget',
  async (t, { server, start }) => {
    const first = await start({ credits: 128 });
    t.equal(first.limit, 48, 'a quarter is kept back');
    const second = await start({ credits: 128 });
    t.equal(second.limit, 4, 'from which a newcomer has its floor');
    t.equal(await targetAfter(first, 128), 24);

    let highest = 0;
    for (let round = 0; round < 30; round++) {
      for (const client of [first, second]) await targetAfter(client, 128);
      highest = Math.max(highest, server.stats().credits);
    }
    t.strictSame([first.limit, second.limit, server.stats().credits], [24, 24, 48]);
    t.ok(highest <= 64);

    await first.link.close();
    await until(() => server.stats().credits === 24);
    t.equal(await targetAfter(second, 128), 48);
  },
  withBudget({ total: 64, floor: 4, ceiling: 128 }),
);

testServer(
  'a spent budget refuses new sessions',
  async (t, { dial, server, start }) => {
    const [first, second] = [await start(), await start()];
    t.equal((await (await dial()).connect()).status, 'RESOURCE');
    t.equal(await second.status('NULL'), 'OK');
    await first.link.close();
    await until(() => server.stats().credits === 2);
    t.equal((await (await dial()).connect()).status, 'OK');
  },
  withBudget({ total: 4, floor: 2, ceiling: 2 }),
);

testServer('every credit can be in use, and replies can overtake', async (t, context) => {
  const client = await context.start({ credits: 8 });
  const { release, statuses } = await occupy(client, context, 7);
  t.hasStrict(await client.call('NULL'), { status: 'OK', header: { stream: 7 } });
  release();
  t.strictSame(await statuses, Array(7).fill('OK'));
  t.equal(readFileSync(`${context.root}/a`, 'utf8'), 'xxxxxxx');
});

testServer('a request on a retired stream finishes', async (t, context) => {
  const client = await context.start({ credits: 4 });
  const { release, statuses } = await occupy(client, context, 3);
  t.equal(await targetAfter(client, 1), 1);
  release();
  t.strictSame(await statuses, ['OK', 'OK', 'OK']);
  t.strictSame([client.limit, context.server.stats().credits], [1, 1]);
});

testServer('a request without a credit closes the connection', async (t, context) => {
  const client = await context.start({ credits: 3 });
  await targetAfter(client, 2); // stream 2 still exists, so only the count is at fault
  const { release, statuses } = await occupy(client, context, 2);
  t.equal(await client.status('NULL'), 'CLOSED');
  release();
  t.strictSame(await statuses, ['CLOSED', 'CLOSED']);
  await until(() => context.server.stats().credits === 0);
  await context.dismiss(client);
  t.equal(context.server.stats().openFiles, 0);
});

testServer('a busy stream closes the connection', async (t, context) => {
  const client = await context.start({ credits: 4 });
  await occupy(client, context, 1);
  t.equal(await client.status('NULL', {}, { stream: 0 }), 'CLOSED');
});

testServer('a stream that was never granted closes the connection', async (t, { dial, start }) => {
  const client = await start({ credits: 4 });
  t.equal(await client.status('NULL', {}, { stream: 3 }), 'OK');
  t.equal(await client.status('NULL', {}, { stream: 4 }), 'CLOSED');
  t.equal((await (await dial()).connect({}, { stream: 1 })).status, 'CLOSED');
});

testServer('each stream counts by itself, from anywhere, and wraps', async (t, { start }) => {
  const client = await start();
  const send = (stream, sequence) => client.status('NULL', {}, { stream, sequence });
  for (const sequence of [65534, 65535, 0, 1]) t.equal(await send(1, sequence), 'OK');
  t.equal(await send(2, 0), 'OK');
  t.equal(await send(1, 2), 'OK');
  t.equal(await send(1, 2), 'BAD_SEQID', 'a repeat');
  t.equal(await send(1, 9), 'BAD_SEQID', 'a gap');
  t.equal(await send(1, 10), 'OK', 'the count goes on from the refused number');
});
