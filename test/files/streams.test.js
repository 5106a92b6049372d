import { once } from 'node:events';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';

import t from 'tap';

import { seededBytes, startPair } from '../support/fixtures.js';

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
