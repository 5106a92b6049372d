// Extended attributes, as the files of the directory that OPENATTR gives (draft section 6.5.26).
import { constants } from 'node:os';

import { Access, testStores, Type } from '../support/raw-peer.js';

const statusOf = (code) => 2000 + constants.errno[code];

function testAttributes(name, body) {
  testStores(name, async (t, context) => {
    const owner = await context.files.write('a', 'data');
    const { file } = await context.client.ok('OPENATTR', { file: owner });
    await body(t, { ...context, owner, file });
  });
}

testAttributes('attributes are files', async (t, { client, files, owner, file }) => {
  t.strictSame(await files.describe(file, 'type'), { type: Type.ATTRIBUTE_DIRECTORY });
  t.strictSame((await client.ok('LOOKUPP', { file })).file, owner);
  const value = await files.write('user.a/b', 'value', file);
  await files.write('user.empty', '', file);
  t.strictSame(await files.names(file), ['user.a/b', 'user.empty']);
  t.strictSame((await client.ok('LOOKUP', { file, path: ['user.a/b'] })).file, value);
  const expected = { type: Type.NAMED_ATTRIBUTE, size: 5 };
  t.strictSame(await files.describe(value, 'type', 'size'), expected);
  t.equal(await files.readNamed('user.a/b', file), 'value');
  t.equal(await client.status('LOOKUPP', { file: value }), 'NOTDIR');

  await client.ok('REMOVE', { file, name: 'user.a/b' });
  t.strictSame(await files.names(file), ['user.empty']);
  t.equal(await client.status('LOOKUP', { file, path: ['user.a/b'] }), statusOf('ENODATA'));
  t.equal(await files.read({ file: owner }), 'data');
});

testAttributes('a value changes whole, at its close', async (t, { client, files, file, start }) => {
  await files.write('user.a', 'old', file);
  const change = async (writer) => {
    const open = await writer.open('user.a', { file });
    await writer.ok('WRITE_INLINE', { ...open, position: 3, length: 2, data: 'er' });
    return open;
  };
  const leaver = await start();
  await change(leaver);
  await leaver.ok('DISCONNECT');
  const open = await change(client);
  t.equal(await files.readNamed('user.a', file), 'old');
  await client.ok('CLOSE', open);
  t.equal(await files.readNamed('user.a', file), 'older');

  const huge = await client.open('user.a', { file });
  await client.ok('WRITE_INLINE', { ...huge, position: 65536, length: 1, data: 'x' });
  t.equal(await client.status('CLOSE', huge), statusOf('E2BIG'));
  t.equal(await files.readNamed('user.a', file), 'older');
});

testAttributes('what attributes cannot do', async (t, { client, files, owner, file }) => {
  const value = await files.write('user.a', 'value', file);
  const creating = (name, others) =>
    client.opening(name, { file, create: 1, attributes: {}, ...others });
  const cases = [
    ['NOTSUPP', 'OPENATTR', { file }],
    ['NOTSUPP', 'OPENATTR', { file: value }],
    ['NOTSUPP', 'CREATE', { file, name: 'user.b', type: Type.DIRECTORY, attributes: {} }],
    ['NOTSUPP', 'RENAME', { source: file, file, oldName: 'user.a', name: 'user.b' }],
    ['XDEV', 'LINK', { source: owner, file, name: 'user.b' }],
    ['XDEV', 'LINK', { source: value, file: client.root, name: 'b' }],
    ['NOTDIR', 'READDIR_INLINE', { file: value, maxBytes: 512 }],
    ['EXIST', 'OPEN', creating('user.a', { createMode: 1 })],
    ['NOTSUPP', 'OPEN', creating('user.b', { createMode: 2 })],
    ['INVAL', 'OPEN', creating('user.\0')],
    [statusOf('ERANGE'), 'OPEN', creating('user.'.padEnd(256, 'x'))],
  ];
  for (const [status, name, input] of cases)
    t.equal(await client.status(name, input), status, name);
  t.strictSame(await files.names(file), ['user.a']);
});

testAttributes('attributes go with their file', async (t, { client, owner, file }) => {
  await client.ok('REMOVE', { file: client.root, name: 'a' });
  t.equal(await client.status('READDIR_INLINE', { file, maxBytes: 512 }), 'STALE');
  t.equal(await client.status('OPENATTR', { file: owner }), 'STALE');
});

testAttributes(
  'a write that could not be confirmed changes nothing',
  async (t, { client, files, file }) => {
    const value = await files.write('user.a', 'value', file);
    t.equal(await client.status('WRITE_INLINE', { file: value, length: 1, data: 'x' }), 'NOTSUPP');
    const open = await client.open('user.a', { file, access: Access.WRITE });
    t.equal(
      await client.status('APPEND_INLINE', { ...open, stability: 1, length: 1, data: 'x' }),
      'NOTSUPP',
    );
    await client.ok('CLOSE', open);
    t.equal(await files.readNamed('user.a', file), 'value');
  },
);
