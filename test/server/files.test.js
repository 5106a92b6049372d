// Finding, describing, opening and closing files (draft section 6.5).
import * as fs from 'node:fs';

import { temporaryDirectory } from '../support/fixtures.js';
import {
  Access,
  bitmapOf,
  flipBit,
  startLoopbackServer,
  testServer,
  TYPES,
} from '../support/raw-peer.js';

const GUARDED = 1;

/** d/e/f and a are files; link leads to d. */
async function startWithTree(t, options) {
  const root = temporaryDirectory(t);
  fs.mkdirSync(`${root}/d/e`, { recursive: true });
  fs.writeFileSync(`${root}/d/e/f`, 'deep');
  fs.writeFileSync(`${root}/a`, 'hello');
  fs.symlinkSync('d', `${root}/link`);
  return startLoopbackServer(t, { root, ...options });
}
const testTree = (name, body) => testServer(name, body, startWithTree);

testTree('LOOKUP follows several names', async (t, { root, start }) => {
  const client = await start();
  const whole = await client.ok('LOOKUP', { file: client.root, path: ['d', 'e', 'f'] });
  t.equal(whole.namesFound, 3);
  const rest = await client.ok('LOOKUP', { file: await client.lookUp('d'), path: ['e', 'f'] });
  t.hasStrict(rest, { file: whole.file, namesFound: 2 });
  t.strictSame(whole.file.subarray(0, 16), client.root.subarray(0, 16), 'one file system');
  t.strictNotSame(whole.file, await client.lookUp('a'));
  fs.linkSync(`${root}/a`, `${root}/b`);
  t.strictSame(await client.lookUp('b'), await client.lookUp('a'), 'one handle for one file');
});

testTree('a failed LOOKUP or OPEN tells how far it got', async (t, { start }) => {
  const client = await start();
  const cases = [
    ['NOENT', ['missing'], 0],
    ['NOENT', ['d', 'e', 'missing', 'x'], 2],
    ['NOTDIR', ['a', 'x'], 1],
    ['SYMLINK', ['link', 'e', 'f'], 1],
    ['NAMETOOLONG', ['d', 'x'.repeat(256)], 1],
  ];
  for (const [status, path, namesFound] of cases) {
    const file = namesFound === 0 ? client.root : await client.lookUp(...path.slice(0, namesFound));
    for (const name of ['LOOKUP', 'OPEN']) {
      const reply = await client.call(name, client.opening('', { path }));
      t.hasStrict(reply, { status, file, namesFound }, `${name}: ${status}`);
    }
  }
  const atLink = { status: 'SYMLINK', file: await client.lookUp('link'), namesFound: 1 };
  t.hasStrict(await client.call('OPEN', client.opening('link')), atLink);
});

testTree('only names are accepted as names', async (t, { root, start }) => {
  const client = await start();
  const file = await client.lookUp('d');
  const paths = [
    [],
    [''],
    ['.'],
    ['..'],
    ['..', 'a'],
    ['e', '..'],
    ['e/f'],
    ['../a'],
    ['/'],
    ['e\0'],
  ];
  for (const path of paths) {
    const input = client.opening('', { file, path, create: 1, attributes: {} });
    const statuses = [await client.status('LOOKUP', input), await client.status('OPEN', input)];
    t.strictSame(statuses, ['INVAL', 'INVAL'], JSON.stringify(path));
  }
  t.strictSame(fs.readdirSync(`${root}/d`), ['e']);
  const path = Array(20).fill('x'.repeat(250));
  t.equal(await client.status('LOOKUP', { file, path }), 'NAMETOOLONG');
});

testServer('names are bytes', async (t, { root, start }) => {
  const client = await start();
  const names = ['\xff\xfe', '...', 'a\nb\\c'];
  for (const name of names) await client.open(name, { create: 1, attributes: {} });
  t.strictSame(fs.readdirSync(root, 'latin1').sort(), names.sort());
});

