// Share reservations and keys.
import t from 'tap';

import { until } from '../support/fixtures.js';
import {
  allAre,
  outcomeOf,
  outcomesOf,
  SETTINGS,
  SHORT_LEASE,
  testEach,
  watch,
} from './setting.js';

const ACCESS = { r: ['read'], a: ['write'], 'r+': ['read', 'write'] };
const WAYS = Object.keys(ACCESS).flatMap((flags) =>
  [undefined, 'read', 'write', 'both'].map((deny) => ({ flags, deny })),
);

function denies({ deny }, { flags }) {
  return deny === 'both' || ACCESS[flags].includes(deny);
}

async function annAndBob(cluster) {
  const [ann, bob] = [await cluster.join('ann'), await cluster.join('bob')];
  await ann.writeFile('data', 'precious');
  return [ann, bob];
}

function tryOpen(client, options) {
  return outcomeOf(client.open('data', options).then((file) => file.close()));
}

await testEach(t, SETTINGS, {
  async 'each way of opening against each other'(t, cluster) {
    const [ann, bob] = await annAndBob(cluster);
    for (const first of WAYS) {
      const file = await ann.open('data', first);
      const outcomes = [];
      for (const [at, second] of WAYS.entries())
        outcomes.push(await tryOpen(at % 2 ? ann : bob, second));
      const expected = WAYS.map((second) =>
        denies(first, second) || denies(second, first) ? 'EBUSY' : 'ok',
      );
      t.same(outcomes, expected, `${first.flags}, denying ${first.deny}`);
      await file.close();
    }
    t.equal(cluster.server.stats().openFiles, 0);
  },

  async 'a refused call changes nothing'(t, cluster) {
    const [ann, bob] = await annAndBob(cluster);
    await ann.link('data', 'twin');
    await ann.writeFile('other', 'other');
    const file = await ann.open('data', { flags: 'r+', deny: 'both', shareKey: 1 });
    const calls = {
      open: () => bob.open('data', 'w'),
      link: () => bob.open('twin', 'w+'),
      writeFile: () => bob.writeFile('data', 'x'),
      appendFile: () => bob.appendFile('data', 'x'),
      truncate: () => bob.truncate('data'),
      copyOver: () => bob.copyFile('other', 'data'),
      copyFrom: () => bob.copyFile('data', 'other'),
      readFile: () => bob.readFile('data'),
    };
    t.same(await outcomesOf(calls), allAre(calls, 'EBUSY'));
    t.equal(await file.readFile('utf8'), 'precious');
    t.equal((await bob.stat('data')).size, 8);
    await file.truncate(4);
    await file.close();

    await ann.open('data', { shareKey: 1 });
    await t.rejects(bob.open('data', { flags: 'w', shareKey: 2 }), {
      code: 'EBUSY',
      message: /key/,
    });
    await t.rejects(bob.open('data', { flags: 'w', deny: 'read' }), {
      code: 'EBUSY',
      path: 'data',
    });
    t.equal(await bob.readFile('data', 'utf8'), 'prec');
  },

  async keys(t, cluster) {
    const [ann, bob] = await annAndBob(cluster);
    for (const [own, same, other] of [
      ['v1', 'v1', 'v2'],
      [0, 0n, 1],
      [2n ** 64n - 1n, 2n ** 64n - 1n, 0],
    ]) {
      const file = await ann.open('data', { shareKey: own });
      const outcomes = [];
      for (const shareKey of [same, other, undefined])
        outcomes.push(await tryOpen(bob, { shareKey }));
      t.same(outcomes, ['ok', 'EBUSY', 'ok']);
      await file.close();
    }
  },

  async 'of those who create a file and deny all, one gets it'(t, cluster) {
    const clients = await Promise.all(['ann', 'bob', 'cyd'].map((id) => cluster.join(id)));
    const opens = clients.map((client) => client.open('new', { flags: 'w', deny: 'both' }));
    t.same((await Promise.all(opens.map(outcomeOf))).sort(), ['EBUSY', 'EBUSY', 'ok']);
  },
});

await testEach(t, [{}], {
  async 'wrong arguments'(t, cluster) {
    const [ann] = await annAndBob(cluster);
    for (const [options, name] of [
      [{ deny: 'all' }, 'TypeError'],
      [{ deny: true }, 'TypeError'],
      [{ shareKey: {} }, 'TypeError'],
      [{ shareKey: -1 }, 'RangeError'],
      [{ shareKey: 1.5 }, 'RangeError'],
      [{ shareKey: 2n ** 64n }, 'RangeError'],
    ])
      await t.rejects(ann.open('data', { flags: 'w', ...options }), { name });
    await t.rejects(ann.open('/', { deny: 'both' }), { code: 'EISDIR' });
    t.equal(await ann.readFile('data', 'utf8'), 'precious');
  },

  async 'a reservation outlasts a restart, even if its client is the last to be back'(t, cluster) {
    const ann = await cluster.remoteMember('ann');
    const bob = await cluster.join('bob');
    const denying = await ann.client.open('denied', { flags: 'w', deny: 'write' });
    await ann.client.open('keyed', { flags: 'w', shareKey: 'v1' });
    await ann.unplug();
    await cluster.restart();
    const calls = [
      bob.open('denied', 'w'),
      bob.open('keyed', { shareKey: 'v2' }),
      bob.open('data', { deny: 'write' }),
    ].map(watch);
    await t.resolves(bob.readFile('denied'), 'what cannot conflict goes on');
    await t.resolves(bob.open('keyed', 'r+'));
    t.same(
      calls.map(({ outcome }) => outcome),
      Array(3).fill('pending'),
    );
    await ann.plugIn();
    t.same(await Promise.all(calls.map(({ settled }) => settled)), Array(3).fill('EBUSY'));
    await denying.write('still mine');
    await denying.close();
    await t.resolves(bob.open('denied', 'w'));
  },
});

await testEach(t, [SHORT_LEASE], {
  async 'a reservation goes with the lease, and is not taken again in silence'(t, cluster) {
    const ann = await cluster.remoteMember('ann');
    const bob = await cluster.join('bob');
    const file = await ann.client.open('denied', { flags: 'w', deny: 'write' });
    await ann.unplug();
    await until(async () => (await outcomeOf(bob.writeFile('denied', 'bob'))) === 'ok');
    await ann.plugIn();
    await t.rejects(file.write('ann', 0), { code: 'ESTALE' });
    await t.rejects(file.truncate(0), { code: 'ESTALE' });
    await t.resolves(file.close());
    await t.resolves(ann.file.write('a plain open is still good'));
    t.equal(await bob.readFile('denied', 'utf8'), 'bob');
  },
});
