// Share reservations, share keys and OPEN_DOWNGRADE (draft sections 4.4.2 and 6.5.24).
import { readdirSync, readFileSync } from 'node:fs';

import { until } from '../support/fixtures.js';
import { locking, LockType, SHORT_LEASE_MS, testCluster, writing } from '../support/raw-cluster.js';
import { Access } from '../support/raw-peer.js';

const { READ, WRITE, BOTH } = Access;
const keyed = (shareKey) => ({ shareKeyType: 3, shareKey });

/** The status of an OPEN of the file `a`, which is closed again. */
async function tryOpen(client, others) {
  const reply = await client.call('OPEN', client.opening('a', others));
  if (reply.status === 'OK') await client.ok('CLOSE', reply);
  return reply.status;
}

testCluster("an open conflicts where one's access meets the other's deny", async (t, cluster) => {
  const [ann, bob] = [await cluster.join('ann'), await cluster.join('bob')];
  const shares = [READ, WRITE, BOTH].flatMap((access) =>
    [0, READ, WRITE, BOTH].map((deny) => ({ access, deny })),
  );
  for (const first of shares) {
    const open = await ann.open('a', first);
    const statuses = [];
    for (const second of shares) statuses.push(await tryOpen(bob, second));
    const expected = shares.map(({ access, deny }) =>
      access & first.deny || deny & first.access ? 'SHARE_DENIED' : 'OK',
    );
    t.strictSame(statuses, expected, `beside access ${first.access} and deny ${first.deny}`);
    await ann.ok('CLOSE', open);
  }
});

testCluster("an owner's opens add up, and need one CLOSE", async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann', { access: READ, deny: WRITE });
  t.strictSame(
    await ann.open('a', { access: WRITE, deny: READ }),
    open,
    'it is not in its own way',
  );
  for (const access of [READ, WRITE]) {
    t.equal(await tryOpen(ann, { owner: 'another', access }), 'SHARE_DENIED');
  }
  await ann.ok('CLOSE', open);
  t.equal(await tryOpen(ann, { owner: 'another', deny: BOTH }), 'OK');
});

testCluster('a reservation also stops truncation and the zero state id', async (t, cluster) => {
  const [, { file }] = await cluster.opener('ann', { access: READ, deny: WRITE });
  const bob = await cluster.join('bob');
  const emptying = { create: 1, attributes: { size: 0 } };
  t.equal(await tryOpen(bob, emptying), 'SHARE_DENIED');
  t.equal(await tryOpen(bob, { ...emptying, access: READ }), 'SHARE_DENIED', 'also by a reader');
  t.equal(await bob.status('SETATTR_INLINE', { file, attributes: { size: 1 } }), 'SHARE_DENIED');
  for (const name of ['WRITE_INLINE', 'APPEND_INLINE']) {
    t.equal(await bob.status(name, writing({ file }, 'x')), 'SHARE_DENIED', name);
  }
  t.equal(await bob.status('READ_INLINE', { file, length: 1 }), 'OK');
  t.equal(readFileSync(`${cluster.root}/a`, 'latin1'), '0123456789');
  t.equal(cluster.server.stats().openFiles, 1, 'the refused opens are gone');
});

testCluster('OPEN_DOWNGRADE gives up a part, and never adds', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann', { deny: BOTH });
  const bob = await cluster.join('bob');
  const downgrade = (others) => ann.status('OPEN_DOWNGRADE', { ...open, ...others });
  t.equal(await downgrade({ access: BOTH, deny: WRITE }), 'OK');
  t.equal(await tryOpen(bob, { access: READ }), 'OK');
  t.equal(await tryOpen(bob, { access: WRITE }), 'SHARE_DENIED');
  t.equal(await downgrade({ access: BOTH, deny: BOTH }), 'INVAL');

  await ann.ok('LOCK', locking(open));
  t.equal(await downgrade({ access: READ }), 'LOCKED', 'a write lock needs write access');
  t.equal(await ann.status('WRITE_INLINE', writing(open, 'x')), 'OK');
  t.equal(await downgrade({ access: WRITE, deny: READ }), 'INVAL');
  t.equal(await ann.status('READ_INLINE', { ...open, length: 1 }), 'OK', 'refusals change nothing');

  await ann.ok('LOCK', locking(open, { type: LockType.READ }));
  t.equal(await downgrade({ access: READ }), 'OK');
  t.equal(await ann.status('WRITE_INLINE', writing(open, 'x')), 'BAD_STATEID');
  t.equal(await downgrade({ access: BOTH }), 'INVAL');
  t.equal(await tryOpen(bob, { deny: WRITE }), 'OK');
  await ann.open('a', { access: WRITE });
  t.equal(await ann.status('WRITE_INLINE', writing(open, 'x')), 'OK', 'another OPEN adds it again');
});

