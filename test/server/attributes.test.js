// Changing and comparing attributes, access, and file systems (draft sections 6.1.5 and 6.5).
import { Access, bitmapOf, Chain, testStores, Type, TYPES } from '../support/raw-peer.js';

const [SERVER_TIME, CLIENT_TIME] = [1, 2];
const Right = { READ: 1, LOOKUP: 2, MODIFY: 4, EXTEND: 8, DELETE: 16, EXECUTE: 32 };
const at = (seconds, nanoseconds = 0) => ({ seconds: BigInt(seconds), nanoseconds });
const setTo = (time) => ({ time, how: CLIENT_TIME });
/** A block with an attribute that the draft does not have. */
const UNKNOWN = { included: 1n << 40n, valid: 1n << 40n };

testStores('SETATTR sets what it says it has', async (t, { client, files }) => {
  const file = await files.write('a', 'hello');
  const set = (attributes) => client.ok('SETATTR_INLINE', { file, attributes });
  const [accessTime, modifyTime] = [at(-5, 1), at(2_000_000_000, 999_999_999)];
  const kept = { mode: 0o604, size: 7, owner: `${process.getuid()}`, group: `${process.getgid()}` };
  const all = { ...kept, setAccessTime: setTo(accessTime), setModifyTime: setTo(modifyTime) };
  t.equal((await set(all)).changed, bitmapOf(...Object.keys(all)));
  const expected = { ...kept, accessTime, modifyTime };
  t.strictSame(await files.describe(file, ...Object.keys(expected)), expected);

  await set({ setAccessTime: { time: at(1), how: SERVER_TIME } });
  const after = await files.describe(file, 'accessTime', 'modifyTime', 'metadataTime');
  t.equal(after.accessTime.seconds, after.metadataTime.seconds, "the server's time");
  t.strictSame(after.modifyTime, modifyTime);
  t.equal((await set({})).changed, 0n);
  t.equal((await set({ mode: 0, valid: 0n })).changed, 0n, 'a value that is not valid');
  t.equal(await files.read({ file }), 'hello\0\0');
});

testStores('SETATTR checks everything before it sets anything', async (t, { client, files }) => {
  const file = await files.write('a', 'hello');
  const cases = [
    ['INVAL', { type: Type.DIRECTORY }],
    ['INVAL', { modifyTime: at(1) }],
    ['INVAL', { mode: 0o10000 }],
    ['INVAL', { owner: 'root' }],
    ['INVAL', { owner: '' }],
    ['INVAL', { group: '4294967295' }],
    ['INVAL', { setModifyTime: setTo(at(1, 1e9)) }],
    ['INVAL', { setAccessTime: { time: at(1), how: 0 } }],
    ['FBIG', { size: 2n ** 53n }],
    ['NOTSUPP', { hidden: 1 }],
    ['NOTSUPP', { mimeType: 'text/plain' }],
    ['NOTSUPP', { acl: 8 * 4, mimeType: '', valid: bitmapOf('size', 'acl') }],
    ['NOTSUPP', UNKNOWN],
  ];
  for (const [index, [status, values]] of cases.entries()) {
    const reply = await client.call('SETATTR_INLINE', { file, attributes: { size: 0, ...values } });
    t.hasStrict(reply, { status, changed: 0n }, `case ${index}`);
  }
  t.equal(await files.read({ file }), 'hello');
});

testStores('a change of size needs a file that may be written', async (t, { client, files }) => {
  await files.write('a', 'hello');
  const cut = (open) => client.status('SETATTR_INLINE', { ...open, attributes: { size: 1 } });
  t.equal(await cut(await client.open('a', { access: Access.READ })), 'BAD_STATEID');
  t.equal(await cut({ file: client.root }), 'ISDIR');
  t.equal(
    await cut({ file: await files.create('link', Type.SYMLINK, { target: 'a' }) }),
    'SYMLINK',
  );
  t.equal(await cut({ file: await files.create('fifo', Type.FIFO) }), 'NXIO');
  t.equal(await files.readNamed('a'), 'hello');
  t.equal(await cut(await client.open('a', { access: Access.WRITE })), 'OK');
  t.equal(await files.readNamed('a'), 'h');
});

testStores('a SETATTR that fails half way says what it has set', async (t, { client, files }) => {
  // The size of an extended attribute can be set, and its mode cannot.
  const { file } = await client.ok('OPENATTR', { file: await files.write('a') });
  const open = await client.open('user.a', { file, create: 1, attributes: {} });
  const reply = await client.call('SETATTR_INLINE', { ...open, attributes: { mode: 0, size: 2 } });
  t.hasStrict(reply, { status: 'NOTSUPP', changed: bitmapOf('size') });
  t.equal(await files.read(open), '\0\0');
});

