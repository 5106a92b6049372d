// Waiting for a lock.
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { until } from '../support/fixtures.js';
import { locksOf, queue, range, SETTINGS, SHORT_LEASE, testEach, watch } from './setting.js';

const READ = { type: 'read' };

function members(cluster, ...ids) {
  return Promise.all(ids.map((id) => cluster.member(id)));
}

await testEach(t, SETTINGS, {
  async 'waiters are served in the order that they came'(t, cluster) {
    const [holder, ...others] = await members(cluster, 'ann', 'bob', 'cyd', 'dee', 'eve');
    const lock = await holder.file.lock();
    const [order, served] = [[], []];
    for (const member of others) {
      const { promise } = await queue(member);
      served.push(promise.then((lock) => (order.push(member.id), lock.release())));
    }
    await lock.release();
    await Promise.all(served);
    t.same(order, ['bob', 'cyd', 'dee', 'eve']);
  },

  async 'readers do not starve a writer'(t, cluster) {
    const [ann, bob, cyd, dee] = await members(cluster, 'ann', 'bob', 'cyd', 'dee');
    const reading = await ann.file.lock(range(0, 10, READ));
    const writer = await queue(bob, range(0, 10));
    await t.rejects(cyd.file.lock(READ), { code: 'EAGAIN', holder: { clientId: 'bob' } });
    await (await cyd.file.lock(range(10, 20))).release();
    const readers = [await queue(cyd, READ), await queue(dee, READ)];
    await reading.release();
    const writing = await writer.promise;
    t.same(await locksOf(ann.client), [
      'bob write 0-10 held',
      'cyd read 0- waiting',
      'dee read 0- waiting',
    ]);
    await writing.release();
    t.same(await Promise.all(readers.map(({ settled }) => settled)), ['ok', 'ok']);
  },

  async 'waiting takes no requests'(t, cluster) {
    const [ann, bob] = await members(cluster, 'ann', 'bob');
    const lock = await ann.file.lock();
    const before = bob.client.stats().requests;
    const waiting = watch(bob.file.lock({ wait: true }));
    await sleep(200);
    await lock.release();
    t.equal(await waiting.settled, 'ok');
    t.ok(bob.client.stats().requests - before <= 4, 'it asks, is called, and asks again');
  },

  async 'a counter under a lock loses no step'(t, cluster) {
    const all = await members(cluster, 'ann', 'bob', 'cyd');
    await all[0].file.write(Buffer.alloc(1), 0, 1, 0);
    const count = async ({ client }) => {
      const file = await client.open('data', 'r+');
      for (let step = 0; step < 20; step++) {
        const lock = await file.lock({ wait: true });
        const { buffer } = await file.read(Buffer.alloc(1), 0, 1, 0);
        // Not awaited: the release waits for it.
        file.submitWrite(Buffer.of(buffer[0] + 1), 0, { latencyMs: step % 2 ? 60_000 : undefined });
        await lock.release();
      }
    };
    await Promise.all([...all, ...all].map(count));
    t.same([...(await all[0].client.readFile('data'))], [120]);
  },
});

