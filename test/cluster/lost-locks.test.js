// A holder that loses its lock: it is told, and never writes under it again.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { until } from '../support/fixtures.js';
import {
  allAre,
  locksOf,
  outcomeOf,
  outcomesOf,
  range,
  SHORT_LEASE,
  STORES,
  testEach,
  watch,
  writesOf,
} from './setting.js';

function lossOf({ signal }) {
  return until(() => signal.aborted).then(() => signal.reason);
}

await testEach(
  t,
  STORES.map((store) => ({ store, ...SHORT_LEASE })),
  {
    async 'a holder that is cut off'(t, cluster) {
      const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
      const locks = [await ann.file.lock(range(0, 10)), await ann.file.lock(range(20, 30))];
      const other = await ann.client.open('other', 'w');
      await ann.unplug();
      const waiting = watch(ann.file.write('ann', 0));
      const next = await bob.file.lock({ wait: true });
      // The client gives up after 7 to 8 ticks of the lease, and the server after 8 to 9. Their
      // timers drift, so at the boundary either can be first.
      await sleep(SHORT_LEASE.leaseMs / 4);
      t.same(
        locks.map(({ signal }) => signal.reason?.code),
        ['ELOCKLOST', 'ELOCKLOST'],
        'it knows without being told',
      );
      await bob.file.write('bob', 0);
      await next.release();
      await ann.plugIn();
      t.equal(await waiting.settled, 'ELOCKLOST', 'a write that was waiting is refused');
      t.same(await locksOf(bob.client), [], 'the lock is free, and yet is not taken again');

      const calls = { ...writesOf(ann.client, ann.file), lock: () => ann.file.lock() };
      t.same(await outcomesOf(calls), allAre(calls, 'ELOCKLOST'));
      t.equal(String((await ann.file.read(Buffer.alloc(3), 0, 3, 0)).buffer), 'bob');
      await t.resolves(other.write('a file without locks'));
      await locks[0].release();
      t.equal(await outcomeOf(ann.file.write('ann', 0)), 'ELOCKLOST', 'until each is released');
      t.equal(await bob.client.readFile('data', 'utf8'), 'bob');
      await locks[1].release();
      t.same(await outcomesOf(calls), allAre(calls, 'ok'));
    },
  },
);