testServer('a link is never followed out of the export', async (t, { root, start }) => {
  const outside = temporaryDirectory(t);
  fs.symlinkSync(outside, `${root}/out`);
  fs.symlinkSync(`${outside}/new`, `${root}/dangling`);
  const client = await start();
  const create = (others) =>
    client.status('OPEN', client.opening('new', { create: 1, attributes: {}, ...others }));
  t.equal(await create({ path: ['out', 'new'] }), 'SYMLINK');
  t.equal(await create({ file: await client.lookUp('out') }), 'SYMLINK');
  t.equal(await create({ path: ['dangling'] }), 'SYMLINK');
  t.strictSame(fs.readdirSync(outside), []);
});

testTree('READLINK_INLINE', async (t, { root, start }) => {
  fs.symlinkSync('x'.repeat(1000), `${root}/long`);
  const client = await start({ maxResponseBytes: 512 });
  const read = async (name) => client.call('READLINK_INLINE', { file: await client.lookUp(name) });
  t.hasStrict(await read('link'), { status: 'OK', target: 'd' });
  t.equal((await read('a')).status, 'INVAL');
  t.equal((await read('long')).status, 'TOOSMALL');
});

testTree('GETATTR gives what stat does', async (t, { root, start }) => {
  fs.chmodSync(`${root}/a`, 0o640);
  fs.utimesSync(`${root}/a`, 1_000_000_000.5, new Date(-2000));
  const stats = fs.statSync(`${root}/a`, { bigint: true });
  const client = await start();
  const file = await client.lookUp('a');
  const { attributes } = await client.ok('GETATTR_INLINE', { file, wanted: 2n ** 64n - 1n });
  t.hasStrict(attributes, {
    included: 2n ** 25n - 1n,
    type: 1,
    mode: 0o640,
    links: 1,
    size: 5,
    fileId: stats.ino,
    spaceUsed: Number(stats.blocks) * 512,
    accessTime: { seconds: 1_000_000_000n, nanoseconds: 500_000_000 },
    modifyTime: { seconds: -2n, nanoseconds: 0 },
    handle: file,
    owner: String(stats.uid),
    group: String(stats.gid),
  });
  const mandatory = bitmapOf('type', 'change', 'size', 'fileId', 'handle');
  t.equal(attributes.valid & mandatory, mandatory);
  t.equal(attributes.valid & bitmapOf('setAccessTime', 'setModifyTime'), 0n, 'write-only');

  for (const [name, type] of Object.entries({ d: 2, link: 5 })) {
    const wanted = bitmapOf('type');
    const reply = await client.ok('GETATTR_INLINE', { file: await client.lookUp(name), wanted });
    t.strictSame(reply.attributes, { included: wanted, valid: wanted, type });
  }
});

testTree('GETATTR_DIRECT fills no more of its buffer than it needs', async (t, { start }) => {
  const client = await start();
  const input = { file: await client.lookUp('a'), wanted: bitmapOf('type', 'size') };
  const into = (bytes) =>
    client.status('GETATTR_DIRECT', { ...input, buffer: client.link.register(bytes) });
  const bytes = Buffer.alloc(64, 0xff);
  t.equal(await into(bytes.subarray(0, 31)), 'TOOSMALL');
  t.equal(await into(Buffer.alloc(0)), 'TOOSMALL');
  t.strictSame(bytes, Buffer.alloc(64, 0xff));
  t.equal(await into(bytes), 'OK');
  t.hasStrict(TYPES.attributes.decode(bytes, client.little), { type: 1, size: 5 });
  t.strictSame(bytes.subarray(32), Buffer.alloc(32, 0xff));
});

testTree('a handle that the server did not make is refused', async (t, { start }) => {
  const client = await start();
  const genuine = await client.lookUp('d');
  const forgeries = [0, 8, 16, 24, 32, 63].map((at) => flipBit(at)(Buffer.from(genuine)));
  for (const name of ['LOOKUP', 'OPEN', 'GETATTR_INLINE', 'READLINK_INLINE', 'COMMIT']) {
    const statuses = new Set();
    for (const file of [...forgeries, Buffer.alloc(64)]) {
      statuses.add(await client.status(name, client.opening('e', { file })));
    }
    t.strictSame([...statuses], ['BADHANDLE'], name);
  }
});

