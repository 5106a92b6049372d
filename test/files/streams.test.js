import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';

import t from 'tap';

import { seededBytes, startPair, until } from '../support/fixtures.js';

const DATA = seededBytes(700_001);
const chunks = () =>
  Readable.from(
    Array.from({ length: 701 }, (_, index) => DATA.subarray(index * 1000, (index + 1) * 1000)),
  );

await t.test('streams by path', async (t) => {
  const { client } = await startPair(t);
  await pipeline(chunks(), client.createWriteStream('/file', { flush: true, mode: 0o600 }));
  t.equal((await client.stat('/file')).mode & 0o777, 0o600);
  t.ok(DATA.equals(await buffer(client.createReadStream('/file'))));
  t.ok(
    DATA.subarray(5, 70_001).equals(
      await buffer(client.createReadStream('/file', { start: 5, end: 70_000 })),
    ),
  );

  await pipeline(['ab', 'cd'], client.createWriteStream('/text'));
  await pipeline(['é', 'f'], client.createWriteStream('/text', { flags: 'a' }));
  await pipeline(['X'], client.createWriteStream('/text', { flags: 'r+', start: 1 }));
  t.equal(
    await text(
      client.createReadStream(Buffer.from('/text'), { encoding: 'utf8', highWaterMark: 1 }),
    ),
    'aXcdéf',
  );

  await t.rejects(buffer(client.createReadStream('/none')), { code: 'ENOENT', path: '/none' });
  await t.rejects(buffer(client.createReadStream('/')), { code: 'EISDIR' });
  await t.rejects(pipeline(['x'], client.createWriteStream('/text', { flags: 'wx' })), {
    code: 'EEXIST',
  });
  await t.rejects(buffer(client.createReadStream('/file', { signal: AbortSignal.abort() })), {
    name: 'AbortError',
  });
  t.throws(() => client.createReadStream('/file', { strat: 1 }), /strat/);
});

await t.test('streams of an open file', async (t) => {
  const { client } = await startPair(t);
  const file = await client.open('/file', 'w+');
  await pipeline(chunks(), file.createWriteStream({ autoClose: false }));
  const reading = file.createReadStream({ start: 0 });
  const closed = once(reading, 'close');
  t.ok(DATA.equals(await buffer(reading)));
  await closed;
  await t.rejects(file.stat(), { code: 'EBADF' }, 'the stream has closed the file');

  const again = await client.open('/file');
  t.ok(DATA.equals(await buffer(again.readableWebStream())));
  t.equal((await again.stat()).size, DATA.length, 'a web stream leaves the file open');

  await client.writeFile('/lines', 'one\r\ntwo\n\nlast');
  const lines = [];
  for await (const line of (await client.open('/lines')).readLines()) lines.push(line);
  t.strictSame(lines, ['one', 'two', '', 'last']);
});

await t.test('a write stream reports a full store', async (t) => {
  const { client } = await startPair(t, {}, { memory: { maxBytes: 256 * 1024 } });
  await t.rejects(pipeline(chunks(), client.createWriteStream('/file')), { code: 'ENOSPC' });
});

await t.test('closing a file finishes its streams', async (t) => {
  const { client } = await startPair(t);
  for (const options of [{}, { flush: true }, { autoClose: false }, { emitClose: false }]) {
    for (const ends of [true, false]) {
      const file = await client.open('/file', 'w');
      const stream = file.createWriteStream(options);
      for (const letter of 'abc') stream.write(letter);
      if (ends) stream.end();
      await file.close();
      t.equal(await client.readFile('/file', 'utf8'), 'abc', JSON.stringify({ ...options, ends }));
    }
  }

  await client.writeFile('/lines', `${'x'.repeat(80)}\n`.repeat(5000));
  const file = await client.open('/lines');
  const lines = file.readLines();
  await lines[Symbol.asyncIterator]().next();
  await file.close();
  await until(() => lines.input.closed);
  t.equal(lines.input.errored, null, 'a read stream ends quietly');
});

await t.test('closing a client finishes the write streams that have been ended', async (t) => {
  const { client, root } = await startPair(t);
  const [ended, open] = [client.createWriteStream('/ended'), client.createWriteStream('/open')];
  await once(open, 'ready');
  for (let count = 0; count < 100; count++) ended.write('x');
  ended.end();
  await client.close();
  t.equal(readFileSync(`${root}/ended`, 'utf8'), 'x'.repeat(100));
  t.notOk(open.writableFinished);
  await t.rejects(pipeline(['more'], open), { code: 'EBADF' });
});

await t.test('a source that stalls holds up nothing else', async (t) => {
  const { client } = await startPair(t);
  const file = await client.open('/file', 'w');
  async function* syncing() {
    yield 'a';
    await file.sync();
    yield 'b';
  }
  await file.writeFile(syncing());
  t.equal(await client.readFile('/file', 'utf8'), 'ab');

  const stalled = () => new PassThrough().on('error', () => {});
  await t.rejects(client.writeFile('/one', stalled(), { signal: AbortSignal.timeout(20) }), {
    name: 'AbortError',
  });
  const uploads = [client.writeFile('/two', stalled()), file.writeFile(stalled())].map((each) =>
    t.rejects(each, { name: 'DafsError' }),
  );
  await client.close({ signal: AbortSignal.timeout(50) }).catch(() => {});
  await Promise.all(uploads);
});