await testEach(t, [SHORT_LEASE], {
  async 'a write that was delayed on its way does not land'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await ann.file.lock();
    ann.proxy.setNewConnections('close');
    ann.proxy.links[0].setHolding(true);
    const late = [watch(ann.file.write('ann', 0)), watch(ann.file.append('ann'))];
    await bob.file.lock({ wait: true });
    await bob.file.write('bob', 0);
    ann.proxy.links[0].setHolding(false);
    await ann.plugIn();
    t.same(await Promise.all(late.map(({ settled }) => settled)), ['ELOCKLOST', 'ELOCKLOST']);
    t.equal(await bob.client.readFile('data', 'utf8'), 'bob');
  },

  async 'a batch write that the server was holding does not land'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await ann.file.submitWrite(Buffer.from('ann'), 0, { latencyMs: 0 }).wait();
    await ann.file.lock();
    const held = watch(ann.file.submitWrite(Buffer.from('old'), 0, { latencyMs: 60_000 }).wait());
    await null;
    await ann.client.stat('/');
    await ann.unplug();
    await bob.file.lock({ wait: true });
    await bob.file.write('bob', 0);
    await ann.plugIn();
    await outcomeOf(ann.file.sync());
    t.match(await held.settled, /ELOCKLOST|EINDOUBT/);
    t.equal(await bob.client.readFile('data', 'utf8'), 'bob');
  },

  async 'read locks and waits of a dead client go too'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await ann.file.lock({ type: 'read' });
    await ann.unplug();
    await until(() => cluster.server.stats().openFiles === 1);
    t.same(await locksOf(bob.client), []);
  },

  async 'a lost lock can be released, and its file closed, without the server'(t, cluster) {
    const ann = await cluster.remoteMember('ann');
    const second = await ann.client.open('second', 'w');
    const locks = [await ann.file.lock(), await second.lock()];
    await ann.unplug();
    t.match(await lossOf(locks[0]), { code: 'ELOCKLOST', message: /lease/ });
    await locks[0].release();
    await second.close();
    const write = watch(ann.file.write('unlocked', 0));
    await ann.plugIn();
    t.equal(await write.settled, 'ok');
    await t.resolves(ann.file.lock());
    await until(() => cluster.server.stats().openFiles === 1);
  },

  async 'a write from before the loss does not land once the lock is released'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    const lock = await ann.file.lock();
    await ann.unplug();
    const late = [ann.file.write('ann', 0), ann.file.append('ann'), ann.file.truncate(1)].map(
      watch,
    );
    await bob.file.lock({ wait: true });
    await bob.file.write('bob', 0);
    await lossOf(lock);
    const released = lock.release();
    await ann.plugIn();
    await released;
    t.same(await Promise.all(late.map(({ settled }) => settled)), Array(3).fill('ELOCKLOST'));
    t.equal(await bob.client.readFile('data', 'utf8'), 'bob');
  },

  async 'a write from before the loss does not land once the file is closed'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await ann.file.lock();
    await ann.unplug();
    const late = watch(ann.file.write('ann', 0));
    const closed = ann.file.close();
    await bob.file.lock({ wait: true });
    await bob.file.write('bob', 0);
    await ann.plugIn();
    await closed;
    t.equal(await late.settled, 'ELOCKLOST');
    t.equal(await bob.client.readFile('data', 'utf8'), 'bob');
  },

  async 'a holder that misses the grace period has lost, however often the server restarts'(
    t,
    cluster,
  ) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    const lock = await ann.file.lock();
    await ann.unplug();
    await cluster.restart();
    await (await bob.file.lock({ wait: true })).release();
    await cluster.restart();
    await ann.plugIn();
    t.match(await lossOf(lock), { code: 'ELOCKLOST' });
    t.same(await locksOf(bob.client), []);
  },
});

await testEach(t, [{}], {
  async 'a short break costs no lock'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    const lock = await ann.file.lock();
    await ann.unplug();
    await t.rejects(bob.file.lock(), { code: 'EAGAIN' });
    const calls = [ann.file.write('ann', 0), ann.file.testLock(), ann.client.listLocks()];
    await ann.plugIn();
    t.match(await Promise.all(calls), [{ bytesWritten: 3 }, null, [{ clientId: 'ann' }]]);
    t.notOk(lock.signal.aborted);
    await ann.unplug();
    const released = lock.release();
    await ann.plugIn();
    await released;
    await t.resolves(bob.file.lock());
  },

  async 'a client whose name another has taken'(t, cluster) {
    const old = await cluster.member('ann');
    const lock = await old.file.lock();
    const disconnected = once(old.client, 'disconnect');
    const young = await cluster.member('ann');
    await t.resolves(young.file.lock(), 'the new one need not wait for the lease');
    await disconnected;
    t.match(await lossOf(lock), { code: 'ELOCKLOST' });
    await t.rejects(old.client.stat('/'), { code: 'EBUSY', message: /clientId/ });
    await t.resolves(lock.release());
    await t.resolves(old.client.close());
    t.same(await locksOf(young.client), ['ann write 0- held']);
  },

  async 'an old client does not oust the new one, even after a restart'(t, cluster) {
    const old = await cluster.remoteMember('ann');
    await old.unplug();
    const young = await cluster.member('ann');
    const lock = await young.file.lock();
    await cluster.restart();
    old.proxy.setNewConnections('pass');
    await t.rejects(old.file.write('old', 0), { code: 'EBUSY' });
    await young.file.write('new', 0);
    t.notOk(lock.signal.aborted);
  },
});
