// The kinds of OPEN that make a file, and those about delegations (draft section 6.5.24).
import { Access, testStores } from '../support/raw-peer.js';

const Claim = { PREVIOUS: 1, DELEGATE_CUR: 2, DELEGATE_PREV: 3, CREATE_UNLINKED: 4 };
const EXCLUSIVE = 2;

const exclusively = (client, name, verifier) =>
  client.call('OPEN', client.opening(name, { create: 1, createMode: EXCLUSIVE, verifier }));

testStores('an exclusive create can be repeated', async (t, { client, files, start }) => {
  const verifier = Buffer.from('verifier');
  const { status, file, stateId } = await exclusively(client, 'a', verifier);
  t.equal(status, 'OK');
  t.hasStrict(await exclusively(client, 'a', verifier), { status: 'OK', file, stateId });
  await client.ok('CLOSE', { file, stateId });
  t.hasStrict(await exclusively(await start(), 'a', verifier), { status: 'OK', file }, 'later');

  const statuses = new Set();
  for (let bit = 0; bit < 64; bit++) {
    const other = Buffer.from(verifier);
    other[bit >> 3] ^= 1 << (bit & 7);
    statuses.add((await exclusively(client, 'a', other)).status);
  }
  t.strictSame([...statuses], ['EXIST'], 'every bit of the verifier counts');

  await client.ok('SETATTR_INLINE', { file, attributes: { setModifyTime: { how: 1 } } });
  t.equal((await exclusively(client, 'a', verifier)).status, 'EXIST', 'until its times are set');
  await files.write('b');
  t.equal((await exclusively(client, 'b', verifier)).status, 'EXIST');
});

testStores('a new file gets its attributes, and an old one does not', async (t, context) => {
  const { client, files } = context;
  const time = { seconds: 7n, nanoseconds: 8 };
  const attributes = { mode: 0o600, size: 3, setModifyTime: { time, how: 2 } };
  for (const access of Object.values(Access)) {
    const { file } = await client.open(`new${access}`, { access, create: 1, attributes });
    const expected = { mode: 0o600, size: 3, modifyTime: time };
    t.strictSame(await files.describe(file, 'mode', 'size', 'modifyTime'), expected, `${access}`);
  }
  const file = await files.write('old', 'hello');
  await client.open('old', { create: 1, attributes });
  t.strictSame(await files.describe(file, 'mode', 'size'), { mode: 0o644, size: 5 });
  const withType = client.opening('x', { create: 1, attributes: { type: 1 } });
  t.equal(await client.status('OPEN', withType), 'INVAL');
  t.equal(await client.status('LOOKUP', withType), 'NOENT');
});

testStores('an unlinked file has no name until LINK', async (t, { client, files }) => {
  const directory = await files.makeDirectory('d');
  const claim = Claim.CREATE_UNLINKED;
  const open = await client.open('', { claim, create: 1, attributes: { mode: 0o640 } });
  await client.ok('WRITE_INLINE', { ...open, length: 5, data: 'hello', stability: 2 });
  t.strictSame(await files.describe(open.file, 'links', 'mode'), { links: 0, mode: 0o640 });
  t.strictSame(await files.names(), ['d']);
  t.equal(
    await client.status('LINK', { source: open.file, file: client.root, name: 'd' }),
    'EXIST',
  );
  await client.ok('LINK', { source: open.file, file: directory, name: 'a' });
  await client.ok('CLOSE', open);
  t.equal(await files.read({ file: open.file }), 'hello', 'its handle stays good');
  t.strictSame(await client.lookUp('d', 'a'), open.file);

  const inFile = client.opening('', { claim, file: open.file });
  t.equal(await client.status('OPEN', inFile), 'NOTDIR');
  const withVerifier = client.opening('', { claim, create: 1, createMode: EXCLUSIVE });
  t.equal(await client.status('OPEN', withVerifier), 'INVAL');
});

testStores('an unlinked file goes with its close', async (t, { client, files }) => {
  const file = await files.makeDirectory('d');
  for (const access of Object.values(Access)) {
    const open = await client.open('', { claim: Claim.CREATE_UNLINKED, file, access });
    const written = await client.status('WRITE_INLINE', { ...open, length: 1, data: 'x' });
    t.equal(written, access === Access.READ ? 'BAD_STATEID' : 'OK', `access ${access}`);
    await client.ok('CLOSE', open);
    t.equal(await client.status('LINK', { source: open.file, file, name: 'a' }), 'STALE');
  }
  t.strictSame(await files.names(file), []);
});

testStores(
  'the handle of a closed unlinked file does not lead to its directory',
  async (t, { client }) => {
    const open = await client.open('', { claim: Claim.CREATE_UNLINKED, access: Access.WRITE });
    await client.ok('CLOSE', open);
    t.equal(await client.status('ACCESS', { file: open.file, access: 1 }), 'STALE');
  },
);

testStores(
  'no delegation is granted, or can be claimed',
  async (t, { client, files, server }) => {
    const file = await files.write('a');
    for (const access of Object.values(Access)) {
      const reply = await client.ok('OPEN', client.opening('a', { access }));
      t.hasStrict(reply, { delegation: 0, delegationBody: Buffer.alloc(40) }, `access ${access}`);
      t.equal(await client.status('DELEGRETURN', reply), 'BAD_STATEID');
      await client.ok('CLOSE', reply);
    }
    for (const claim of [Claim.DELEGATE_CUR, Claim.DELEGATE_PREV]) {
      t.equal(await client.status('OPEN', client.opening('a', { claim })), 'NOTSUPP', `${claim}`);
    }
    // With this claim, the type of a delegation takes the place of the path.
    const reclaim = client.opening('', { claim: Claim.PREVIOUS, file, path: 2 });
    const reclaimed = await client.ok('OPEN', reclaim);
    t.equal(reclaimed.delegation, 0);
    await client.ok('CLOSE', reclaimed);
    t.equal(await client.status('DELEGPURGE'), 'OK');
    t.equal(server.stats().openFiles, 0);
  },
  { terms: { backControlChannel: 1 } },
);
