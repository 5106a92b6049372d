// Batches on every transport and both stores. Light enough for the RDMA guest and the sanitizers.
import { constants } from 'node:fs';

import fc from 'fast-check';
import t from 'tap';

import { checkLists, largeLists, lists, MEMORY_BYTES } from '../support/batch-model.js';
import {
  arrived,
  entriesOver,
  entry,
  LONG,
  openBackChannel,
  outcomes,
  soon,
} from '../support/batches.js';
import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, spawnServer, startClient, startPair, until } from '../support/fixtures.js';

const STORES = { 'a directory': {}, memory: { memory: true } };
const KINDS = ['registered', 'ordinary', 'mixed'];
/** The guest is emulated, so there the cases run on one store each. */
const IS_GUEST = TRANSPORTS.includes('rdma');
const RUNS = Number(process.env.BATCH_RUNS ?? (IS_GUEST ? 1 : 25));
const text = (string) => Buffer.from(string);

async function scatterAndGather(t, options, store) {
  const { client } = await startPair(t, options, store);
  const registered = client.allocate(MEMORY_BYTES);
  const property = fc.asyncProperty(fc.array(lists, { minLength: 6, maxLength: 6 }), (all) =>
    checkLists(client, registered, all),
  );
  await t.resolves(fc.assert(property, { seed: 148, numRuns: RUNS }));
  if (IS_GUEST && store.memory) return;
  for (const memory of IS_GUEST ? [options.checksums ? 'mixed' : 'registered'] : KINDS)
    await t.resolves(checkLists(client, registered, largeLists(memory)), `large, ${memory}`);
}

