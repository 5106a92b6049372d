// Lock calls that are refused, given up or overtaken must leave the file's other locks as they were.
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { KnownClient } from '../../dist/server/clients/known-client.js';
import { Locks } from '../../dist/server/locks/locks.js';
import { Namespace } from '../../dist/storage/namespace.js';
import { until } from '../support/fixtures.js';
import { locksOf, outcomeOf, range, SETTINGS, SHORT_LEASE, testEach, watch } from './setting.js';

const READ = { type: 'read' };

/** Gives a signal, and what aborts it. */
function impatience() {
  const controller = new AbortController();
  return [controller.signal, () => controller.abort()];
}

await testEach(t, [{}], {
  async 'a refused downgrade leaves a write lock, also through a restart'(t, cluster) {
    const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
    const lock = await ann.file.lock(range(0, 10));
    await bob.file.lock(range(10, 20));
    await t.rejects(ann.file.lock(range(0, 20, READ)), { code: 'EAGAIN' });
    await cluster.restart();
    await t.rejects(bob.file.lock(range(0, 10, READ)), { code: 'EAGAIN' });
    await cluster.graceEnded();
    t.same(await locksOf(bob.client), ['ann write 0-10 held', 'bob write 10-20 held']);
    t.notOk(lock.signal.aborted);
  },

  async 'a downgrade that a restart interrupts, and that is then refused, loses the lock'(
    t,
    cluster,
  ) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    const lock = await ann.file.lock(range(0, 10));
    await bob.file.lock(range(10, 20));
    ann.proxy.links[0].mute('client');
    const downgrade = watch(ann.file.lock(range(0, 20, READ)));
    await until(() => ann.proxy.links[0].dropped > 0);
    await cluster.restart();
    t.equal(await downgrade.settled, 'EAGAIN');
    t.equal(lock.signal.reason?.code, 'ELOCKLOST');
    t.same(await locksOf(bob.client), ['bob write 10-20 held']);
  },

  async 'a call that is given up before its turn leaves an earlier one its bytes'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    const [signal, abort] = impatience();
    const calls = [file.lock(range(0, 10)), file.lock(range(5, 20, { signal }))].map(outcomeOf);
    abort();
    t.same(await Promise.all(calls), ['ok', 'ABORT_ERR']);
    await file.lock(range(30, 40));
    t.same(await locksOf(client), ['ann write 0-10 held', 'ann write 30-40 held']);
  },

  async 'a call that has been sent in the place of an earlier one is not given up'(t, cluster) {
    const { client, file, proxy } = await cluster.remoteMember('ann');
    const [signal, abort] = impatience();
    const first = file.lock(range(0, 10));
    const second = watch(file.lock(range(5, 20, { signal })));
    await first;
    proxy.links[0].setHolding(true);
    await new Promise(setImmediate);
    abort();
    proxy.links[0].setHolding(false);
    t.equal(await second.settled, 'ok');
    t.same(await locksOf(client), ['ann write 0-20 held']);
  },

  async 'an autorecovery lock can be asked for again as soon as it is given up'(t, cluster) {
    const { client, file, proxy } = await cluster.remoteMember('ann');
    const [signal, abort] = impatience();
    proxy.links[0].setHolding(true);
    const first = watch(file.lock({ autorecover: true, signal }));
    await new Promise(setImmediate);
    abort();
    t.equal(await first.settled, 'ABORT_ERR');
    const second = file.lock({ autorecover: true });
    proxy.links[0].setHolding(false);
    await (await second).release();
    t.same(await locksOf(client), []);
  },

  async 'a lock that is released while its reclaim is refused leaves the file usable'(t, cluster) {
    const ann = await cluster.remoteMember('ann');
    const lock = await ann.file.lock();
    await ann.unplug();
    await cluster.restart(SHORT_LEASE);
    await cluster.graceEnded();
    const { reclaim } = Locks.prototype;
    let released;
    t.capture(Locks.prototype, 'reclaim', async function (...parameters) {
      released = lock.release();
      await new Promise(setImmediate);
      return reclaim.apply(this, parameters);
    });
    await ann.plugIn();
    t.equal(await outcomeOf(released), 'ok');
    t.equal(await outcomeOf(ann.file.write('ann', 0)), 'ok');
    await t.resolves(ann.file.lock());
  },

  async 'thousands of ranges outlast a restart'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    const asked = Array.from({ length: 10_000 }, (_, at) => file.lock(range(2 * at, 2 * at + 1)));
    const locks = await Promise.all(asked);
    await cluster.restart();
    t.equal((await client.listLocks()).length, locks.length);
    t.notOk(locks.some(({ signal }) => signal.aborted));
  },
});

await testEach(t, SETTINGS, {
  async 'a file that gets a name as it loses one keeps its fence list'(t, cluster) {
    const client = await cluster.join('ann');
    await client.writeFile('old', '');
    await client.fence('old', { allow: ['ann'] });
    // The removal looks at the file before the link is made, and acts after.
    const { link, remove } = Namespace.prototype;
    let unlinked;
    t.capture(Namespace.prototype, 'link', async function (...parameters) {
      unlinked = client.unlink('old');
      await sleep(50);
      return link.apply(this, parameters);
    });
    t.capture(Namespace.prototype, 'remove', async function (...parameters) {
      await linked;
      return remove.apply(this, parameters);
    });
    const linked = client.link('old', 'new');
    await linked;
    await unlinked;
    t.same([await client.readdir('/'), await client.getFence('new')], [['new'], ['ann']]);
  },

  async 'a holder that is fenced off cannot declare its work done'(t, cluster) {
    const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
    await ann.file.write('whole', 0);
    const other = await ann.client.open('data', 'r+');
    const undone = await ann.file.lock(range(0, 10, { autorecover: true }));
    const broken = await other.lock(range(10, 20, { persistent: true }));
    await ann.file.write('half', 0);
    await ann.file.sync();
    await bob.client.fence('data', { allow: ['bob'] });
    for (const lock of [undone, broken]) await t.rejects(lock.release(), { code: 'EFENCED' });
    t.equal(await bob.client.readFile('data', 'utf8'), 'whole');
    t.same(await locksOf(bob.client), ['ann write 10-20 broken']);
  },
});

await testEach(t, [SHORT_LEASE], {
  async 'a refused connection does not pass for a server that is down'(t, cluster) {
    const ann = await cluster.remoteMember('ann', { timeoutMs: Infinity });
    const lock = await ann.file.lock();
    ann.proxy.stopListening();
    await ann.unplug();
    await until(() => lock.signal.aborted);
    t.equal(lock.signal.reason.code, 'ELOCKLOST');
  },
});

await testEach(t, [{ leaseMs: 1000 }], {
  async 'closing does not release in order what the client has given up for lost'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await ann.file.write('whole', 0);
    const other = await ann.client.open('data', 'r+');
    const undone = await ann.file.lock(range(0, 10, { autorecover: true }));
    await other.lock(range(10, 20, { persistent: true }));
    await ann.file.write('half', 0);
    await ann.file.sync();
    // The client gives up a little before the server does. This keeps the two of them there.
    t.capture(KnownClient.prototype, 'tick');
    await ann.unplug();
    await until(() => undone.signal.aborted);
    await undone.rollback();
    await Promise.all([ann.file.close(), other.close()]);
    await ann.plugIn();
    await until(() => cluster.server.stats().openFiles === 1);
    t.equal(await bob.client.readFile('data', 'utf8'), 'whole');
    t.same(await locksOf(bob.client), ['ann write 10-20 broken']);
  },
});
