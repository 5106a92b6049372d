// Fence lists (draft sections 4.4.4 and 6.4).
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';

import { locking, testCluster, writing } from '../support/raw-cluster.js';
import { bitmapOf, Chain, Type } from '../support/raw-peer.js';

const [FILE, FILE_SYSTEM] = [1, 2];
const [ALLOW, DENY] = [1, 2];
const [OVERWRITE, APPEND, REMOVE] = [1, 2, 3];

function setting(file, ids, others) {
  return { file, object: FILE, access: ALLOW, update: OVERWRITE, ids, ...others };
}

/** The handle that stands for a file's export in GET_FENCING_LIST. */
const fileSystemOf = (file) => file.subarray(0, 16);

/** The ids, sorted; or the status. */
async function listOf(client, file) {
  const { status, ids } = await client.call('GET_FENCING_LIST', { file });
  return status === 'OK' ? ids.sort() : status;
}

const readStatus = (client, file) => client.status('READ_INLINE', { file, length: 1 });

testCluster('what each access and update does to a list', async (t, cluster) => {
  const boss = await cluster.join('boss');
  const file = await boss.lookUp('a');
  const after = async (before, name, input) => {
    await boss.ok('SET_FENCING_LIST', setting(file, before));
    await boss.ok(name, input);
    return listOf(boss, file);
  };
  const cases = [
    // Access, update, and the list that [b, c] then makes of [a, b] and of no list.
    [ALLOW, OVERWRITE, ['b', 'c'], ['b', 'c']],
    [ALLOW, APPEND, ['a', 'b', 'c'], ['b', 'c']],
    [ALLOW, REMOVE, ['a'], []],
    [DENY, OVERWRITE, ['a'], []],
    [DENY, APPEND, ['a'], []],
    [DENY, REMOVE, ['a'], []],
  ];
  t.equal(await listOf(boss, file), 'NOT_FOUND');
  for (const [access, update, changed, made] of cases) {
    const input = setting(file, ['b', 'c'], { access, update });
    const what = `access ${access}, update ${update}`;
    t.strictSame(await after(['a', 'b'], 'SET_FENCING_LIST', input), changed, what);
    t.strictSame(await after([], 'SET_FENCING_LIST', input), made, `${what}, with no list`);
  }
  t.equal(await readStatus(boss, file), 'FENCED', 'an empty list admits nobody');
  t.equal(await after(['a'], 'SET_FENCING_LIST', setting(file, [])), 'NOT_FOUND');
  t.equal(await readStatus(boss, file), 'OK', 'no list admits all');

  const change = { file, object: FILE, allow: ['c', 'd'], deny: ['a', 'd'] };
  t.strictSame(await after(['a', 'b'], 'CHANGE_FENCING_LIST', change), ['b', 'c'], 'deny wins');
});

testCluster('a client that is fenced off a file can only let go of it', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  await ann.ok('LOCK', locking(open));
  await ann.open('b', { create: 1, attributes: {} });
  const [boss, own] = await cluster.opener('boss');
  const [{ file }, { root }] = [open, ann];
  await boss.ok('SET_FENCING_LIST', setting(file, ['boss']));

  const buffers = [ann.link.register(Buffer.from('x'))];
  const refused = [
    ['READ_INLINE', { ...open, length: 1 }],
    ['READ_DIRECT', { ...open, length: 1, buffers }],
    ['WRITE_INLINE', writing(open, 'x')],
    ['WRITE_INLINE', writing({ file }, 'x')],
    ['WRITE_DIRECT', { ...open, length: 1, buffers }],
    ['APPEND_INLINE', writing(open, 'x')],
    ['SETATTR_INLINE', { ...open, attributes: { size: 0 } }],
    ['SETATTR_INLINE', { file, attributes: { mode: 0o600 } }],
    ['GETATTR_INLINE', { file, wanted: bitmapOf('size') }],
    ['OPENATTR', { file }],
    ['OPEN', ann.opening('a', { owner: 'another' })],
    ['OPEN', ann.opening('a', { create: 1, attributes: { size: 0 } })],
    ['LOCK', locking(open, { position: 20 })],
    ['LOCKT', locking(open)],
    ['REMOVE', { file: root, name: 'a' }],
    ['RENAME', { source: root, oldName: 'a', file: root, name: 'c' }],
    ['RENAME', { source: root, oldName: 'b', file: root, name: 'a' }],
    ['LINK', { source: file, file: root, name: 'c' }],
  ];
  for (const [name, input] of refused) t.equal(await ann.status(name, input), 'FENCED', name);
  for (const operation of [1, 2]) {
    const requests = [{ ...open, id: 1, operation, ranges: [{ length: 1 }], buffers }];
    const { completions } = await ann.ok('BATCH_SUBMIT', { requests, synchronous: 1 });
    t.match(completions, [{ status: 1005, length: 0 }], `batch operation ${operation}`);
  }
  t.equal(readFileSync(`${cluster.root}/a`, 'latin1'), '0123456789');
  t.strictSame(readdirSync(cluster.root), ['a', 'b']);

  t.equal(await readStatus(ann, await ann.lookUp('b')), 'OK', 'other files are as before');
  t.equal(await boss.status('LOCK', locking(own)), 'DENIED', 'its lock is left alone');
  t.equal(await ann.status('LOCKU', locking(open)), 'OK');
  t.equal(await ann.status('OPEN_DOWNGRADE', { ...open, access: 1 }), 'OK');
  t.equal(await ann.status('CLOSE', open), 'OK');
  t.strictSame(await listOf(ann, file), ['boss'], 'it can read the list');
  await ann.ok('SET_FENCING_LIST', setting(file, ['ann'], { update: APPEND }));
  t.equal(await readStatus(ann, file), 'OK', 'and change it');
});