/** Each runs with a new file, on a client whose back channel is open. */
const CASES = {
  async 'completions come grouped by count'(t, { client, file, server }) {
    const data = seededBytes(32 * 16);
    await file.write(data, 0, data.length, 0);
    const noticesFor = async (completionsPerNotice) => {
      const { notices } = server.stats();
      const held = file.submitWrite(text('x'), 1000, LONG); // so that more is always to come
      const target = Buffer.alloc(data.length);
      const requests = [];
      for (const each of entriesOver(file, 'read', target, 16)) {
        requests.push(...client.submitBatch([each], { completionsPerNotice }));
        await (completionsPerNotice === 1 ? requests.at(-1).wait() : arrived(client));
      }
      await outcomes(requests);
      t.same(target, data);
      const count = server.stats().notices - notices;
      held.cancel();
      await outcomes([held]);
      return count;
    };
    t.equal(await noticesFor(1), 32);
    t.ok((await noticesFor(1024)) < 32, 'a count that is never reached holds nothing for ever');

    const { notices } = server.stats();
    const group = client.createCompletionGroup();
    const entries = entriesOver(file, 'read', Buffer.alloc(data.length), 16);
    client.submitBatch(entries, { group, completionsPerNotice: 16 });
    t.equal(new Set((await group.wait({ min: 32 })).map(({ tag }) => tag)).size, 32);
    t.ok([1, 2].includes(server.stats().notices - notices));
  },

  async 'adjacent writes are gathered, in whatever order they come'(t, { client, file, server }) {
    const data = seededBytes(16 * 100);
    const { gatheredWrites } = server.stats();
    const entries = [...entriesOver(file, 'write', data, 100), entry(file, 'write', data, 5000)];
    const requests = client.submitBatch(entries.reverse(), { latencyMs: 20 });
    t.same(await outcomes(requests), [1600, ...Array(16).fill(100)]);
    t.equal(server.stats().gatheredWrites - gatheredWrites, 16);
    t.same(await file.readFile(), Buffer.concat([data, Buffer.alloc(3400), data]));
  },

  async 'held writes that overlap land in order'(t, { client, file }) {
    const expected = Buffer.alloc(70);
    for (let index = 0; index < 30; index++) {
      const data = Buffer.alloc(41 - index, index + 1);
      data.copy(expected, 29 - (index % 7));
      file.submitWrite(data, 29 - (index % 7), LONG);
    }
    await soon(file.sync());
    t.same(await client.readFile('file'), expected);
  },

  async 'sync(), close() and expedite() end a window'(t, { client, file }) {
    const ends = [(request) => request.expedite(), () => file.sync(), () => file.close()];
    for (const [index, end] of ends.entries()) {
      const request = file.submitWrite(text('ab'), 2 * index, LONG);
      await arrived(client);
      t.same([request.done, (await client.stat('file')).size], [false, 2 * index]);
      await soon(end(request));
      t.same(await outcomes([request]), [2]);
    }
    t.equal(await client.readFile('file', 'utf8'), 'ababab');
  },

  async 'sync() finds a held write behind a read or a cancelled one'(t, { client, file }) {
    const held = file.submitWrite(text('kept'), 0, LONG);
    const cancelled = file.submitWrite(text('gone'), 4, LONG);
    const waited = outcomes([held, cancelled]);
    await arrived(client);
    file.submitRead(Buffer.alloc(1), 0, LONG);
    await null;
    cancelled.cancel();
    await soon(file.sync());
    t.same(await waited, [4, 'ECANCELED']);
    t.equal(await file.readFile('utf8'), 'kept');
  },

  async 'cancel() ends a request here or on the server, and no other'(t, { client, file }) {
    const requests = client.submitBatch(entriesOver(file, 'write', text('abcd'), 1), LONG);
    requests[0].cancel();
    t.match(requests[0], { done: true, bytes: 0, error: { code: 'ECANCELED' } });
    await arrived(client);
    requests[2].cancel();
    requests[3].expedite();
    t.same(await outcomes(requests), ['ECANCELED', 1, 'ECANCELED', 1]);
    requests[1].cancel();
    t.equal(requests[1].error, undefined, 'too late');
    t.equal(await file.readFile('utf8'), '\0b\0d');
  },

  async 'a request of many parts has one window'(t, { client, file }) {
    const data = seededBytes(2000);
    const buffers = Array.from(data, (byte) => Buffer.of(byte));
    const ranges = [{ position: 0, length: data.length }];
    const [request] = client.submitBatch([{ file, op: 'write', ranges, buffers }], LONG);
    await until(async () => (await file.stat()).size === 10 * 192, LONG.latencyMs / 2);
    t.notOk(request.done);
    await soon(file.sync());
    t.ok((await file.readFile()).equals(data));
  },

  async 'a file opened with O_SYNC commits each write'(t, { client, server }) {
    const file = await client.open('file', constants.O_RDWR | constants.O_SYNC);
    const { requests } = server.stats();
    t.same(await outcomes(client.submitBatch(entriesOver(file, 'write', text('abcd'), 2))), [2, 2]);
    t.ok(server.stats().requests - requests >= 3, 'the batch, and a COMMIT for each');
    await file.writev([text('e'), text('f')], 4);
    t.equal(await file.readFile('utf8'), 'abcdef');
    await file.close();
  },

  async 'a buffer that is detached fails its request'(t, { client, file }) {
    const buffer = new Uint8Array(8).fill(1);
    const requests = client.submitBatch([entry(file, 'write', buffer, 0)]);
    structuredClone(buffer.buffer, { transfer: [buffer.buffer] });
    t.same(await outcomes(requests), ['ERR_INVALID_STATE']);
    t.equal((await file.stat()).size, 0);
  },

  async 'wrong arguments start nothing'(t, { client, file, other }) {
    const group = client.createCompletionGroup();
    const good = entry(file, 'write', text('data'), 0);
    const freed = client.allocate(4);
    client.free(freed);
    const refuses = (code, change, options) =>
      t.throws(() => client.submitBatch([good, { ...good, ...change }], { group, ...options }), {
        code: `ERR_${code}`,
      });
    refuses('INVALID_ARG_VALUE', { op: 'append' });
    refuses('INVALID_ARG_VALUE', { buffers: [text('longer')] });
    refuses('INVALID_ARG_VALUE', { hint: 'soon' });
    refuses('INVALID_ARG_TYPE', { file: {} });
    refuses('INVALID_ARG_TYPE', { file: await other.open('file') });
    refuses('INVALID_ARG_TYPE', { buffers: ['data'] });
    refuses('INVALID_ARG_TYPE', { ranges: undefined });
    refuses('INVALID_ARG_TYPE', { ranges: [null] });
    refuses('INVALID_STATE', { buffers: [freed] });
    refuses('OUT_OF_RANGE', { ranges: [{ position: -1, length: 4 }] });
    refuses('OUT_OF_RANGE', {}, { latencyMs: NaN });
    refuses('OUT_OF_RANGE', {}, { timeoutMs: 0 });
    refuses('OUT_OF_RANGE', {}, { completionsPerNotice: 1025 });
    t.throws(() => client.submitBatch([good], { latency: 1 }), /Did you mean 'latencyMs'/);
    await group.close();
    t.throws(() => client.submitBatch([good], { group }), { code: 'EBADF' });
    t.same(client.submitBatch([]), []);
    await file.sync();
    t.same([group.pending, (await file.stat()).size], [0, 0]);
  },

  async 'one request fails alone'(t, { client, file }) {
    const [appending, directory] = [await client.open('file', 'a'), await client.open('/')];
    const requests = client.submitBatch([
      entry(appending, 'write', text('a'), 0),
      entry(appending, 'read', text('a'), 0),
      entry(directory, 'read', text('a'), 0),
      entry(file, 'write', text('a'), 0),
    ]);
    t.same(await outcomes(requests), ['EINVAL', 'EBADF', 'EISDIR', 1]);
  },
};

