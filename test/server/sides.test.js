// Side sessions and passes, and the other extensions that a mount needs.
import { createHash } from 'node:crypto';
import { readFileSync, renameSync } from 'node:fs';

import { until } from '../support/fixtures.js';
import { locking, LockType, testCluster, writing } from '../support/raw-cluster.js';
import { Access } from '../support/raw-peer.js';

async function sideOf(cluster, main) {
  const { token, proof } = await main.ok('INVITE_SIDE');
  const side = await cluster.dial('side');
  const joined = await side.ok('JOIN_SIDE', { token });
  return { side, token, proof, joined };
}

async function passFor(main, open, access) {
  return { file: open.file, stateId: (await main.ok('GRANT_PASS', { ...open, access })).pass };
}

const read = (side, name) => side.status('READ_INLINE', { ...name, length: 4 });
const write = (side, name) => side.status('WRITE_INLINE', writing(name, 'side'));

testCluster('a side session reads and writes with passes, and is counted', async (t, cluster) => {
  const [main, open] = await cluster.opener('main');
  const { side, proof, joined } = await sideOf(cluster, main);
  t.same(joined.proof, createHash('sha256').update(proof).digest().subarray(0, 16));
  t.match(joined, { messageBytes: 8192, transferBytes: 2 ** 20 });
  const [reader, writer] = [
    await passFor(main, open, Access.READ),
    await passFor(main, open, Access.WRITE),
  ];
  t.same(await passFor(main, open, Access.READ), reader, 'one for each direction');
  t.same([await read(side, reader), await write(side, writer)], ['OK', 'OK']);
  t.equal(readFileSync(`${cluster.root}/a`, 'utf8'), 'side456789');
  t.same([await write(side, reader), await read(side, writer)], ['BAD_STATEID', 'BAD_STATEID']);
  const { reads, bytesRead, writes, bytesWritten } = await main.ok('COUNT_SIDES');
  t.same([reads, bytesRead, writes, bytesWritten].map(Number), [1, 4, 1, 4]);
});

testCluster('a side session can do nothing else', async (t, cluster) => {
  const [main, open] = await cluster.opener('main');
  const [other, theirs] = await cluster.opener('other');
  const { side, token } = await sideOf(cluster, main);
  for (const name of [open, { file: open.file }, await passFor(other, theirs, Access.READ)])
    t.equal(await read(side, name), 'BAD_STATEID');
  for (const name of ['GET_ROOT_HANDLE', 'INVITE_SIDE', 'DISCONNECT', 'NULL', 'GET_TRANSPORTS'])
    t.equal(await side.status(name), 'NOT_AUTHORIZED', name);
  const late = await cluster.dial('late');
  t.equal(await late.status('JOIN_SIDE', { token }), 'NOT_AUTHORIZED', 'a token works once');
  t.equal(await main.status('JOIN_SIDE', await main.ok('INVITE_SIDE')), 'ILLEGAL_STATE');
  const readOnly = await main.open('a', { owner: 'reader', access: Access.READ });
  t.equal(await main.status('GRANT_PASS', { ...readOnly, access: Access.WRITE }), 'BAD_STATEID');
  t.equal(await main.status('GRANT_PASS', { ...open, access: Access.BOTH }), 'INVAL');
});

testCluster('what ends a pass, or stops it', async (t, cluster) => {
  const main = await cluster.join('main');
  const { side } = await sideOf(cluster, main);
  const fence = (file) => ({ file, object: 1, allow: ['another'], deny: [] });
  const cases = [
    ['BAD_STATEID', (_, { stateId }) => ['REVOKE_PASS', { pass: stateId }]],
    ['BAD_STATEID', (open) => ['CLOSE', open]],
    ['BAD_STATEID', (open) => ['OPEN_DOWNGRADE', { ...open, access: Access.READ }]],
    ['EXPIRED', (open) => ['LOCK', locking(open, { type: LockType.FORFEIT })]],
    ['FENCED', ({ file }) => ['CHANGE_FENCING_LIST', fence(file)]],
  ];
  for (const [index, [status, request]] of cases.entries()) {
    const open = await main.open('a', { owner: `owner ${index}` });
    const pass = await passFor(main, open, Access.WRITE);
    t.equal(await write(side, pass), 'OK');
    await main.ok(...request(open, pass));
    t.equal(await write(side, pass), status, request(open, pass)[0]);
  }
});

testCluster('side sessions, invitations and passes end with their session', async (t, cluster) => {
  const [main, open] = await cluster.opener('main');
  const [first, second] = [await sideOf(cluster, main), await sideOf(cluster, main)];
  const [pass, unused] = [await passFor(main, open, Access.WRITE), await main.ok('INVITE_SIDE')];
  await main.ok('END_SIDE', first);
  t.same([await write(first.side, pass), await write(second.side, pass)], ['CLOSED', 'OK']);

  const again = await cluster.join('main');
  await again.ok('DISCARD_RESPONSES', { sessionId: Buffer.alloc(8) });
  t.equal(await write(second.side, pass), 'CLOSED');
  t.equal(await (await cluster.dial('late')).status('JOIN_SIDE', unused), 'NOT_AUTHORIZED');
  t.equal(await write(again, open), 'OK', 'the open has stayed');
  t.equal(await write((await sideOf(cluster, again)).side, pass), 'BAD_STATEID');
});

testCluster(
  'side sessions count as sessions',
  async (t, cluster) => {
    const main = await cluster.join('main');
    const { token } = await sideOf(cluster, main);
    const join = async () =>
      (await cluster.dial('side')).status('JOIN_SIDE', await main.ok('INVITE_SIDE'));
    t.equal(await join(), 'SESSION_LIMIT');
    await main.ok('END_SIDE', { token });
    await until(async () => (await join()) === 'OK');
  },
  { limits: { sessionsPerUser: 2 } },
);

testCluster('a file can be opened by its handle', async (t, cluster) => {
  const [main, { file }] = await cluster.opener('main');
  renameSync(`${cluster.root}/a`, `${cluster.root}/b`);
  const byHandle = (handle) => ({
    claim: 1000,
    file: handle,
    owner: 'second',
    access: Access.READ,
  });
  t.equal(await read(main, await main.ok('OPEN', byHandle(file))), 'OK');
  t.equal(await main.status('OPEN', byHandle(main.root)), 'ISDIR');
});