testCluster("a client must be on the file's list and the export's", async (t, cluster) => {
  const boss = await cluster.join('boss');
  const file = await boss.lookUp('a');
  await boss.ok('SET_FENCING_LIST', setting(file, ['both', 'file']));
  await boss.ok('SET_FENCING_LIST', setting(file, ['both', 'export'], { object: FILE_SYSTEM }));
  const verdicts = { both: 'OK', file: 'FENCED', export: 'FENCED' };
  const check = async () => {
    for (const [fenceId, status] of Object.entries(verdicts)) {
      const client = await cluster.join(`client on ${fenceId}`, { fenceId });
      t.equal(await readStatus(client, file), status, fenceId);
      t.strictSame(await client.lookUp('a'), file, 'anybody can find a file, to change its list');
      const inRoot = await client.status('READDIR_INLINE', { file: client.root, maxBytes: 4096 });
      t.equal(inRoot, fenceId === 'file' ? 'FENCED' : 'OK', `${fenceId}, elsewhere in the export`);
      t.strictSame(await listOf(client, fileSystemOf(file)), ['both', 'export']);
      t.strictSame(await listOf(client, file), ['both', 'file']);
      t.equal(await listOf(client, client.root), 'NOT_FOUND', 'the root has a list of its own');
    }
  };
  await check();
  t.equal(await readStatus(await cluster.join('both'), file), 'OK', 'the name is the default id');
  await cluster.restart();
  await check();
});

testCluster("a directory's list covers its own entries", async (t, cluster) => {
  mkdirSync(`${cluster.root}/d/below`, { recursive: true });
  writeFileSync(`${cluster.root}/d/f`, 'f');
  const ann = await cluster.join('ann');
  const { root } = ann;
  const [file, below] = [await ann.lookUp('d'), await ann.lookUp('d', 'below')];
  const inside = await ann.lookUp('d', 'f');
  await ann.ok('SET_FENCING_LIST', setting(file, ['boss']));
  const making = { name: 'new', type: Type.DIRECTORY, attributes: {} };
  const refused = [
    ['CREATE', { file, ...making }],
    ['OPEN', ann.opening('', { path: ['d', 'new'], create: 1, attributes: {} })],
    ['REMOVE', { file, name: 'f' }],
    ['RENAME', { source: file, oldName: 'f', file: root, name: 'new' }],
    ['RENAME', { source: root, oldName: 'a', file, name: 'new' }],
    ['READDIR_INLINE', { file, maxBytes: 4096 }],
  ];
  for (const [name, input] of refused) t.equal(await ann.status(name, input), 'FENCED', name);
  t.equal(await readStatus(ann, inside), 'OK');
  t.equal(await ann.status('CREATE', { file: below, ...making }), 'OK');
});

testCluster('a write whose data does not come is cut off before the reply', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  const boss = await cluster.join('boss');
  ann.link.holdReads();
  const buffers = [ann.link.register(Buffer.from('late'))];
  const write = ann.status('WRITE_DIRECT', { ...open, length: 4, buffers });
  await ann.ok('NULL');
  await boss.ok('SET_FENCING_LIST', setting(open.file, ['boss']));
  t.equal(await write, 'CLOSED');
  t.equal(readFileSync(`${cluster.root}/a`, 'latin1'), '0123456789');
});

testCluster('bad arguments', async (t, cluster) => {
  const boss = await cluster.join('boss');
  const file = await boss.lookUp('a');
  await boss.ok('SET_FENCING_LIST', setting(file, ['boss']));
  const forged = Buffer.from(file).fill(0x55, 40);
  const attributes = (await boss.ok('OPENATTR', { file })).file;
  const cases = [
    ...[0, 3].flatMap((value) => [{ object: value }, { access: value }]),
    { update: 0 },
    { update: 4 },
    { ids: [''] },
    { ids: ['i'.repeat(1025)] },
    { ids: 4096 },
    { file: attributes },
  ];
  for (const others of cases) {
    const status = await boss.status('SET_FENCING_LIST', setting(file, ['x'], others));
    t.equal(status, 'INVAL', `a bad ${Object.keys(others)}`);
  }
  t.equal(await boss.status('CHANGE_FENCING_LIST', { file, allow: [], deny: [] }), 'INVAL');
  t.equal(await boss.status('SET_FENCING_LIST', setting(forged, ['x'])), 'BADHANDLE');
  t.equal(await listOf(boss, forged), 'BADHANDLE');
  const unknown = Buffer.alloc(16, 0x55);
  t.equal(await listOf(boss, unknown), 'BADHANDLE', 'an unknown file system');
  const fencingNothing = setting(unknown, ['x'], { object: FILE_SYSTEM });
  t.equal(await boss.status('SET_FENCING_LIST', fencingNothing), 'BADHANDLE');
  const [, chained] = await boss.chain(['NULL'], ['GET_FENCING_LIST', {}, Chain.HANDLE]);
  t.equal(chained.status, 'CHAIN_FORM');
  t.strictSame(await listOf(boss, file), ['boss']);
});

testCluster('the longest list fits in a response', async (t, cluster) => {
  const boss = await cluster.join('boss');
  const file = await boss.lookUp('a');
  const add = (ids) => boss.status('SET_FENCING_LIST', setting(file, ids, { update: APPEND }));
  const ids = Array.from({ length: 679 }, (_, index) => String(1000 + index));
  t.equal(await add(ids.slice(0, 400)), 'OK');
  t.equal(await add(ids.slice(400, -1)), 'OK');
  t.equal(await add(ids.slice(-1)), 2007, 'E2BIG');
  t.strictSame(await listOf(boss, file), ids.slice(0, -1));
  t.equal(await listOf(await cluster.join('small', { maxResponseBytes: 512 }), file), 'TOOSMALL');
});