const CROWDED_CASES = {
  async 'more requests than the server takes at once'(t, { client, file }) {
    const data = seededBytes(1100 * 4);
    await file.write(data, 0, data.length, 0);
    const buffer = client.allocate(data.length);
    const requests = client.submitBatch(entriesOver(file, 'read', buffer, 4));
    t.throws(() => client.free(buffer), { code: 'EBUSY' });
    t.ok((await outcomes(requests)).every((bytes) => bytes === 4));
    t.ok(buffer.equals(data));
    client.free(buffer);
  },

  async 'held writes that fill the server do not keep others waiting'(t, { client, file }) {
    const buffer = client.allocate(128).fill(7);
    const files = [];
    for (let index = 0; index < 8; index++) files.push(await client.open(`held${index}`, 'w'));
    const entries = files.flatMap((each) => entriesOver(each, 'write', buffer, 1));
    const requests = client.submitBatch(entries, LONG);
    await arrived(client);
    t.equal((await soon(file.writev([text('a'), text('b')], 0))).bytesWritten, 2);
    t.same(await outcomes(client.submitBatch([entry(file, 'write', text('c'), 2)])), [1]);
    t.ok((await outcomes(requests)).every((bytes) => bytes === 1));
    await Promise.all(files.map((each) => each.close()));
    t.ok((await client.readFile('held7')).equals(buffer));
  },

  async 'more held writes than staging holds'(t, { client, file }) {
    const data = seededBytes(300 * 8);
    const requests = client.submitBatch(entriesOver(file, 'write', data, 8), LONG);
    t.ok((await outcomes(requests)).every((bytes) => bytes === 8));
    t.ok((await file.readFile()).equals(data));
  },
};