testCluster('those who open with a key must have the same', async (t, cluster) => {
  const key = 2n ** 64n - 2n;
  const [ann, hers] = await cluster.opener('ann', keyed(key));
  const [bob, his] = await cluster.opener('bob', keyed(key));
  const cat = await cluster.join('cat');
  for (const other of [key + 1n, key - 2n ** 63n, 0n]) {
    t.equal(await tryOpen(cat, keyed(other)), 'KEY_MISMATCH');
  }
  t.equal(await tryOpen(cat, { shareKey: 1n }), 'OK', 'type NONE skips the check');

  await ann.ok('CLOSE', hers);
  t.equal(await tryOpen(cat, keyed(1n)), 'KEY_MISMATCH', 'the key lasts while anybody has it');
  t.equal(await tryOpen(bob, keyed(1n)), 'KEY_MISMATCH', 'even for that one');
  const downgrade = (others) => bob.status('OPEN_DOWNGRADE', { ...his, access: BOTH, ...others });
  t.equal(await downgrade(keyed(1n)), 'KEY_MISMATCH');
  t.equal(await downgrade(keyed(key)), 'OK');
  t.equal(await tryOpen(cat, keyed(1n)), 'KEY_MISMATCH');
  t.equal(await downgrade(), 'OK');
  t.equal(await tryOpen(cat, keyed(1n)), 'OK', 'a downgrade to type NONE releases it');
});

testCluster('DELETE_DENY lasts through a downgrade and a lost connection', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann', { denyDelete: 1 });
  await ann.ok('OPEN_DOWNGRADE', { ...open, access: READ });
  await ann.link.close();
  await until(() => cluster.server.stats().sessions === 0);

  const bob = await cluster.join('bob');
  const { root } = bob;
  await bob.open('b', { create: 1, attributes: {} });
  t.equal(await bob.status('REMOVE', { file: root, name: 'a' }), 'DENYDISP_CONFLICT');
  const over = { source: root, oldName: 'b', file: root, name: 'a' };
  t.equal(await bob.status('RENAME', over), 'DENYDISP_CONFLICT');
  await (await cluster.join('ann')).ok('CLOSE', open);
  t.equal(await bob.status('RENAME', over), 'OK');
  t.strictSame(readdirSync(cluster.root), ['a']);
});

testCluster(
  "a silent client's reservation goes to the first who asks after the lease",
  async (t, cluster) => {
    const [ann] = await cluster.opener('ann', { deny: BOTH });
    const bob = await cluster.join('bob');
    await until(async () => (await tryOpen(bob)) === 'OK');
    t.equal(await ann.status('NULL'), 'CLOSED');

    const [cat] = await cluster.opener('cat', { denyDelete: 1 });
    await until(async () => (await bob.status('REMOVE', { file: bob.root, name: 'a' })) === 'OK');
    t.equal(await cat.status('NULL'), 'CLOSED');
  },
  { leaseMs: SHORT_LEASE_MS },
);

testCluster('bad arguments', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann', { deny: BOTH });
  const cases = [
    { access: 0 },
    { access: 4 },
    { deny: 4 },
    { shareKeyType: 1 },
    { shareKeyType: 4 },
  ];
  for (const others of cases) {
    const what = JSON.stringify(others);
    t.equal(await tryOpen(ann, others), 'INVAL', `OPEN with ${what}`);
    const input = { ...open, access: BOTH, ...others };
    t.equal(await ann.status('OPEN_DOWNGRADE', input), 'INVAL', `OPEN_DOWNGRADE with ${what}`);
  }
  t.equal(await tryOpen(ann, { owner: 'o'.repeat(1025) }), 'INVAL', 'a long owner');
  t.equal(await ann.status('OPEN_DOWNGRADE', { file: open.file, access: READ }), 'BAD_STATEID');
  t.equal(await ann.status('OPEN_DOWNGRADE', Buffer.alloc(88)), 'INVAL', 'cut short');
});
