// Byte-range locks that nobody waits for, and that nobody loses.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import {
  allAre,
  locksOf,
  outcomeOf,
  outcomesOf,
  range,
  SETTINGS,
  startCluster,
  testEach,
} from './setting.js';

const READ = { type: 'read' };

await testEach(t, SETTINGS, {
  async 'a lock keeps others out, and they are told whose it is'(t, cluster) {
    const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
    const lock = await ann.file.lock(range(10, 20));
    t.match(lock, { type: 'write', position: 10, length: 10, signal: { aborted: false } });
    const holder = { clientId: 'ann', type: 'write', position: 10, length: 10 };
    await t.rejects(bob.file.lock(READ), {
      code: 'EAGAIN',
      syscall: 'lock',
      path: 'data',
      message: /write lock of 'ann' on bytes 10 to 19/,
      holder,
    });
    t.strictSame(await bob.file.testLock(range(19, 20)), { ...holder, broken: false });
    t.equal(await bob.file.testLock(range(0, 10)), null);
    t.equal(await bob.file.testLock({ position: 20 }), null);
    t.equal(await ann.file.testLock(), null, 'its own lock is not in its way');
    await t.resolves(bob.file.write('advisory', 10));
    await lock.release();
    t.notOk(lock.signal.aborted, 'a lock that is released is not lost');
    t.match(await bob.file.lock(), { position: 0, length: Infinity });
  },

  async 'locks merge and split'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    const left = await file.lock(range(0, 10));
    await file.lock(range(10, 30));
    t.same(await locksOf(client), ['ann write 0-30 held']);
    const middle = await file.lock(range(5, 15, READ));
    t.same(await locksOf(client), [
      'ann write 0-5 held',
      'ann read 5-15 held',
      'ann write 15-30 held',
    ]);
    await left.release();
    t.same(await locksOf(client), ['ann read 5-15 held', 'ann write 15-30 held']);
    await middle[Symbol.asyncDispose]();
    t.same(await locksOf(client), ['ann write 15-30 held']);
  },

  async 'upgrade and downgrade'(t, cluster) {
    const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
    const [first, shared] = [await ann.file.lock(READ), await bob.file.lock(READ)];
    await t.rejects(ann.file.lock(), { code: 'EAGAIN', holder: { clientId: 'bob', type: 'read' } });
    t.same(await locksOf(ann.client), ['ann read 0- held', 'bob read 0- held']);
    await shared.release();
    await ann.file.lock();
    await first.release();
    t.same(await locksOf(ann.client), ['ann write 0- held'], 'the bytes belong to the newer lock');
    await ann.file.lock(READ);
    await t.resolves(bob.file.lock(READ));
  },

  async 'the open file owns the lock, under whichever name'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    await file.lock();
    await client.link('data', 'twin');
    await client.readFile('data');
    const twin = await client.open('twin', 'r+');
    await t.rejects(twin.lock(), { code: 'EAGAIN' }, 'closing another file has released nothing');
    await file.close();
    await twin.lock();
    await client.close();
    t.match(cluster.server.stats(), { locks: 0, openFiles: 0 });
  },

  async 'listLocks looks under a directory, and follows renames'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    await client.mkdir('a/b', { recursive: true });
    await file.lock(READ);
    const inner = await client.open('a/b/c', 'w');
    await inner.lock(range(1, 2, { persistent: true }));
    await client.rename('a/b', 'a/moved');
    t.strictSame(await client.listLocks('a'), [
      {
        ...{ path: '/a/moved/c', clientId: 'ann', type: 'write', position: 1, length: 1 },
        ...{ state: 'held', persistent: true, autorecover: false },
      },
    ]);
    t.same(await locksOf(client, 'data'), ['ann read 0- held']);
    const jailed = await cluster.join('bob', { url: `${cluster.url}/a` });
    t.same(
      (await jailed.listLocks()).map(({ path }) => path),
      ['/moved/c'],
    );
    await t.rejects(client.listLocks('none'), { code: 'ENOENT' });
    for (let at = 10; at < 610; at += 2) await inner.lock(range(at, at + 1));
    t.equal(new Set(await locksOf(client)).size, 302, 'more than one reply holds');
  },
});

