import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, startPair, until } from '../support/fixtures.js';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

function detach(buffer) {
  structuredClone(buffer.buffer, { transfer: [buffer.buffer] });
  return buffer;
}

for (const transport of TRANSPORTS) {
  await t.test(`memory on ${transport}`, async (t) => {
    const { client, url } = await startPair(t, { transport });
    const data = seededBytes(100_000);
    await client.writeFile('data', data);
    const file = await client.open('data', 'r+');

    await t.test('allocate() gives zeroed memory, and free() takes it back', async (t) => {
      const before = client.stats().registeredBytes;
      const buffer = client.allocate(5000);
      t.same([buffer.length, buffer.byteOffset, buffer.some(Boolean)], [5000, 0, false]);
      t.equal(client.stats().registeredBytes, before + 5000);
      client.free(buffer);
      t.same([buffer.length, client.stats().registeredBytes], [0, before]);
      for (const size of [0, -1, 1.5, NaN, 2 ** 60]) {
        t.throws(() => client.allocate(size), { code: 'ERR_OUT_OF_RANGE' });
      }
    });

    await t.test('a freed, detached or resizable buffer is refused by name', async (t) => {
      const freed = client.allocate(4096);
      client.free(freed);
      const unusable = [
        [freed, /has been freed/],
        [detach(new Uint8Array(4096)), /is detached/],
        [new Uint8Array(new ArrayBuffer(8, { maxByteLength: 16 })), /is resizable/],
        [new Uint8Array(new SharedArrayBuffer(8, { maxByteLength: 16 })), /is resizable/],
      ];
      for (const [buffer, message] of unusable) {
        await t.rejects(file.read(buffer, 0, buffer.length, 0), { message });
        await t.rejects(file.write(buffer), { message });
        await t.rejects(client.writeFile('data', buffer), { message });
        t.throws(() => file.submitRead(buffer, 0), { message });
        t.throws(() => client.free(buffer), { message });
      }
      t.ok((await client.readFile('data')).equals(data), 'and the file is as it was');
    });

    await t.test('a buffer that is detached during a read fails it', async (t) => {
      for (const size of [100, 100_000]) {
        const buffer = new Uint8Array(size);
        const reading = file.read(buffer, 0, size, 0);
        detach(buffer);
        await t.rejects(reading, { message: /is detached/ });
      }
    });

    await t.test('free() refuses what is in use, or not its to free', async (t) => {
      const buffer = client.allocate(4096);
      const request = file.submitRead(buffer, 0);
      t.throws(() => client.free(buffer), { code: 'EBUSY' });
      await request.wait();
      t.throws(() => client.free(buffer.subarray(1)), { message: /whole/ });
      t.throws(() => client.free(Buffer.alloc(10)), { message: /not allocated or registered/ });
      t.throws(() => client.register(new ArrayBuffer(10)), { message: /SharedArrayBuffer/ });
      client.free(buffer);
    });

    await t.test('a SharedArrayBuffer still works after free()', async (t) => {
      const shared = new SharedArrayBuffer(data.length);
      client.register(shared);
      client.free(shared);
      await file.read(new Uint8Array(shared), 0, data.length, 0);
      t.ok(data.equals(new Uint8Array(shared)));
    });

    await t.test("a buffer outlives its client, and serves another's requests", async (t) => {
      const other = await startClient(t, url, { transport });
      const buffer = other.allocate(data.length).fill(7);
      await other.close();
      t.equal(buffer.at(-1), 7);
      await file.read(buffer, 0, data.length, 0);
      t.ok(buffer.equals(data));
      t.throws(() => other.allocate(1), { code: 'EBADF' });
    });

    await t.test('buffers that are dropped without free() are collected', async (t) => {
      const client = await startClient(t, url, { transport });
      const file = await client.open('dropped', 'w');
      const writes = Array.from({ length: 50 }, () =>
        file.write(client.allocate(65536), 0, 65536, 0),
      );
      collectGarbage();
      await t.resolves(Promise.all(writes.splice(0)).then(() => {}));
      await until(() => {
        collectGarbage();
        return client.stats().registeredBytes <= 65536;
      });
    });
  });
}
