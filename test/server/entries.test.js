// Making, removing, renaming and linking names (draft section 6.5).
import { bitmapOf, testStores, Type } from '../support/raw-peer.js';

const Remove = { UNCHECKED: 0, CHECK_OPEN: 1, NO_DIRECTORY: 1000, ONLY_DIRECTORY: 1001 };

const remove = (client, name, mode) => client.status('REMOVE', { file: client.root, name, mode });
const rename = (client, oldName, name) =>
  client.status('RENAME', { source: client.root, file: client.root, oldName, name });

testStores('CREATE makes everything but regular files', async (t, { client, files }) => {
  const create = (name, type, others) =>
    client.call('CREATE', { file: client.root, name, type, attributes: {}, ...others });
  const kinds = {
    directory: [Type.DIRECTORY, 0o755],
    fifo: [Type.FIFO, 0o644],
    link: [Type.SYMLINK, 0o777, { target: '../x' }],
    socket: [Type.SOCKET, 0o644],
  };
  for (const [name, [type, mode, others]] of Object.entries(kinds)) {
    const { change: before } = await files.describe(client.root, 'change');
    const made = await create(name, type, others);
    const { change: after } = await files.describe(client.root, 'change');
    const file = await client.lookUp(name);
    t.hasStrict(made, { status: 'OK', file, changeInfo: { before, after } }, name);
    t.strictSame(await files.describe(file, 'type', 'mode'), { type, mode });
    t.equal((await create(name, type, others)).status, 'EXIST');
  }
  for (const type of [0, Type.REGULAR, Type.ATTRIBUTE_DIRECTORY, Type.NAMED_ATTRIBUTE]) {
    t.equal((await create('x', type)).status, 'BADTYPE', `type ${type}`);
  }
  const cases = [
    ['INVAL', 10, {}],
    ['INVAL', Type.FIFO, { attributes: { size: 0 } }],
    ['INVAL', Type.DIRECTORY, { attributes: { size: 0 } }],
    ['INVAL', Type.BLOCK_DEVICE, { device: { major: 2 ** 32, minor: 0 } }],
    ['INVAL', Type.SYMLINK, { target: 'a\0b' }],
    ['NOENT', Type.SYMLINK, { target: '' }],
    ['NAMETOOLONG', Type.SYMLINK, { target: 'x'.repeat(4096) }],
    ['NOTDIR', Type.FIFO, { file: await client.lookUp('socket') }],
  ];
  for (const [index, [status, type, others]] of cases.entries()) {
    t.equal((await create('x', type, others)).status, status, `case ${index}`);
  }
  t.strictSame(await files.names(), Object.keys(kinds));
});

testStores('CREATE gives a directory its attributes', async (t, { files }) => {
  const time = { seconds: 7n, nanoseconds: 8 };
  const attributes = { mode: 0o1770, setModifyTime: { time, how: 2 } };
  const file = await files.create('d', Type.DIRECTORY, { attributes });
  const expected = { mode: 0o1770, modifyTime: time };
  t.strictSame(await files.describe(file, 'mode', 'modifyTime'), expected);
});

testStores('a FIFO or socket is never opened', async (t, { client, files }) => {
  for (const [name, type] of Object.entries({ fifo: Type.FIFO, socket: Type.SOCKET })) {
    const file = await files.create(name, type);
    t.equal(await client.status('OPEN', client.opening(name)), 'NXIO', name);
    t.equal(await client.status('READ_INLINE', { file, length: 1 }), 'NXIO');
    t.equal(await client.status('WRITE_INLINE', { file, length: 1, data: 'x' }), 'NXIO');
    t.equal(await client.status('READDIR_INLINE', { file, maxBytes: 512 }), 'NOTDIR');
    t.equal(await remove(client, name), 'OK');
  }
});

testStores('the modes of REMOVE', async (t, { client, files }) => {
  const expected = {
    UNCHECKED: ['OK', 'OK', 'OK', 'NOTEMPTY'],
    CHECK_OPEN: ['OK', 'OK', 'OK', 'NOTEMPTY'],
    NO_DIRECTORY: ['OK', 'OK', 'ISDIR', 'ISDIR'],
    ONLY_DIRECTORY: ['NOTDIR', 'NOTDIR', 'OK', 'NOTEMPTY'],
  };
  for (const [label, mode] of Object.entries(Remove)) {
    const file = await files.makeDirectory(label);
    await files.write('file', '', file);
    await files.create('link', Type.SYMLINK, { file, target: 'empty' });
    await files.makeDirectory('empty', file);
    await files.write('a', '', await files.makeDirectory('full', file));
    const names = ['file', 'link', 'empty', 'full'];
    const statuses = [];
    for (const name of names) statuses.push(await client.status('REMOVE', { file, name, mode }));
    t.strictSame(statuses, expected[label], label);
    const left = names.filter((_, index) => statuses[index] !== 'OK');
    t.strictSame(await files.names(file), left.sort());
    t.equal(await remove(client, 'missing', mode), 'NOENT');
  }
  t.equal(await remove(client, 'UNCHECKED', 2), 'INVAL');
});