await testEach(t, [{}], {
  async 'ranges far out'(t, cluster) {
    const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
    const last = Number.MAX_SAFE_INTEGER - 1;
    await ann.file.lock({ position: BigInt(last), length: 1n });
    await ann.file.lock({ position: 2 ** 32, length: 2 ** 32 });
    t.match(await bob.file.testLock({ position: 2 ** 33, length: Infinity }), {
      position: last,
      length: 1,
    });
    t.match(await bob.file.testLock(range(0, 2 ** 32 + 1)), { position: 2 ** 32, length: 2 ** 32 });
    t.equal(await bob.file.testLock(range(2 ** 33, last)), null);
  },

  async 'wrong arguments'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    for (const [options, name] of [
      [{ type: 'exclusive' }, 'TypeError'],
      [{ position: -1 }, 'RangeError'],
      [{ position: 0.5 }, 'RangeError'],
      [{ position: '1' }, 'TypeError'],
      [{ length: -1 }, 'RangeError'],
      [{ length: NaN }, 'RangeError'],
      [{ length: 2n ** 60n }, 'RangeError'],
      [{ position: Number.MAX_SAFE_INTEGER, length: 2 }, 'RangeError'],
      [{ wait: 'yes' }, 'TypeError'],
      [{ signal: {} }, 'TypeError'],
      [{ ...READ, autorecover: true }, 'TypeError'],
      [{ ...READ, repair: true }, 'TypeError'],
      ['read', 'TypeError'],
      [7, 'TypeError'],
    ]) {
      const title = Object.entries(options).join(' ');
      await t.rejects(file.lock(options), { name }, title);
      await t.rejects(file.testLock(options), { name }, title);
    }
    await t.rejects(file.lock({ persistant: true }), { message: /'persistent'/ });
    await t.rejects(file.lock({ signal: AbortSignal.abort() }), { name: 'AbortError' });
    await t.rejects(file.testLock({ signal: AbortSignal.abort() }), { name: 'AbortError' });
    t.same(await locksOf(client), []);
  },

  async 'what can be locked'(t, cluster) {
    const { client } = await cluster.member('ann');
    const [reader, writer] = [await client.open('data'), await client.open('data', 'a')];
    await t.rejects(reader.lock(), { code: 'EBADF', message: /'r\+'/ });
    await t.resolves(reader.lock(range(0, 1, READ)));
    await t.resolves(writer.lock({ position: 1 }));
    t.match(await reader.testLock(), { position: 1 });
    await t.rejects((await client.open('/')).lock(READ), { code: 'EISDIR' });
    await t.resolves((await client.openUnlinked('/')).lock({ persistent: true }));
  },

  async 'a released lock'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    const old = await file.lock();
    await t.rejects(old.rollback(), { code: 'EINVAL', message: /autorecover/ });
    await Promise.all([old.release(), old.release()]);
    await file.lock();
    await old.release();
    t.same(await locksOf(client), ['ann write 0- held'], 'releases nothing again');
  },

  async 'calls that are not awaited keep their order'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    const old = await file.lock();
    await Promise.all([old.release(), file.lock(range(0, 9)), file.lock(range(0, 5, READ))]);
    t.same(await locksOf(client), ['ann read 0-5 held', 'ann write 5-9 held']);
    await Promise.all([file.lock({ persistent: true }), file.close()]);
    t.same(await locksOf(client), []);
  },

  async 'a closed file, and a closed client'(t, cluster) {
    for (const closed of ['file', 'client']) {
      const member = await cluster.member(closed);
      const { client, file } = member;
      const lock = await file.lock({ autorecover: true });
      await member[closed].close();
      const calls = {
        lock: () => file.lock(),
        wait: () => file.lock({ wait: true }),
        testLock: () => file.testLock(),
        rollback: () => lock.rollback(),
        ...(closed === 'client' && {
          listLocks: () => client.listLocks(),
          fence: () => client.fence('data', { allow: [] }),
          getFence: () => client.getFence('data'),
          unfence: () => client.unfence('data'),
        }),
      };
      t.same(await outcomesOf(calls), allAre(calls, 'EBADF'));
      await t.resolves(lock.release());
      t.notOk(lock.signal.aborted);
      t.equal(cluster.server.stats().locks, 0);
    }
  },
});

