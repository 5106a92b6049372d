import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startPair, until } from '../support/fixtures.js';

const SIZE = 64 * 1024;
const DATA = seededBytes(SIZE);
/** Each buffer is charged a page more. */
const ROOM_FOR_TWO = 2 * (SIZE + 4096);

const shared = (bytes = SIZE) => Buffer.from(new SharedArrayBuffer(bytes));

for (const transport of TRANSPORTS) {
  async function start(t, registrationCacheBytes = ROOM_FOR_TWO) {
    const { client } = await startPair(t, { transport, registrationCacheBytes });
    await client.writeFile('data', DATA);
    const file = await client.open('data', 'r+');
    /** Tells what became of the buffer: 'copied', 'registered' or 'reused'. */
    const use = async (buffer, move = () => file.read(buffer.fill(0), 0, null, 0)) => {
      const before = client.stats();
      await move();
      const after = client.stats();
      if (!buffer.equals(DATA.subarray(0, buffer.length))) return 'wrong';
      if (after.bytesCopied > before.bytesCopied) return 'copied';
      return after.registrations > before.registrations ? 'registered' : 'reused';
    };
    const useEach = async (...buffers) => {
      const outcomes = [];
      for (const buffer of buffers) outcomes.push(await use(buffer));
      return outcomes.join(' ');
    };
    return { client, file, use, useEach };
  }

  if (transport === 'shm') {
    await t.test('on shm the server cannot reach a SharedArrayBuffer', async (t) => {
      const [{ useEach }, a] = [await start(t), shared()];
      t.equal(await useEach(a, a, a), 'copied copied copied');
    });
    continue;
  }

  await t.test(`a large stable buffer is registered once (${transport})`, async (t) => {
    const { client, file, use, useEach } = await start(t);
    const [a, small, ordinary, huge] = [
      shared(),
      shared(16_000),
      Buffer.alloc(SIZE),
      shared(4 * SIZE),
    ];
    t.equal(await useEach(a, a, a), 'copied registered reused');
    t.equal(await use(a, () => file.write(a, 0, SIZE, 0)), 'reused');
    t.equal(await use(a, () => file.readv([a.fill(0)], 0)), 'reused');
    t.equal(await useEach(small, small, ordinary, ordinary), 'copied copied copied copied');
    const part = huge.subarray(SIZE, 2 * SIZE);
    t.equal(await useEach(part, part), 'copied copied', 'one that is over the budget');
    t.throws(() => client.free(a.buffer), /not allocated or registered/);
    const signal = new AbortController().signal;
    t.equal(await use(a, () => file.read(a.fill(0), { position: 0, signal })), 'copied');
    const { registeredBytes } = client.stats();
    client.register(a.buffer);
    t.equal(client.stats().registeredBytes, registeredBytes, 'register() takes it over');
    client.free(a.buffer);
    t.equal(await useEach(a), 'copied');
  });

  await t.test('the budget holds, without thrashing', async (t) => {
    const { client, useEach } = await start(t);
    const [a, b, c] = [shared(), shared(), shared()];
    const before = client.stats().registeredBytes;
    await useEach(a, b, c, a, b, c);
    t.equal(await useEach(a, b, c, a, b, c), 'reused reused copied reused reused copied');
    t.equal(await useEach(b, c, c, b, a), 'reused registered reused reused copied');
    t.equal(client.stats().registeredBytes, before + 2 * SIZE);
  });

  await t.test('a buffer in use is not evicted', async (t) => {
    const { file, useEach } = await start(t, ROOM_FOR_TWO / 2);
    const [a, b] = [shared(), shared()];
    await useEach(a, a);
    await Promise.all([a, b, b, b].map((buffer) => file.read(buffer.fill(0), 0, SIZE, 0)));
    t.same([a.equals(DATA), b.equals(DATA)], [true, true]);
    t.equal(await useEach(a), 'reused');
  });

  await t.test("on rdma a thread's clients share the budget", async (t) => {
    const [first, second, a, b] = [
      await start(t),
      await start(t, ROOM_FOR_TWO / 2),
      shared(),
      shared(),
    ];
    await first.useEach(a, a);
    t.equal(
      await second.useEach(b, b),
      transport === 'rdma' ? 'copied copied' : 'copied registered',
    );
  });

  await t.test('0 turns it off', async (t) => {
    const [{ useEach }, a] = [await start(t, 0), shared()];
    t.equal(await useEach(a, a, a), 'copied copied copied');
  });

  if (transport === 'tcp') {
    await t.test('what is not used is let go of', async (t) => {
      const [{ client, useEach }, a] = [await start(t), shared()];
      const before = client.stats().registeredBytes;
      t.equal(await useEach(a, a), 'copied registered');
      await until(() => client.stats().registeredBytes === before);
    });
  }
}
