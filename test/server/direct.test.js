// Attributes, links, listings and appends that travel in the client's memory (draft section 6.5).
import { seededBytes } from '../support/fixtures.js';
import { bitmapOf, flipBit, testStores, Type, TYPES } from '../support/raw-peer.js';

const MIB = 1024 * 1024;
const FILE_SYNC = 2;
const filled = (length) => Buffer.alloc(length, 0xff);

function testDirect(name, body) {
  testStores(name, body);
  testStores(`${name}, with checksums`, body, { terms: { checksums: 1 } });
}

testDirect('GETATTR_DIRECT gives the block of GETATTR_INLINE', async (t, { client, files }) => {
  const input = { file: await files.write('a', 'hello'), wanted: 2n ** 25n - 1n };
  const inline = await client.ok('GETATTR_INLINE', input);
  const bytes = filled(1024);
  const reply = await client.ok('GETATTR_DIRECT', {
    ...input,
    buffer: client.link.register(bytes),
  });
  const block = TYPES.attributes.encode(inline.attributes, client.little);
  t.strictSame(bytes, Buffer.concat([block, filled(1024 - block.length)]));
  t.strictSame(reply.checksum, files.checksumOf(block));
});

testDirect('READLINK_DIRECT', async (t, { client, files }) => {
  const target = '\xff/'.repeat(2047) + 'x';
  const file = await files.create('link', Type.SYMLINK, { target });
  const into = (bytes, from = file) =>
    client.call('READLINK_DIRECT', { file: from, buffer: client.link.register(bytes) });
  const bytes = filled(4 + 4095);
  t.equal((await into(bytes.subarray(1))).status, 'TOOSMALL');
  t.equal((await into(bytes, client.root)).status, 'INVAL');
  t.strictSame(bytes, filled(bytes.length), 'a failure writes nothing');
  const reply = await into(bytes);
  t.equal(TYPES.string.decode(bytes, client.little), target);
  t.strictSame(reply.checksum, files.checksumOf(bytes));
});

testDirect('SETATTR_DIRECT', async (t, { client, files }) => {
  await files.write('a', 'hello');
  const open = await client.open('a');
  const set = (bytes, checksum = files.checksumOf(bytes)) =>
    client.call('SETATTR_DIRECT', { ...open, checksum, buffer: client.link.register(bytes) });
  const blockOf = (values) => TYPES.attributes.encode(values, client.little);

  const changed = bitmapOf('mode', 'size');
  t.hasStrict(await set(blockOf({ mode: 0o600, size: 2 })), { status: 'OK', changed });
  const roomy = Buffer.concat([blockOf({ mode: 0o640 }), filled(100_001)]);
  t.equal((await set(roomy)).status, 'OK', 'the buffer may be longer than the block');

  const other = blockOf({ mode: 0o777, size: 0 });
  for (const length of [0, 8, other.length - 1]) {
    t.hasStrict(
      await set(other.subarray(0, length)),
      { status: 'INVAL', changed: 0n },
      `${length}`,
    );
  }
  t.equal((await set(Buffer.concat([other], 128 * 1024 + 1))).status, 'INVAL', 'a huge buffer');
  const hugeBlock = blockOf({ mode: 0o777, mimeType: 'x'.repeat(8192) });
  t.equal((await set(hugeBlock)).status, 'INVAL', 'a block that is longer than any message');
  if (client.terms.checksums)
    t.equal((await set(other, flipBit(0)(files.checksumOf(other)))).status, 'CHKSUM');
  t.strictSame(await files.describe(open.file, 'mode', 'size'), { mode: 0o640, size: 2 });
});

testDirect('READDIR_DIRECT fills its buffers in order', async (t, { client, files }) => {
  for (const name of ['a', 'bcdef', 'g'.repeat(255)]) await files.write(name, name);
  const input = { file: client.root, maxBytes: 4096, wanted: bitmapOf('size', 'handle', 'owner') };
  const { entries } = await client.ok('READDIR_INLINE', input);
  t.equal(entries.length, 3);
  const parts = [1, 0, 30, 7, 4000].map(filled);
  const buffers = parts.map((part) => client.link.register(part));
  const reply = await client.ok('READDIR_DIRECT', { ...input, buffers });
  const array = TYPES.entries.encode(entries, client.little);
  t.strictSame(Buffer.concat(parts), Buffer.concat([array, filled(4038 - array.length)]));
  t.hasStrict(reply, { ended: 1, checksum: files.checksumOf(array) });
});

testDirect('APPEND_DIRECT is whole or nothing', async (t, { client, files }) => {
  await files.write('a', 'old');
  const open = await client.open('a');
  const append = (bytes, others) =>
    client.call('APPEND_DIRECT', {
      ...open,
      stability: FILE_SYNC,
      length: bytes.length,
      checksum: files.checksumOf(bytes),
      buffer: client.link.register(bytes),
      ...others,
    });
  const { verifier } = await client.ok('COMMIT', open);
  const word = Buffer.from('new');
  const buffer = client.link.register(Buffer.from('newer'));
  const expected = { status: 'OK', position: 3, stability: FILE_SYNC, verifier };
  t.hasStrict(await append(word, { buffer }), expected, 'the buffer may be longer than the count');
  t.hasStrict(await append(Buffer.alloc(0)), { status: 'OK', position: 6 }, 'nothing');
  t.equal((await append(word, { length: 4 })).status, 'INVAL');
  t.equal((await append(word, { stability: 0 })).status, 'INVAL');
  t.equal((await append(word, { length: MIB + 1 })).status, 'WRITE_TOOBIG');
  if (client.terms.checksums)
    t.equal(
      (await append(word, { checksum: flipBit(0)(files.checksumOf(word)) })).status,
      'CHKSUM',
    );
  t.equal(await files.read(open), 'oldnew');

  const most = seededBytes(MIB);
  t.hasStrict(await append(most), { status: 'OK', position: 6 });
  const back = Buffer.alloc(MIB);
  const buffers = [client.link.register(back)];
  await client.ok('READ_DIRECT', { ...open, position: 6, length: MIB, buffers });
  t.ok(back.equals(most));
});