testTree('a handle never comes to mean another file', async (t, { root, start }) => {
  const client = await start();
  const describe = (file) => client.call('GETATTR_INLINE', { file, wanted: bitmapOf('size') });
  const replaced = await client.lookUp('d', 'e', 'f');
  const open = await client.open('a');
  fs.renameSync(`${root}/a`, `${root}/d/e/f`);
  t.equal((await describe(replaced)).status, 'STALE');
  fs.rmSync(`${root}/d/e/f`);
  t.hasStrict(await describe(open.file), { attributes: { size: 5 } }, 'an open file lives on');
  await client.ok('CLOSE', open);
  t.equal((await describe(open.file)).status, 'STALE');
});

testTree('OPEN creates, guards and truncates', async (t, { root, start }) => {
  const client = await start();
  const create = (name, attributes, createMode) =>
    client.call('OPEN', client.opening(name, { create: 1, createMode, attributes }));
  const made = await create('new', { mode: 0o666 }, GUARDED);
  t.hasStrict(made, { status: 'OK', file: await client.lookUp('new'), namesFound: 1 });
  t.equal(made.body.length, 152);
  t.equal(made.changeInfo.after, fs.statSync(root, { bigint: true }).ctimeNs);
  t.equal(fs.statSync(`${root}/new`).mode & 0o777, 0o666, "the server's umask does not apply");

  t.equal((await create('a', {}, GUARDED)).status, 'EXIST');
  t.equal((await create('a', { mode: 0o600 })).status, 'OK');
  t.equal(fs.readFileSync(`${root}/a`, 'utf8'), 'hello');
  t.equal((await create('a', { size: 0 })).status, 'OK');
  t.equal(fs.readFileSync(`${root}/a`, 'utf8'), '');
});

testTree('OPEN refuses directories and senseless arguments', async (t, { server, start }) => {
  const client = await start();
  t.equal(await client.status('OPEN', client.opening('d', { access: Access.READ })), 'ISDIR');
  const cases = [
    { access: 0 },
    { access: 4 },
    { claim: 9 },
    { create: 2 },
    { create: 1, createMode: 3 },
  ];
  for (const others of cases) {
    t.equal(
      await client.status('OPEN', client.opening('a', others)),
      'INVAL',
      JSON.stringify(others),
    );
  }
  t.equal(server.stats().openFiles, 0);
});

testTree('opens by one owner merge, and need one CLOSE', async (t, { server, start }) => {
  const client = await start();
  const reading = await client.open('a', { access: Access.READ });
  const write = () => client.status('WRITE_INLINE', { ...reading, length: 1, data: 'j' });
  const other = await client.open('a', { owner: 'other' });
  t.strictNotSame(other.stateId, reading.stateId);
  t.equal(await write(), 'BAD_STATEID');
  t.strictSame(await client.open('a', { access: Access.WRITE }), reading);
  t.equal(await write(), 'OK');
  t.equal(await client.status('CLOSE', reading), 'OK');
  t.equal(await client.status('CLOSE', reading), 'BAD_STATEID');
  t.equal(server.stats().openFiles, 1);
  t.equal(await client.status('READ_INLINE', { ...other, length: 1 }), 'OK');
});

testServer(
  'a read-only export opens for reading only',
  async (t, { root, start }) => {
    const client = await start();
    const open = (name, others) =>
      client.status('OPEN', client.opening(name, { access: Access.READ, ...others }));
    t.equal(await open('a'), 'OK');
    t.equal(await open('a', { access: Access.WRITE }), 'ROFS');
    t.equal(await open('a', { create: 1, attributes: { size: 0 } }), 'ROFS');
    t.equal(await open('new', { create: 1, attributes: {} }), 'ROFS');
    t.strictSame(fs.readdirSync(root), ['a', 'd', 'link']);
    t.equal(fs.readFileSync(`${root}/a`, 'utf8'), 'hello');
  },
  (t) => startWithTree(t, { readOnly: true }),
);
