// Parents, named exports and read-only exports.
import * as fs from 'node:fs';

import { temporaryDirectory } from '../support/fixtures.js';
import {
  Access,
  Files,
  startLoopbackServer,
  testServer,
  testStores,
  Type,
  TYPES,
} from '../support/raw-peer.js';

const NAMED = { serving: (newExport) => ({ exports: { one: newExport(), two: newExport() } }) };
const READ_ONLY = { serving: (newExport) => ({ ...newExport(), readOnly: true }) };
const ROFS = 30;

testStores('LOOKUPP stops at the root', async (t, { client, files }) => {
  const outer = await files.makeDirectory('d');
  const inner = await files.makeDirectory('e', outer);
  const up = (file) => client.call('LOOKUPP', { file });
  t.strictSame((await up(inner)).file, outer);
  t.strictSame((await up(outer)).file, client.root);
  t.equal((await up(client.root)).status, 'NOENT');
  t.equal((await up(await files.write('a'))).status, 'NOTDIR');
  t.equal((await up(await files.create('link', Type.SYMLINK, { target: 'd' }))).status, 'NOTDIR');
  await client.ok('REMOVE', { file: outer, name: 'e' });
  t.equal((await up(inner)).status, 'STALE');
});

testStores(
  'named exports are the entries of the root',
  async (t, { client, files }) => {
    const [one, two] = [await client.lookUp('one'), await client.lookUp('two')];
    t.strictSame(await files.names(), ['one', 'two']);
    const inner = await files.makeDirectory('d', one);
    const up = (file) => client.call('LOOKUPP', { file });
    t.strictSame((await up(inner)).file, one);
    t.strictSame((await up(one)).file, client.root);
    t.equal((await up(client.root)).status, 'NOENT');
    const missing = await client.call('LOOKUP', { file: client.root, path: ['one', 'd', 'x'] });
    t.hasStrict(missing, { status: 'NOENT', file: inner, namesFound: 2 });

    const wanted = TYPES.fsattributes.bitmap('handle');
    const systems = new Set();
    for (const file of [client.root, one, two, inner]) {
      systems.add(
        (await client.ok('GET_FSATTR', { file, wanted })).attributes.handle.toString('hex'),
      );
    }
    t.equal(systems.size, 3, 'each is a file system, and so is the root');

    const source = await files.write('a', '', one);
    t.equal(await client.status('LINK', { source, file: two, name: 'a' }), 'XDEV');
    t.equal(
      await client.status('RENAME', { source: one, oldName: 'a', file: two, name: 'a' }),
      'XDEV',
    );
    t.strictSame(await files.names(two), []);
  },
  NAMED,
);

/** The outcome of each request that would change `directory`, or its entry `name`, or `file`. */
async function attemptChanges(client, directory, name, file) {
  const entry = { file: directory, source: directory, name: 'new', oldName: name };
  const buffer = client.link.register(TYPES.attributes.encode({ mode: 0o777 }, client.little));
  const data = { file, length: 1, data: 'x', stability: 2, buffer, buffers: [buffer] };
  const opening = (others) =>
    client.opening('new', { file: directory, access: Access.READ, ...others });
  const attempts = {
    'CREATE of a directory': { ...entry, type: Type.DIRECTORY, attributes: {} },
    'CREATE of a link': { ...entry, type: Type.SYMLINK, target: 'x', attributes: {} },
    REMOVE: { ...entry, name },
    RENAME: entry,
    LINK: { ...entry, source: file },
    'OPEN to write': opening({ path: [name], access: Access.WRITE }),
    'OPEN to truncate': opening({ path: [name], create: 1, attributes: { size: 0 } }),
    'OPEN to create': opening({ create: 1, attributes: {} }),
    'OPEN to create exclusively': opening({ create: 1, createMode: 2 }),
    'OPEN of an unlinked file': opening({ claim: 4 }),
    'SETATTR_INLINE of the mode': { file, attributes: { mode: 0o777 } },
    'SETATTR_INLINE of the size': { file, attributes: { size: 0 } },
    SETATTR_DIRECT: data,
    WRITE_INLINE: data,
    WRITE_DIRECT: data,
    APPEND_INLINE: data,
    APPEND_DIRECT: data,
  };
  const others = {};
  for (const [label, input] of Object.entries(attempts)) {
    const status = await client.status(label.split(' ')[0], input);
    if (status !== 'ROFS') others[label] = status;
  }
  const write = { file, operation: 2, ranges: [{ length: buffer.length }], buffers: [buffer] };
  const { completions } = await client.ok('BATCH_SUBMIT', { requests: [write], synchronous: 1 });
  if (completions[0].status !== ROFS) others.BATCH_SUBMIT = completions[0].status;
  return others;
}

testStores(
  'an empty read-only export refuses every change',
  async (t, { client, files }) => {
    t.strictSame(await attemptChanges(client, client.root, 'a', client.root), {});
    t.strictSame(await files.names(), []);
  },
  READ_ONLY,
);

testStores(
  'the root of named exports refuses every change',
  async (t, { client, files }) => {
    t.strictSame(await attemptChanges(client, client.root, 'a', client.root), {});
    t.equal(await client.status('REMOVE', { file: client.root, name: 'one' }), 'ROFS');
    t.strictSame(await files.names(), ['one', 'two']);
  },
  NAMED,
);

/** One directory, exported both ways. */
async function startWithTwins(t) {
  const root = temporaryDirectory(t);
  const exports = { ro: { root, readOnly: true }, rw: root };
  return { ...(await startLoopbackServer(t, { exports })), root };
}

testServer(
  'a read-only export keeps its files as they are',
  async (t, { root, start }) => {
    const client = await start();
    const files = new Files(client);
    const [directory, writable] = [await client.lookUp('ro'), await client.lookUp('rw')];
    const twin = await files.write('a', 'hello', writable);
    await files.write('user.a', 'value', (await client.ok('OPENATTR', { file: twin })).file);
    const changeTimes = () =>
      [root, `${root}/a`].map((path) => fs.statSync(path, { bigint: true }).ctimeNs);
    const before = changeTimes();

    const file = await client.lookUp('ro', 'a');
    t.strictSame(await attemptChanges(client, directory, 'a', file), {});
    t.equal(await client.status('LINK', { source: file, file: writable, name: 'b' }), 'XDEV');
    const attributes = (await client.ok('OPENATTR', { file })).file;
    t.equal(await client.status('REMOVE', { file: attributes, name: 'user.a' }), 'ROFS');
    await t.rejects(files.write('user.a', 'other', attributes), /gave ROFS/);
    t.hasStrict(await client.ok('ACCESS', { file, access: 0x0d }), { supported: 0x0d, access: 1 });

    t.equal(await files.readNamed('user.a', attributes), 'value');
    t.equal(await files.read({ file }), 'hello');
    t.strictSame(changeTimes(), before);
  },
  startWithTwins,
);