testStores('CHECK_OPEN spares a file that any session has open', async (t, context) => {
  const { client, files, start } = context;
  await client.ok('LINK', { source: await files.write('a'), file: client.root, name: 'b' });
  const other = await start();
  const open = await other.open('a');
  t.equal(await remove(client, 'a', Remove.CHECK_OPEN), 'DENYDISP_CONFLICT');
  t.equal(await remove(client, 'b', Remove.CHECK_OPEN), 'DENYDISP_CONFLICT', 'by another name');
  await other.ok('CLOSE', open);
  t.equal(await remove(client, 'a', Remove.CHECK_OPEN), 'OK');
});

testStores('DELETE_DENY keeps a file from losing a name', async (t, { client, files, start }) => {
  await files.write('a', 'kept');
  await files.write('b');
  const [first, second] = [await start(), await start()];
  const open = await first.open('a', { denyDelete: 1 });
  await second.open('a', { denyDelete: 1 });
  for (const mode of Object.values(Remove)) {
    t.equal(await remove(client, 'a', mode), 'DENYDISP_CONFLICT', `mode ${mode}`);
  }
  t.equal(await rename(client, 'b', 'a'), 'DENYDISP_CONFLICT', 'to a rename over it');
  t.equal(await rename(client, 'a', 'a'), 'OK', 'a rename to itself takes nothing');
  t.equal(await rename(client, 'a', 'c'), 'OK', 'and nor does a move');
  t.equal(await remove(client, 'b'), 'OK');
  await first.ok('CLOSE', open);
  t.equal(await remove(client, 'c'), 'DENYDISP_CONFLICT', 'until the last has closed it');
  t.equal(await files.readNamed('c'), 'kept');
  await second.ok('DISCONNECT');
  t.equal(await remove(client, 'c'), 'OK');
});

testStores('a removed file lasts until its last close', async (t, { client, files, start }) => {
  const takers = { REMOVE: () => remove(client, 'a'), RENAME: () => rename(client, 'b', 'a') };
  const other = await start();
  await files.write('b');
  for (const [label, take] of Object.entries(takers)) {
    const file = await files.write('a', 'old');
    const [ours, theirs] = [await client.open('a'), await other.open('a')];
    t.equal(await take(), 'OK', label);
    await other.ok('WRITE_INLINE', { ...theirs, position: 3, length: 2, data: 'er', stability: 2 });
    await other.ok('CLOSE', theirs);
    t.equal(await files.read(ours), 'older');
    t.strictSame(await files.describe(file, 'links', 'size'), { links: 0, size: 5 });
    t.equal(await client.status('LINK', { source: file, file: client.root, name: 'c' }), 'NOENT');
    await client.ok('CLOSE', ours);
    t.equal(await client.status('GETATTR_INLINE', { file, wanted: bitmapOf('size') }), 'STALE');
  }
  t.strictSame(await files.names(), ['a']);
});

testStores('RENAME keeps handles good', async (t, { client, files }) => {
  const [source, target] = [await files.makeDirectory('from'), await files.makeDirectory('to')];
  const moved = await files.makeDirectory('d', source);
  const file = await files.write('a', 'hello', moved);
  const changes = async () => [
    (await files.describe(source, 'change')).change,
    (await files.describe(target, 'change')).change,
  ];
  const before = await changes();
  const reply = await client.ok('RENAME', { source, oldName: 'd', file: target, name: 'e' });
  t.strictSame([reply.source.before, reply.target.before], before);
  t.strictSame([reply.source.after, reply.target.after], await changes());
  t.equal(await files.read({ file }), 'hello');
  t.strictSame((await client.ok('LOOKUPP', { file: moved })).file, target);
  const intoItself = { source: client.root, oldName: 'to', file: moved, name: 'x' };
  t.equal(await client.status('RENAME', intoItself), 'INVAL');
});

testStores('RENAME and LINK fail as on Linux', async (t, { client, files }) => {
  const file = await files.write('file');
  const directory = await files.makeDirectory('empty');
  await files.write('a', '', await files.makeDirectory('full'));
  t.equal(await rename(client, 'file', 'empty'), 'ISDIR');
  t.equal(await rename(client, 'empty', 'file'), 'NOTDIR');
  t.match(await rename(client, 'empty', 'full'), /^(NOTEMPTY|EXIST)$/, 'XFS gives the second');
  t.equal(await rename(client, 'missing', 'x'), 'NOENT');
  const link = (source, name) => client.status('LINK', { source, file: client.root, name });
  t.equal(await link(file, 'empty'), 'EXIST');
  t.equal(await link(directory, 'x'), 'PERM');
  t.equal(await link(file, 'twin'), 'OK');
  t.equal(await rename(client, 'file', 'twin'), 'OK', 'two names of one file');
  t.strictSame(await files.names(), ['empty', 'file', 'full', 'twin']);
  t.strictSame(await files.describe(file, 'links'), { links: 2 });
});