await t.test('a read-only export has read locks', async (t) => {
  const cluster = await startCluster(t);
  await (await cluster.member('ann')).client.close();
  await cluster.restart({ readOnly: true });
  const client = await cluster.join('bob');
  await (await client.open('data')).lock(READ);
  t.same(await locksOf(client), ['bob read 0- held']);
});

// The model's last byte stands for all that follow it.
const BYTES = 12;
const OWNERS = ['ann', 'bob', 'cyd'];

const steps = fc.array(
  fc.record({
    action: fc.constantFrom('lock', 'lock', 'lock', 'test', 'release', 'release'),
    owner: fc.nat(OWNERS.length - 1),
    type: fc.constantFrom('read', 'read', 'write'),
    persistent: fc.constantFrom(false, false, false, true),
    start: fc.nat(BYTES - 1),
    length: fc.integer({ min: 1, max: 6 }),
    choice: fc.nat(),
  }),
  { minLength: 10, maxLength: 30 },
);

/** For each owner and byte, the type of lock that the server lists. */
async function typesListed(client) {
  const types = OWNERS.map(() => Array(BYTES).fill(null));
  for (const { clientId, type, position, length } of await client.listLocks()) {
    const own = types[OWNERS.indexOf(clientId)];
    for (let at = position; at < Math.min(position + length, BYTES); at++)
      own[at] = own[at] ? 'twice' : type;
  }
  return types;
}

async function runAgainstModel(clients, script) {
  const files = await Promise.all(clients.map((client) => client.open('data', 'a+')));
  const model = OWNERS.map(() => Array(BYTES).fill(null));
  const granted = [];
  try {
    for (const { action, owner, type, persistent, start, length, choice } of script) {
      const end = Math.min(start + length, BYTES);
      const wish = { type, position: start, length: end === BYTES ? 0 : length };
      const rivals = OWNERS.filter(
        (_, other) =>
          other !== owner &&
          model[other]
            .slice(start, end)
            .some((lock) => lock && [lock.type, type].includes('write')),
      );
      if (action === 'test') {
        const found = await files[owner].testLock(wish);
        assert(found ? rivals.includes(found.clientId) : rivals.length === 0);
      } else if (action === 'lock' && rivals.length > 0) {
        assert.equal(await outcomeOf(files[owner].lock({ ...wish, persistent })), 'EAGAIN');
      } else if (action === 'lock') {
        granted.push(await files[owner].lock({ ...wish, persistent }));
        model[owner].fill(granted.at(-1), start, end);
      } else {
        const lock = granted[choice % granted.length];
        await lock?.release();
        for (const own of model) for (const at of own.keys()) if (own[at] === lock) own[at] = null;
      }
      const expected = model.map((own) => own.map((lock) => lock?.type ?? null));
      assert.deepEqual(await typesListed(clients[0]), expected);
    }
  } finally {
    await Promise.all(files.map((file) => file.close()));
  }
}

await t.test('any series of calls does what a table of bytes says', async (t) => {
  const cluster = await startCluster(t, { store: 'memory' });
  const clients = await Promise.all(OWNERS.map((id) => cluster.join(id)));
  const property = fc.asyncProperty(steps, (script) => runAgainstModel(clients, script));
  await fc.assert(property, { numRuns: Number(process.env.MODEL_RUNS ?? 50) });
  t.equal(cluster.server.stats().locks, 0);
});
