// Appends, stability, holes, hints, and I/O without an open, on both stores (draft section 6.5).
import { until } from '../support/fixtures.js';
import { Access, dialRaw, startLoopbackServer, testStores } from '../support/raw-peer.js';

const [UNSTABLE, DATA_SYNC, FILE_SYNC] = [0, 1, 2];
const [READ, WRITE] = [1, 2];

testStores('APPEND_INLINE', async (t, { client, files }) => {
  await files.write('a', 'old');
  const open = await client.open('a');
  const append = (data, others) =>
    client.call('APPEND_INLINE', {
      ...open,
      stability: DATA_SYNC,
      length: data.length,
      data,
      ...others,
    });
  const { verifier } = await client.ok('COMMIT', open);
  t.hasStrict(await append('plain'), { status: 'OK', position: 3, stability: FILE_SYNC, verifier });
  const padding = '#'.repeat(client.terms.inlineWriteHeaderBytes - 40 - 88);
  t.hasStrict(await append(`${padding}padded`, { padded: 1, length: 6 }), { position: 8 });
  t.hasStrict(await append(''), { status: 'OK', position: 14 });
  for (const others of [{ stability: UNSTABLE }, { stability: 3 }, { length: 9 }, { padded: 1 }]) {
    t.equal((await append('8 bytes.', others)).status, 'INVAL', JSON.stringify(others));
  }
  const reading = await client.open('a', { owner: 'reader', access: Access.READ });
  t.equal((await append('x', reading)).status, 'BAD_STATEID');
  t.equal(await files.read(open), 'oldplainpadded');
});

testStores('appends from several sessions never overlap', async (t, { files, start }) => {
  const file = await files.write('a');
  const clients = [await start(), await start()];
  const appends = [...'abcdefghijkl'].map(async (letter, index) => {
    const data = letter.repeat(100 + index);
    const input = { file, stability: DATA_SYNC, length: data.length, data };
    return { data, position: (await clients[index % 2].ok('APPEND_INLINE', input)).position };
  });
  const done = (await Promise.all(appends)).sort((a, b) => a.position - b.position);
  const text = await files.read({ file });
  t.equal(text, done.map(({ data }) => data).join(''));
  t.strictSame(
    done.map(({ position }) => position),
    done.map(({ data }) => text.indexOf(data)),
  );
});

testStores('every kind of write has the verifier of COMMIT', async (t, context) => {
  const { client, files, root, server, store } = context;
  const file = await files.write('a');
  const { verifier } = await client.ok('COMMIT', { file });
  const buffers = [client.link.register(Buffer.from('x'))];
  const input = { ...(await client.open('a')), length: 1, data: 'x', buffers };
  for (const name of ['WRITE_INLINE', 'WRITE_DIRECT']) {
    for (const [asked, stability] of [UNSTABLE, FILE_SYNC, FILE_SYNC].entries()) {
      const reply = await client.call(name, { ...input, stability: asked });
      t.hasStrict(reply, { status: 'OK', stability, verifier }, `${name}, ${asked}`);
    }
  }
  const requests = [{ ...input, id: 7, operation: WRITE, ranges: [{ length: 1 }] }];
  const { completions } = await client.ok('BATCH_SUBMIT', { requests, synchronous: 1 });
  t.hasStrict(completions, [{ id: 7, status: 0, length: 1, verifier: verifier.subarray(0, 4) }]);

  await server.close();
  const { url } = await startLoopbackServer(t, { root, memory: store === 'memory' });
  const later = await (await dialRaw(t, url)).start();
  const open = await later.open('a', { create: 1, attributes: {} });
  const isSame = verifier.equals((await later.ok('COMMIT', open)).verifier);
  t.equal(isSame, store === 'directory', 'the next run has another only if data was lost');
});

testStores('CLOSE waits until a stable write is stable', async (t, { client, server }) => {
  const open = await client.open('a', { create: 1, attributes: {} });
  await client.ok('REMOVE', { file: client.root, name: 'a' }); // only the open keeps it
  const release = client.link.holdReads();
  const expected = server.stats().requests + 2;
  const buffers = [client.link.register(Buffer.from('x'))];
  const statuses = Promise.all([
    client.status('WRITE_DIRECT', { ...open, length: 1, stability: FILE_SYNC, buffers }),
    client.status('CLOSE', open),
  ]);
  await until(() => server.stats().requests === expected);
  release();
  t.strictSame(await statuses, ['OK', 'OK']);
});

testStores('the zero state id needs no open', async (t, { client, files, server }) => {
  const file = await files.write('a', '....');
  const bytes = Buffer.from('b');
  const buffer = client.link.register(bytes);
  const one = { file, length: 1, stability: FILE_SYNC, buffer, buffers: [buffer] };
  await client.ok('WRITE_INLINE', { ...one, data: 'a' });
  await client.ok('WRITE_DIRECT', { ...one, position: 1 });
  await client.ok('SETATTR_INLINE', { file, attributes: { size: 3 } });
  await client.ok('APPEND_DIRECT', one);
  t.equal(await files.read({ file }), 'ab.b');
  await client.ok('READ_DIRECT', one);
  t.equal(String(bytes), 'a');
  const requests = [{ ...one, operation: READ, ranges: [{ position: 2, length: 1 }] }];
  await client.ok('BATCH_SUBMIT', { requests, synchronous: 1 });
  t.equal(String(bytes), '.');
  t.equal(server.stats().openFiles, 0);
  t.equal(await client.status('CLOSE', { file }), 'BAD_STATEID');
  t.equal(await client.status('READ_INLINE', { ...one, file: client.root }), 'ISDIR');
});

testStores('FIND_DATA steps over holes', async (t, { client, files }) => {
  const file = await files.write('a');
  const far = 2 ** 32;
  await client.ok('WRITE_INLINE', { file, position: far, length: 3, data: 'far' });
  const find = async (position) => {
    const { start, end } = await client.ok('FIND_DATA', { file, position });
    return [start, end - start];
  };
  t.strictSame(await find(0), [far, 3]);
  t.strictSame(await find(far + 1), [far + 1, 2]);
  t.equal((await find(far + 3))[1], 0);
  t.equal((await find(Number.MAX_SAFE_INTEGER))[1], 0);
});

testStores('hints change no data', async (t, { client, files }) => {
  const file = await files.write('a', 'hello');
  for (const pattern of [0, 1, 2, 3, 4]) {
    for (const hint of [0, 0x0f, 0x13, 0xffffffff]) {
      t.equal(
        await client.status('CACHE_HINT', { file, pattern, hint }),
        'OK',
        `${pattern}, ${hint}`,
      );
    }
  }
  t.equal(await client.status('CACHE_HINT', { file, pattern: 5 }), 'INVAL');
  await client.ok('WRITE_INLINE', { file, length: 1, data: 'j', hint: 0x12 });
  t.equal(await files.read({ file, hint: 0x12 }), 'jello');
});
