import { readFileSync, statSync, writeFileSync } from 'node:fs';
import * as fs from 'node:fs/promises';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startPair } from '../support/fixtures.js';

const MIB = 2 ** 20;
// Around the most that goes inline, in one staging block, and in one request.
const SIZES = [1, 4096, 7999, 8000, 8001, 8144, 8145, 32769, MIB, MIB + 1, 2.5 * MIB];

const MEMORY = {
  ordinary: (_, bytes) => Buffer.alloc(bytes),
  allocated: (client, bytes) => client.allocate(bytes),
  shared(client, bytes) {
    const shared = new SharedArrayBuffer(bytes);
    client.register(shared);
    return Buffer.from(shared);
  },
};

for (const transport of TRANSPORTS) {
  await t.test(`reading and writing over ${transport}`, async (t) => {
    for (const options of [{}, { byteOrder: 'big', checksums: true }]) {
      for (const [kind, make] of Object.entries(MEMORY)) {
        await t.test(`${kind} memory, ${JSON.stringify(options)}`, async (t) => {
          const { client, root } = await startPair(t, { transport, ...options });
          t.equal(client.transport, transport);
          const buffer = make(client, 3 * MIB);
          for (const size of SIZES) {
            const data = seededBytes(size, size);
            const file = await client.open('data', 'w+');
            buffer.set(data, 3);
            const { bytesWritten } = await file.write(buffer, 3, size, 5);
            const stored = readFileSync(`${root}/data`).subarray(5);
            buffer.fill(0xee, 0, size + 100);
            const { bytesRead } = await file.read(buffer, 7, size + 50, 5);
            await file.close();
            t.same(
              [bytesWritten, stored.equals(data), bytesRead, buffer[6], buffer[7 + size]],
              [size, true, size, 0xee, 0xee],
            );
            t.ok(buffer.subarray(7, 7 + size).equals(data), `${size} bytes`);
          }
        });
      }
    }

    await t.test('allocated memory is not copied by the client', async (t) => {
      const { client } = await startPair(t, { transport });
      const file = await client.open('data', 'w+');
      const buffer = client.allocate(MIB);
      await file.write(buffer, 0, MIB, 0);
      await file.read(buffer, 0, MIB, 0);
      t.match(client.stats(), { bytesRead: MIB, bytesWritten: MIB, bytesCopied: 0 });
      await file.read(Buffer.alloc(MIB), 0, MIB, 0);
      t.equal(client.stats().bytesCopied, MIB);
    });

    await t.test('positions beyond 2^31 and 2^32, written out of order', async (t) => {
      const { client, root } = await startPair(t, { transport });
      const file = await client.open('sparse', 'w+');
      const local = await fs.open(`${root}/sparse`);
      t.teardown(() => local.close());
      const positions = [2n ** 32n + 9n, 2 ** 31 - 2, 2n, 2 ** 32 - 2, 2n ** 40n];
      for (const [index, at] of positions.entries()) await file.write(`<${index}${index}>`, at);
      for (const [index, at] of positions.entries()) {
        t.equal(String((await file.read(Buffer.alloc(4), 0, 4, at)).buffer), `<${index}${index}>`);
        const { buffer } = await local.read(Buffer.alloc(4), 0, 4, Number(at));
        t.equal(String(buffer), `<${index}${index}>`);
      }
      t.equal((await file.stat()).size, 2 ** 40 + 4);
      await t.rejects(file.write('x', 2n ** 53n), { code: 'ERR_OUT_OF_RANGE' });
    });

    await t.test(
      "a null position is the file's own, and calls on it keep their order",
      async (t) => {
        const { client } = await startPair(t, { transport });
        const writer = await client.open('log', 'w');
        await Promise.all([
          writer.write('ab'),
          writer.write('X', 9),
          writer.write(Buffer.from('cd')),
        ]);
        const reader = await client.open('log');
        const reads = await Promise.all([1, 3].map((length) => reader.read(Buffer.alloc(length))));
        t.same(
          reads.map(({ buffer }) => String(buffer)),
          ['a', 'bcd'],
        );
        t.equal(await reader.readFile('latin1'), '\0\0\0\0\0X');
        t.equal((await reader.read()).bytesRead, 0);
      },
    );

    await t.test('readFile and writeFile', async (t) => {
      const { client, root } = await startPair(t, { transport });
      for (const size of [0, ...SIZES]) {
        const data = seededBytes(size, size);
        await client.writeFile('whole', data, { flush: size === 1 });
        t.ok(readFileSync(`${root}/whole`).equals(data), `${size} bytes written`);
        t.ok((await client.readFile('whole')).equals(data), `${size} bytes read`);
      }
      await client.writeFile('text', ['grü', new Uint16Array([0x6968])], { mode: 0o600 });
      t.equal(await client.readFile('text', 'utf8'), 'grühi');
      t.equal(statSync(`${root}/text`).mode & 0o777, 0o600);
      await t.rejects(client.writeFile('text', 42), { code: 'ERR_INVALID_ARG_TYPE' });
      await t.rejects(client.writeFile('text', '', { flag: 'wx' }), { code: 'EEXIST' });
      t.equal(readFileSync(`${root}/text`, 'utf8'), 'grühi', 'a refused call truncates nothing');
    });

    await t.test('more requests than credits queue', async (t) => {
      const { client, root } = await startPair(t, { transport });
      const data = seededBytes(2000 * 100);
      writeFileSync(`${root}/data`, data);
      const file = await client.open('data');
      const copy = client.allocate(data.length);
      const reads = Array.from({ length: 2000 }, (_, i) => file.read(copy, i * 100, 100, i * 100));
      const { pending, credits } = client.stats();
      t.ok(pending === 2000 && credits < 2000);
      await Promise.all(reads);
      t.ok(copy.equals(data));
    });

    await t.test('a file in the wrong state', async (t) => {
      const { client } = await startPair(t, { transport });
      const writer = await client.open('data', 'w');
      const reader = await client.open('data', 'r');
      await t.rejects(writer.read(), { code: 'EBADF', syscall: 'read' });
      await t.rejects(reader.write('x'), { code: 'EBADF', syscall: 'write' });
      const writing = writer.write(Buffer.alloc(3 * MIB), 0, 3 * MIB, 0);
      await Promise.all([writer.close(), writer.close()]);
      t.equal((await writing).bytesWritten, 3 * MIB, 'close() waits for what was started');
      for (const method of ['write', 'sync', 'stat']) {
        await t.rejects(writer[method](method === 'write' ? 'x' : undefined), { code: 'EBADF' });
      }
      await client.close();
      await t.rejects(client.stat('data'), { code: 'EBADF', message: /the client is closed/ });
    });
  });
}
