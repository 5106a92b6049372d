// submitRead, submitWrite and completion groups.
import { readFileSync } from 'node:fs';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startPair } from '../support/fixtures.js';

const BLOCK = 4096;

for (const transport of TRANSPORTS) {
  await t.test(`asynchronous requests over ${transport}`, async (t) => {
    const { client, root } = await startPair(t, { transport });
    const data = seededBytes(64 * BLOCK);
    await client.writeFile('data', data);
    const file = await client.open('data');
    const submitBlocks = (group, count) =>
      Array.from({ length: count }, (_, tag) =>
        file.submitRead(client.allocate(BLOCK), tag * BLOCK, { group, tag }),
      );

    await t.test('a request says what became of it', async (t) => {
      const buffer = client.allocate(BLOCK);
      const request = file.submitRead(buffer, BigInt(data.length - 10), { tag: 'end' });
      t.match(request, { done: false, tag: 'end', position: data.length - 10 });
      t.same(await Promise.all([request.wait(), request.wait()]), [10, 10]);
      t.same([request.done, request.bytes, request.error], [true, 10, undefined]);
      t.equal(request.buffer, buffer);
      t.same(buffer.subarray(0, 10), data.subarray(-10));
    });

    await t.test('a group gives each request once, within min and max', async (t) => {
      const group = client.createCompletionGroup();
      submitBlocks(group, 64);
      t.equal(group.pending, 64);
      const finished = await group.wait({ min: 5, max: 5 });
      t.same([finished.length, group.pending], [5, 59]);
      finished.push(...(await group.wait({ min: 1000 })));
      t.same(
        finished.map(({ tag }) => tag).sort((a, b) => a - b),
        [...Array(64).keys()],
      );
      t.ok(
        finished.every(({ buffer, position }) =>
          buffer.equals(data.subarray(position, position + BLOCK)),
        ),
      );
      t.same(await group.wait(), [], 'with nothing pending it does not wait');
    });

    await t.test('poll() does not wait, and close() does', async (t) => {
      const group = client.createCompletionGroup();
      submitBlocks(group, 3);
      t.same(group.poll(), []);
      await group.close();
      t.equal(group.poll().length, 3);
      t.throws(() => submitBlocks(group, 1), { code: 'EBADF' });
    });

    await t.test('an aborted wait loses no request', async (t) => {
      const group = client.createCompletionGroup();
      submitBlocks(group, 2);
      const controller = new AbortController();
      const waiting = group.wait({ signal: controller.signal });
      controller.abort();
      await t.rejects(waiting, { name: 'AbortError' });
      t.equal((await group.wait({ min: 2 })).length, 2);
    });

    await t.test('sync() covers the writes that were submitted', async (t) => {
      const target = await client.open('copy', 'w');
      for (let at = data.length - BLOCK; at >= 0; at -= BLOCK) {
        target.submitWrite(data.subarray(at, at + BLOCK), at);
      }
      await target.sync();
      t.ok(readFileSync(`${root}/copy`).equals(data));
    });

    await t.test('a failed write that nobody looked at fails close()', async (t) => {
      const [seen, unseen] = [await client.open('data'), await client.open('data')];
      await t.rejects(seen.submitWrite(data, 0).wait(), { code: 'EBADF' });
      await t.resolves(seen.close());
      unseen.submitWrite(data, 0);
      await t.rejects(unseen.close(), { code: 'EBADF', syscall: 'write' });
    });

    await t.test('wrong arguments', async (t) => {
      const buffer = Buffer.alloc(1);
      t.throws(() => file.submitRead(buffer, 0, { gruop: 1 }), { message: /Did you mean 'group'/ });
      t.throws(() => file.submitRead(buffer, 0, { group: {} }), { code: 'ERR_INVALID_ARG_TYPE' });
      t.throws(() => file.submitRead(buffer, -1), { code: 'ERR_OUT_OF_RANGE' });
      t.throws(() => file.submitRead(buffer), { code: 'ERR_INVALID_ARG_TYPE' });
      const group = client.createCompletionGroup();
      await t.rejects(group.wait({ min: 3, max: 2 }), { code: 'ERR_OUT_OF_RANGE' });
    });
  });
}