testStores('VERIFY and NVERIFY', async (t, { client, files }) => {
  const file = await files.write('a', 'hello');
  const both = async (attributes) => [
    await client.status('VERIFY', { file, attributes }),
    await client.status('NVERIFY', { file, attributes }),
  ];
  const { attributes: all } = await client.ok('GETATTR_INLINE', { file, wanted: 2n ** 25n - 1n });
  t.strictSame(await both(all), ['OK', 'SAME'], 'all that GETATTR gives');
  t.strictSame(await both({}), ['OK', 'SAME'], 'nothing');
  const modifyTime = { ...all.modifyTime, nanoseconds: all.modifyTime.nanoseconds ^ 1 };
  for (const other of [{ size: 4 }, { modifyTime }, { group: '12345' }, { handle: client.root }]) {
    t.strictSame(await both({ ...all, ...other }), ['NOT_SAME', 'OK'], Object.keys(other)[0]);
  }
  t.strictSame(await both({ size: 4, hidden: 0 }), ['NOTSUPP', 'NOTSUPP']);
  t.strictSame(await both(UNKNOWN), ['NOTSUPP', 'NOTSUPP']);
  t.strictSame(await both({ setModifyTime: setTo(at(1)) }), ['INVAL', 'INVAL']);
});

testStores('VERIFY guards the rest of a chain', async (t, { client, files }) => {
  const file = await files.write('a', 'hello');
  const cutIf = async (size) => {
    const replies = await client.chain(
      ['LOOKUP', { file: client.root, path: ['a'] }],
      ['VERIFY', { attributes: { size } }, Chain.HANDLE],
      ['SETATTR_INLINE', { attributes: { size: 2 } }, Chain.HANDLE],
      ['VERIFY', { attributes: { size: 2 } }, Chain.HANDLE],
    );
    return [...replies.map(({ status }) => status), await files.read({ file })];
  };
  t.strictSame(await cutIf(4), ['OK', 'NOT_SAME', 'CHAIN_BROKEN', 'CHAIN_BROKEN', 'hello']);
  t.strictSame(await cutIf(5), ['OK', 'OK', 'OK', 'OK', 'he']);
});

testStores('ACCESS answers what was asked, and has a meaning', async (t, { client, files }) => {
  const ask = async (file, asked = 0xffffffff) => {
    const { supported, access } = await client.ok('ACCESS', { file, access: asked });
    return [supported, access];
  };
  const { READ, LOOKUP, MODIFY, EXTEND, DELETE, EXECUTE } = Right;
  const file = await files.write('a');
  const ofFiles = READ | MODIFY | EXTEND | EXECUTE;
  const ofDirectories = READ | LOOKUP | MODIFY | EXTEND | DELETE;
  t.strictSame(await ask(file), [ofFiles, ofFiles & ~EXECUTE]);
  t.strictSame(await ask(file, READ | DELETE), [READ, READ]);
  t.strictSame(await ask(file, 0), [0, 0]);
  t.strictSame(await ask(client.root), [ofDirectories, ofDirectories]);
  const attributes = await client.ok('OPENATTR', { file });
  t.strictSame(await ask(attributes.file), [ofDirectories, ofDirectories], 'extended attributes');
  await client.ok('SETATTR_INLINE', { file, attributes: { mode: 0o700 } });
  t.strictSame(await ask(file), [ofFiles, ofFiles]);
});

testStores('GET_FSATTR', async (t, { client, files }) => {
  const file = await files.write('a');
  const { bitmap } = TYPES.fsattributes;
  const { attributes } = await client.ok('GET_FSATTR', { file, wanted: 2n ** 64n - 1n });
  t.hasStrict(attributes, {
    included: 2n ** 34n - 1n - bitmap('unused'),
    supportedFileSystemAttributes: attributes.valid,
    hasLinks: 1,
    hasSymlinks: 1,
    aclSupport: 0,
    maxNameBytes: 255,
    maxAppendBytes: 1024 * 1024,
    handle: file.subarray(0, 16),
  });
  const mandatory = bitmap(
    ...['hasLinks', 'hasSymlinks', 'leaseSeconds', 'readError', 'handle', 'maxAppendBytes'],
    ...['supportedFileAttributes', 'supportedFileSystemAttributes', 'aclSupport'],
  );
  t.equal(attributes.valid & mandatory, mandatory);
  t.ok(attributes.bytesAvailable > 0 && attributes.bytesAvailable <= attributes.bytesTotal);

  const { supportedFileAttributes: supported } = attributes;
  const own = (await client.ok('GETATTR_INLINE', { file, wanted: 2n ** 25n - 1n })).attributes;
  t.equal(own.valid & ~supported, 0n, 'a file has only supported attributes');
  t.equal(supported & bitmapOf('acl'), 0n, 'the ACL is not one');
  t.equal(own.hasNamedAttributes, 1);
});