async function unseenFailures(t, transport) {
  const { client } = await startPair(t, { transport }, { memory: { maxBytes: 256 * 1024 } });
  const file = await client.open('file', 'w');
  const data = seededBytes(512 * 1024);
  const submit = () => client.submitBatch(entriesOver(file, 'write', data, 128 * 1024), LONG);
  const requests = submit();
  await t.rejects(soon(file.sync()), { code: 'ENOSPC', syscall: 'write' });
  await t.resolves(file.sync(), 'it is told once');
  const written = requests.reduce((sum, { bytes }) => sum + bytes, 0);
  t.ok((await client.readFile('file')).equals(data.subarray(0, written)), 'bytes is the truth');

  const abandon = async () => {
    const request = file.submitWrite(data, data.length, LONG);
    const controller = new AbortController();
    const waiting = request.wait({ signal: controller.signal });
    controller.abort();
    request.expedite();
    return { request, waiting: t.rejects(waiting, { name: 'AbortError' }) };
  };
  t.same(await outcomes([(await abandon()).request]), ['ENOSPC']);
  await t.resolves(file.sync(), 'a second wait has seen it');
  await abandon();
  await t.rejects(soon(file.close()), { code: 'ENOSPC' }, 'an aborted wait has not');
}

for (const transport of TRANSPORTS) {
  for (const [name, store] of Object.entries(STORES)) {
    await t.test(`batches over ${transport}, on ${name}`, async (t) => {
      for (const options of [{ byteOrder: 'little' }, { byteOrder: 'big', checksums: true }]) {
        await t.test(`lists that do not align, ${JSON.stringify(options)}`, (t) =>
          scatterAndGather(t, { transport, ...options }, store),
        );
      }

      const { client, server, url } = await startPair(t, { transport }, store);
      const other = await startClient(t, url, { transport });

      await t.test('readv() and writev() are one request, and need no channel', async (t) => {
        const file = await client.open('file', 'w+');
        const { requests } = client.stats();
        const { bytesWritten } = await file.writev([text('sc'), text(''), text('atter')]);
        t.same([bytesWritten, client.stats().requests - requests], [7, 1]);
        const buffers = [client.allocate(3), Buffer.alloc(0), Buffer.alloc(5, '.')];
        t.equal((await file.readv(buffers, 1)).bytesRead, 6);
        t.same(buffers.map(String), ['cat', '', 'ter..']);
        t.equal((await file.readv(buffers)).bytesRead, 0, 'writev moved the position');
        t.same([client.stats().backChannel, server.stats().notices], ['unused', 0]);
        await openBackChannel(client, file);
        t.same([client.stats().backChannel, server.stats().notices], ['open', 1]);
        await file.close();
      });

      const guestCases = store.memory ? CROWDED_CASES : CASES;
      const cases = IS_GUEST ? guestCases : { ...CASES, ...CROWDED_CASES };
      for (const [title, run] of Object.entries(cases)) {
        await t.test(title, async (t) => {
          const file = await client.open('file', 'w+');
          await run(t, { client, server, other, file });
          await file.close();
        });
      }

      await t.test('closing the client or the server ends a window', async (t) => {
        for (const [writer, closed] of [
          [other, other],
          [client, server],
        ]) {
          const file = await writer.open('file', 'w+');
          await openBackChannel(writer, file);
          const request = file.submitWrite(text('last'), 0, LONG);
          await arrived(writer);
          await soon(closed.close());
          t.same(await outcomes([request]), [4]);
        }
      });
    });
  }

  await t.test(`a failed write that nobody looks at, over ${transport}`, (t) =>
    unseenFailures(t, transport),
  );

  await t.test(`poll() makes progress without the event loop, over ${transport}`, async (t) => {
    const client = await startClient(t, (await spawnServer(t)).url, { transport });
    const data = seededBytes(30 * 10_000);
    await client.writeFile('data', data);
    const file = await client.open('data');
    const group = client.createCompletionGroup();
    for (const target of [client.allocate(data.length), Buffer.alloc(data.length)]) {
      file.submitRead(target.subarray(0, 10_000), 0, { group });
      while (!group.poll().length);
      for (let at = 10_000; at < data.length; at += 10_000)
        file.submitRead(target.subarray(at, at + 10_000), at, { group });
      while (group.pending > 0) group.poll();
      t.ok(target.equals(data));
    }
  });
}