await testEach(t, [{}], {
  async 'a waiter that gives up lets the next one in'(t, cluster) {
    const [ann, bob, cyd] = await members(cluster, 'ann', 'bob', 'cyd');
    await ann.file.lock(READ);
    const controller = new AbortController();
    const writer = await queue(bob, { signal: controller.signal });
    const reader = await queue(cyd, READ);
    controller.abort('enough');
    await t.rejects(writer.promise, { name: 'AbortError', cause: 'enough' });
    t.equal(await reader.settled, 'ok');
    t.same(await locksOf(ann.client), ['ann read 0- held', 'cyd read 0- held']);
  },

  async 'a lock that comes too late for its caller is released'(t, cluster) {
    const [ann, bob] = await members(cluster, 'ann', 'bob');
    for (const options of [{}, { wait: true }, { persistent: true }, { autorecover: true }]) {
      const controller = new AbortController();
      const call = watch(ann.file.lock({ ...options, signal: controller.signal }));
      await null;
      controller.abort();
      t.equal(await call.settled, 'ABORT_ERR');
      await ann.client.stat('/');
      await (await bob.file.lock({ wait: true })).release();
    }
  },

  async 'giving up does not take away the lock that is asked for next'(t, cluster) {
    const [ann] = await members(cluster, 'ann');
    const controller = new AbortController();
    const first = watch(ann.file.lock({ signal: controller.signal }));
    await null;
    controller.abort();
    await ann.file.lock();
    await first.settled;
    await ann.file.testLock();
    t.same(await locksOf(ann.client), ['ann write 0- held']);
  },

  async 'closing ends the waiting'(t, cluster) {
    const [ann, bob, cyd] = await members(cluster, 'ann', 'bob', 'cyd');
    await ann.file.lock();
    const calls = [await queue(bob), await queue(cyd)];
    await Promise.all([bob.file.close(), cyd.client.close()]);
    t.same(await Promise.all(calls.map(({ settled }) => settled)), ['EBADF', 'EBADF']);
    t.same(await locksOf(ann.client), ['ann write 0- held']);
    await until(() => bob.client.stats().pending === 0);
  },

  async 'a holder that closes, downgrades or dies lets the next one in'(t, cluster) {
    const [ann, bob, cyd, dee] = await members(cluster, 'ann', 'bob', 'cyd', 'dee');
    await ann.file.lock();
    const calls = [await queue(bob), await queue(cyd), await queue(dee, READ)];
    await ann.file.close();
    t.equal(await calls[0].settled, 'ok');
    await cluster.kill(bob);
    t.equal(await calls[1].settled, 'ok');
    await cyd.file.lock(READ);
    t.equal(await calls[2].settled, 'ok');
  },

  async 'a waiter that has died is passed over'(t, cluster) {
    const [ann, bob, dee] = await members(cluster, 'ann', 'bob', 'dee');
    const cyd = await cluster.remoteMember('cyd');
    const lock = await ann.file.lock();
    const calls = [await queue(bob), await queue(cyd), await queue(dee)];
    await Promise.all([cluster.kill(bob), cyd.unplug()]);
    await lock.release();
    t.same([await calls[0].settled, await calls[2].settled], ['EBUSY', 'ok']);
    await cyd.plugIn();
    await dee.file.close();
    t.equal(await calls[1].settled, 'ok', 'one that comes back queues again');
  },

  async 'an upgrade goes before those who wait for its read lock'(t, cluster) {
    const [ann, bob, cyd] = await members(cluster, 'ann', 'bob', 'cyd');
    await ann.file.lock(READ);
    const shared = await bob.file.lock(READ);
    const [writer, upgrade] = [await queue(cyd), await queue(ann)];
    await shared.release();
    const lock = await upgrade.promise;
    t.equal(writer.outcome, 'pending');
    await lock.release();
    t.equal(await writer.settled, 'ok');
  },

  async 'two calls of one file wait for the same bytes, and one gives up'(t, cluster) {
    const [ann, bob] = await members(cluster, 'ann', 'bob');
    const lock = await ann.file.lock();
    const controller = new AbortController();
    const leaving = await queue(bob, { signal: controller.signal });
    const staying = watch(bob.file.lock({ wait: true }));
    await bob.file.testLock();
    controller.abort();
    t.equal(await leaving.settled, 'ABORT_ERR');
    await lock.release();
    t.equal(await staying.settled, 'ok');
  },

  async 'more waits than credits hold up no other call'(t, cluster) {
    const [ann, bob] = await members(cluster, 'ann', 'bob');
    const lock = await ann.file.lock();
    const calls = Array.from({ length: 200 }, (_, at) =>
      bob.file.lock(range(at, at + 1, { wait: true })),
    );
    await until(async () => (await bob.client.listLocks()).length === 201);
    await lock.release();
    await Promise.all(calls);
    t.same(await locksOf(bob.client), ['bob write 0-200 held']);
  },

  async 'waiting goes on through a restart'(t, cluster) {
    const [ann, bob] = await members(cluster, 'ann', 'bob');
    const lock = await ann.file.lock();
    const call = await queue(bob);
    await cluster.restart();
    await until(async () => (await locksOf(ann.client)).length === 2);
    t.same(await locksOf(ann.client), ['ann write 0- held', 'bob write 0- waiting']);
    await lock.release();
    t.equal(await call.settled, 'ok');
  },
});

await testEach(t, [SHORT_LEASE], {
  async 'an idle holder keeps its lock, and a waiter its place, for many leases'(t, cluster) {
    const [ann, cyd] = await members(cluster, 'ann', 'cyd');
    const bob = await cluster.member('bob', { timeoutMs: 2 * SHORT_LEASE.leaseMs });
    const lock = await ann.file.lock();
    const calls = [await queue(bob), await queue(cyd)];
    await sleep(3 * SHORT_LEASE.leaseMs);
    t.same([lock.signal.aborted, calls[0].outcome], [false, 'pending']);
    await lock.release();
    t.same([await calls[0].settled, calls[1].outcome], ['ok', 'pending']);
  },
});
