// Getting opens and locks back after a restart, in the grace period and out of it (draft section 4.4.1).
import { mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';

import {
  locking,
  LockOption,
  LockType,
  LONG_LEASE_MS,
  reopening,
  SHORT_LEASE_MS,
  testCluster,
  writing,
} from '../support/raw-cluster.js';
import { Access, TYPES } from '../support/raw-peer.js';

const { RECLAIM, PERSIST } = LockOption;
const reclaiming = (open, others) => locking(open, { options: RECLAIM, ...others });

testCluster('only what could conflict waits for a reclaim', async (t, cluster) => {
  const [before, open] = await cluster.opener('ann');
  await before.ok('LOCK', locking(open));
  await cluster.restart();

  const [bob, his] = await cluster.opener('bob');
  const conflicting = bob.call('LOCK', locking(his));
  const denying = bob.status('OPEN', bob.opening('a', { owner: 'other', deny: Access.WRITE }));
  t.equal(await bob.status('WRITE_INLINE', writing(his, 'x')), 'OK', 'a write does not');
  const unrelated = await bob.open('b', { create: 1, attributes: {} });
  t.equal(await bob.status('LOCK', locking(unrelated)), 'OK', 'nor a lock on another file');

  const ann = await cluster.join('ann');
  t.equal(await ann.status('LOCK', reclaiming(open)), 'BAD_STATEID', 'the open comes first');
  const { file, stateId } = await ann.ok('OPEN', reopening(open));
  t.strictSame({ file, stateId }, open, 'with the same handle and state id');
  t.equal(await ann.status('LOCK', reclaiming(open)), 'OK');
  t.match(await ann.ok('RECLAIM_COMPLETE'), { leaseMs: LONG_LEASE_MS });
  t.match(await conflicting, { status: 'DENIED', clientName: 'ann' });
  t.equal(await denying, 'SHARE_DENIED');
  const wanted = TYPES.fsattributes.bitmap('leaseSeconds');
  const { attributes } = await ann.ok('GET_FSATTR', { file, wanted });
  t.equal(attributes.leaseSeconds, LONG_LEASE_MS / 1000, 'LEASE_TIME');
});

testCluster('a reclaim of more than was held loses all', async (t, cluster) => {
  const [before, open] = await cluster.opener('ann');
  await before.ok('LOCK', locking(open, { type: LockType.READ }));
  await cluster.opener('bob');
  await cluster.restart();

  const ann = await cluster.join('ann');
  await ann.ok('OPEN', reopening(open));
  t.equal(await ann.status('LOCK', reclaiming(open, { type: LockType.READ })), 'OK');
  t.equal(await ann.status('LOCK', reclaiming(open, { position: 20 })), 'EXPIRED');
  t.strictSame((await ann.ok('LIST_LOCKS', open)).locks, []);
  t.equal(await ann.status('WRITE_INLINE', writing(open, 'x')), 'EXPIRED');

  const bob = await cluster.join('bob');
  const his = await bob.ok('OPEN', reopening(open));
  t.equal(await bob.status('LOCK', reclaiming(his)), 'EXPIRED', 'a client that had no lock');
});

testCluster('a client that has gone on to other things reclaims no more', async (t, cluster) => {
  const ends = {
    RECLAIM_COMPLETE: () => ({}),
    OPEN: (client) => client.opening('a', { owner: 'other' }),
    LOCK: (_, open) => locking(open, { type: LockType.READ, position: 20 }),
  };
  const readLock = { type: LockType.READ };
  const opens = {};
  for (const name of Object.keys(ends)) {
    const [client, open] = await cluster.opener(name);
    await client.ok('LOCK', locking((opens[name] = open), readLock));
  }
  await cluster.restart();
  for (const [name, inputOf] of Object.entries(ends)) {
    const [client, open] = [await cluster.join(name), opens[name]];
    await client.ok('OPEN', reopening(open));
    await client.ok(name, inputOf(client, open));
    t.equal(await client.status('LOCK', reclaiming(open, readLock)), 'EXPIRED', `after ${name}`);
  }
});

testCluster('the grace period ends after a lease', async (t, cluster) => {
  const [before, open] = await cluster.opener('ann', { denyDelete: 1 });
  await before.ok('LOCK', locking(open));
  await before.ok('LOCK', locking(open, { options: PERSIST, position: 20 }));
  await cluster.restart({ leaseMs: SHORT_LEASE_MS });

  const [bob, his] = await cluster.opener('bob');
  t.equal(await bob.status('LOCK', locking(his)), 'OK');
  t.equal(await bob.status('LOCK', locking(his, { position: 20 })), 'LOCK_BROKEN');
  await bob.ok('DISCONNECT');
  await cluster.restart();

  const ann = await cluster.join('ann');
  const reserving = reopening(open, { denyDelete: 1 });
  t.equal(await ann.status('OPEN', reserving), 'STALE_STATEID', 'not even in the next run');
  t.equal(await ann.status('OPEN', reopening(open)), 'OK', 'a plain open can always be had');
  t.equal(await ann.status('LOCK', reclaiming(open)), 'EXPIRED', 'though the range is free');
});

testCluster('reservations and persistent locks come back', async (t, cluster) => {
  const share = { deny: Access.WRITE, denyDelete: 1, shareKeyType: 3, shareKey: 7n };
  const [before, open] = await cluster.opener('ann', share);
  await before.ok('LOCK', locking(open, { options: PERSIST }));
  await cluster.restart();

  const bob = await cluster.join('bob');
  const held = Promise.all([
    bob.status('OPEN', bob.opening('a')),
    bob.status('OPEN', bob.opening('a', { access: Access.READ, shareKeyType: 3, shareKey: 8n })),
    bob.status('REMOVE', { file: bob.root, name: 'a' }),
  ]);
  const his = await bob.open('a', { owner: 'reader', access: Access.READ });
  const ann = await cluster.join('ann');
  await ann.ok('OPEN', reopening(open, share));
  await ann.ok('LOCK', reclaiming(open, { options: RECLAIM | PERSIST }));
  await ann.ok('RECLAIM_COMPLETE');
  t.strictSame(await held, ['SHARE_DENIED', 'KEY_MISMATCH', 'DENYDISP_CONFLICT']);
  t.match(await bob.call('LOCKT', locking(his)), { status: 'DENIED', clientName: 'ann' });
  t.equal(await ann.status('LOCK', reclaiming(open)), 'OK', 'what is held can be reclaimed again');
});

testCluster('RECALL_HANDLE finds a file again, or says that it has gone', async (t, cluster) => {
  const { root } = cluster;
  mkdirSync(`${root}/d`);
  writeFileSync(`${root}/d/moves`, '');
  writeFileSync(`${root}/d/goes`, '');
  const before = await cluster.join('ann');
  const open = await before.open('a');
  const [moves, goes] = [await before.lookUp('d', 'moves'), await before.lookUp('d', 'goes')];
  const { verifier } = await before.ok('WRITE_INLINE', writing(open, 'x', { stability: 0 }));
  await cluster.restart();
  renameSync(`${root}/d/moves`, `${root}/moved`);
  writeFileSync(`${root}/d/moves`, 'another file');
  rmSync(`${root}/d/goes`);

  const ann = await cluster.join('ann');
  const recall = (file, ...path) => ann.call('RECALL_HANDLE', { file, path });
  t.equal(await ann.status('READ_INLINE', { file: moves }), 'FHEXPIRED');
  t.strictSame((await recall(open.file, 'a')).verifier, verifier, 'no write was lost');
  t.match(await recall(moves, 'd', 'moves'), { status: 'OK' });
  t.match(await ann.ok('READ_INLINE', { file: moves, length: 9 }), { length: 0 });
  t.match(await recall(goes, 'd', 'goes'), { status: 'STALE' });
  t.equal(await ann.status('OPEN', reopening({ file: goes })), 'STALE');

  const forged = Buffer.from(open.file).fill(0x55, 40);
  t.match(await recall(forged, 'a'), { status: 'BADHANDLE' });
  t.match(await recall(goes, '..', 'a'), { status: 'STALE' });
  t.equal(await ann.status('OPEN', reopening(open, { create: 1, attributes: {} })), 'INVAL');
  t.equal(await ann.status('OPEN', reopening({ file: ann.root })), 'ISDIR');
});
