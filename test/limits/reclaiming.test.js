// A restart costs no client its locks, however long its reclaims take, and a slow client delays few others.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';

import t from 'tap';

import { refusal } from '../../dist/protocol/status.js';
import { DirectoryStore } from '../../dist/storage/directory/directory-store.js';
import { outcomeOf, queue, startCluster, watch } from '../cluster/setting.js';
import { TRANSPORTS } from '../support/environment.js';
import { intercept } from '../support/intercept.js';
import { LockOption, locking, reopening, testCluster } from '../support/raw-cluster.js';
import { times } from './setting.js';

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function restart(cluster, client, changes) {
  const reconnected = once(client, 'reconnect');
  await cluster.restart(changes);
  await reconnected;
}

await t.test('reclaims may take longer than the lease and the timeout', async (t) => {
  const cluster = await startCluster(t, { leaseMs: 2000 });
  const ann = await cluster.remoteMember('ann', { timeoutMs: 2500 });
  const lock = await ann.file.lock();
  const files = await Promise.all(times(1200, () => ann.client.open('data')));
  const rival = await queue(await cluster.member('bob'), {});
  // Each 32 files need two round trips, so that the reclaims take at least 3.7 s.
  ann.proxy.delayReplies(50);
  await cluster.restart();
  t.equal(await outcomeOf(files.at(-1).stat()), 'ok');
  t.equal(lock.signal.aborted, false);
  t.equal(rival.outcome, 'pending');
  t.match(cluster.server.stats(), { openFiles: 1202, expiredLeases: 0 });
  await lock.release();
  t.equal(await rival.settled, 'ok');
  await cluster.kill(ann);
});

await t.test('the server may take longer than the lease to find a locked file', async (t) => {
  const cluster = await startCluster(t, { leaseMs: 2000 });
  const { client, file } = await cluster.member('ann');
  const lock = await file.lock();
  let delayMs = 3000;
  intercept(t, DirectoryStore, 'recall', async (recall) => {
    await sleep(delayMs);
    delayMs = 0;
    return recall();
  });
  await restart(cluster, client);
  t.equal(lock.signal.aborted, false);
  t.match(cluster.server.stats(), { locks: 1, expiredLeases: 0 });
});

await t.test('the syncs of a server that stops may take longer than the lease', async (t) => {
  const cluster = await startCluster(t, { transport: 'tcp', leaseMs: 2000 });
  const { client, file } = await cluster.member('ann');
  const lock = await file.lock();
  for (let at = 0; at < 300; at++) writeFileSync(`${cluster.root}/${at}`, '');
  await Promise.all(times(300, (at) => client.open(`${at}`, 'r+')));
  const synced = [];
  let disk = Promise.resolve();
  intercept(t, DirectoryStore, 'commit', async (commit, [handle]) => {
    await (disk = disk.then(() => sleep(10)));
    if (synced.push(handle) === 100) await file.write('written after its first sync');
    return commit();
  });
  await restart(cluster, client);
  t.equal(lock.signal.aborted, false);
  t.same([synced.length, synced.at(-1)], [302, synced[0]], 'the written file is synced again');
});

await t.test('locks and reservations come back first if not all files can', async (t) => {
  const cluster = await startCluster(t);
  const { client } = await cluster.member('ann');
  await Promise.all(times(300, () => client.open('data')));
  const reserved = await client.open('reserved', { flags: 'w', deny: 'write' });
  const lock = await (await client.open('locked', 'w')).lock();
  await restart(cluster, client, { limits: { opens: 10 }, logLevel: 'error' });
  t.equal(lock.signal.aborted, false);
  t.equal(await outcomeOf(reserved.write('still open')), 'ok');
});

for (const method of ['recall', 'open']) {
  await t.test(`a passing lack of descriptors in ${method}() costs no lock`, async (t) => {
    const cluster = await startCluster(t, { transport: TRANSPORTS.at(-1), leaseMs: 4000 });
    const { client, file } = await cluster.member('ann');
    const lock = await file.lock();
    let failuresLeft = 2;
    intercept(t, DirectoryStore, method, (call) =>
      failuresLeft-- > 0 ? Promise.reject(refusal('EMFILE')) : call(),
    );
    await restart(cluster, client);
    t.ok(failuresLeft < 0);
    t.equal(lock.signal.aborted, false);
    t.equal(cluster.server.stats().locks, 1);
  });
}

await t.test('a lock that is lost to a failing disk names that cause', async (t) => {
  const cluster = await startCluster(t);
  const { client, file } = await cluster.member('ann');
  const lock = await file.lock();
  intercept(t, DirectoryStore, 'recall', () => Promise.reject(refusal('EIO')));
  await restart(cluster, client);
  t.match(lock.signal.reason, { code: 'ELOCKLOST', message: /could not be found again \(i\/o/i });
});

testCluster(
  'a client that never ends its reclaims delays only its own files',
  async (t, cluster) => {
    writeFileSync(`${cluster.root}/other`, '');
    const [before, open] = await cluster.opener('ann');
    await before.ok('LOCK', locking(open));
    await cluster.restart({ leaseMs: 1000 });
    const [ann, bob] = [await cluster.join('ann'), await cluster.join('bob')];
    await ann.ok('RECALL_HANDLE', { file: open.file, path: ['a'] });
    await ann.ok('OPEN', reopening(open));
    const denying = watch(bob.open('other', { deny: 2 }));
    const reclaim = () => ann.ok('LOCK', locking(open, { options: LockOption.RECLAIM }));
    while (denying.outcome === 'pending') await Promise.all([reclaim(), sleep(50)]);
    t.equal(denying.outcome, 'ok');
    t.match(cluster.server.stats(), { awaitedClients: 1, locks: 1 });
    await ann.link.closed;
    t.equal(cluster.server.stats().expiredLeases > 0, true, 'it is given up once it stops');
  },
);
