// LOCK, LOCKT and LOCKU (draft sections 4.4.1 and 6.5.18 to 6.5.20), and the extensions to them.
import { readFileSync } from 'node:fs';

import { until } from '../support/fixtures.js';
import {
  locking,
  LockOption,
  LockType,
  SHORT_LEASE_MS,
  testCluster,
  TO_THE_END,
  writing,
} from '../support/raw-cluster.js';
import { Access, Chain } from '../support/raw-peer.js';

const { READ, WRITE, READ_WAITING, WRITE_WAITING, ABORT } = LockType;
const { PERSIST, AUTORECOVER, REPAIR } = LockOption;

function conflictOf({ status, clientId, owner, clientName, position, length, type }) {
  return { status, clientId, owner, clientName, position, length, type };
}

/** Such as 'ann holds write 0+10'. */
async function listed(client, file = client.root) {
  const { locks } = await client.ok('LIST_LOCKS', { file });
  return locks.map(({ clientName, state, type, position, length }) => {
    const verb = ['holds', 'awaits', 'broke'][state];
    return `${clientName} ${verb} ${type === READ ? 'read' : 'write'} ${position}+${length}`;
  });
}

testCluster('a refusal says who holds what', async (t, cluster) => {
  const [ann, hers] = await cluster.opener('ann', { owner: 'first owner' });
  const [bob, his] = await cluster.opener('bob');
  const granted = await ann.ok('LOCK', locking(hers, { position: 10, length: 5 }));
  t.equal(granted.body.length, 0, 'a grant has no record');
  await ann.ok('LOCK', locking(hers, { type: READ, position: 2 ** 40, length: TO_THE_END }));

  const holder = {
    status: 'DENIED',
    clientId: ann.terms.clientId,
    owner: 'first owner',
    clientName: 'ann',
  };
  for (const name of ['LOCKT', 'LOCK']) {
    const ask = async (others) => conflictOf(await bob.call(name, locking(his, others)));
    const writeLock = { ...holder, position: 10, length: 5n, type: WRITE };
    t.strictSame(await ask({ length: 11 }), writeLock, `${name} of its first byte`);
    t.strictSame(await ask({ type: READ, position: 14 }), writeLock, `${name} of its last`);
    const readLock = { ...holder, position: 2 ** 40, length: TO_THE_END, type: READ };
    t.strictSame(await ask({ position: 2 ** 52 }), readLock, `${name} far beyond the end`);
    t.match(await ask({ length: 10 }), { status: 'OK' }, `${name} just before`);
    t.match(await ask({ position: 15 }), { status: 'OK' }, `${name} just after`);
    t.match(await ask({ type: READ, position: 2 ** 52 }), { status: 'OK' }, 'readers share');
    if (name === 'LOCKT') t.equal((await listed(bob)).length, 2, 'LOCKT takes nothing');
  }
  t.equal(await bob.status('WRITE_INLINE', writing(his, 'x', { position: 10 })), 'OK', 'advisory');
});

testCluster("a lock is its owner's, on any of the client's sessions", async (t, cluster) => {
  const [ann, first] = await cluster.opener('ann');
  const second = await ann.open('a', { owner: 'another' });
  await ann.ok('LOCK', locking(first));
  t.equal(await ann.status('LOCK', locking(second)), 'DENIED');
  t.equal(await ann.status('LOCKT', locking(first)), 'OK', 'its own lock is not in its way');
  t.equal(await ann.status('LOCKT', locking(first, { owner: 'has no open' })), 'DENIED');
  t.equal(await ann.status('LOCKU', locking(second)), 'OK', 'unlocking nothing');
  t.strictSame(await listed(ann), ['ann holds write 0+10']);

  const bob = await cluster.join('bob');
  t.equal(await bob.status('LOCKT', locking(first)), 'DENIED', "the same name isn't the owner");
  t.equal(await bob.status('LOCKU', locking(first)), 'BAD_STATEID');
  await (await cluster.join('ann')).ok('LOCKU', locking(first));
  t.strictSame(await listed(ann), []);
});

testCluster('locks split, merge and change type', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  const after = async (name, others) => {
    await ann.ok(name, locking(open, others));
    return (await listed(ann)).map((line) => line.replace('ann holds ', '')).join(', ');
  };
  t.equal(await after('LOCK'), 'write 0+10');
  t.equal(await after('LOCK', { position: 10 }), 'write 0+20');
  t.equal(await after('LOCKU', { position: 4, length: 2 }), 'write 0+4, write 6+14');
  t.equal(await after('LOCK', { type: READ, position: 2 }), 'write 0+2, read 2+10, write 12+8');
  t.equal(await after('LOCK', { position: 2 }), 'write 0+20');
  t.equal(await after('LOCKU', { type: READ, position: 1, length: TO_THE_END }), 'write 0+1');

  const [bob, his] = await cluster.opener('bob');
  await bob.ok('LOCK', locking(his, { type: READ, position: 1 }));
  t.equal(await after('LOCK', { type: READ }), 'read 0+10, bob holds read 1+10');
  t.equal(await ann.status('LOCK', locking(open)), 'DENIED');
  t.equal((await listed(ann))[0], 'ann holds read 0+10', 'a failed upgrade keeps the read lock');
});

testCluster('what ends a lock', async (t, cluster) => {
  const [bob, his] = await cluster.opener('bob');
  const verdictAfter = async (name, end) => {
    const [client, open] = await cluster.opener(name);
    await client.ok('LOCK', locking(open));
    await end(client, open);
    return bob.status('LOCKT', locking(his));
  };
  t.equal(await verdictAfter('closes', (client, open) => client.ok('CLOSE', open)), 'OK');
  t.equal(await verdictAfter('leaves', (client) => client.ok('DISCONNECT')), 'OK');
  const restart = () => cluster.join('restarts', { clientVerifier: 'second' });
  t.equal(await verdictAfter('restarts', restart), 'OK');
  const cutOff = async (client) => {
    const { sessions } = cluster.server.stats();
    await client.link.close();
    await until(() => cluster.server.stats().sessions < sessions);
  };
  t.equal(await verdictAfter('is cut off', cutOff), 'DENIED', 'not the end of a connection');
});

testCluster(
  'a silent client loses its lock to the first who asks after the lease',
  async (t, cluster) => {
    const [ann, hers] = await cluster.opener('ann');
    await ann.ok('LOCK', locking(hers));
    const [bob, his] = await cluster.opener('bob');
    await until(async () => (await bob.status('LOCK', locking(his))) === 'OK');
    await ann.link.closed;
    const back = await cluster.join('ann');
    t.notSame(back.terms.clientId, ann.terms.clientId, 'a new client id tells it so');
    t.equal(await back.status('WRITE_INLINE', writing(hers, 'late')), 'BAD_STATEID');
  },
  { leaseMs: SHORT_LEASE_MS },
);

testCluster('waiters are refused at once, and called in their order', async (t, cluster) => {
  const [ann, hers] = await cluster.opener('ann');
  const [bob, his] = await cluster.opener('bob');
  const [cat, its] = await cluster.opener('cat');
  t.strictSame((await bob.ok('AWAIT_TURN')).stateIds, [], 'with nothing to wait for');
  await ann.ok('LOCK', locking(hers, { type: READ }));
  const [bobs, cats] = [
    locking(his, { type: WRITE_WAITING }),
    locking(its, { type: READ_WAITING }),
  ];
  t.match(await bob.call('LOCK', bobs), { status: 'DENIED', clientName: 'ann' });
  t.match(await cat.call('LOCK', cats), { status: 'DENIED', clientName: 'bob' }, 'no overtaking');
  const queue = ['ann holds read 0+10', 'bob awaits write 0+10', 'cat awaits read 0+10'];
  t.strictSame(await listed(ann), queue);

  const [bobsTurn, catsTurn] = [bob.ok('AWAIT_TURN'), cat.ok('AWAIT_TURN')];
  await ann.ok('LOCKU', locking(hers));
  t.strictSame((await bobsTurn).stateIds, [his.stateId]);
  t.strictSame(await listed(ann), queue.slice(1), 'nothing is granted unasked');
  t.equal(await ann.status('LOCK', locking(hers)), 'DENIED', 'but the place is kept');
  t.equal(await bob.status('LOCK', bobs), 'OK');
  await bob.ok('LOCKU', locking(his));
  t.strictSame((await catsTurn).stateIds, [its.stateId]);
  t.equal(await cat.status('LOCK', cats), 'OK');

  t.equal(await bob.status('LOCK', bobs), 'DENIED');
  const noTurn = bob.ok('AWAIT_TURN');
  await bob.ok('LOCKU', locking(his, { type: LockType.WITHDRAW }));
  t.strictSame((await noTurn).stateIds, [], 'WITHDRAW ends the wait');
  t.strictSame(await listed(ann), ['cat holds read 0+10']);
});

testCluster('a persistent lock breaks, and stays so until it is repaired', async (t, cluster) => {
  const [ann, hers] = await cluster.opener('ann');
  await ann.ok('LOCK', locking(hers, { options: PERSIST, position: 2, length: 3 }));
  await (await cluster.join('ann', { clientVerifier: 'second' })).ok('DISCONNECT');
  await cluster.restart();

  const [bob, his] = await cluster.opener('bob');
  const broken = {
    status: 'LOCK_BROKEN',
    clientId: Buffer.alloc(8),
    owner: 'owner',
    clientName: 'ann',
    position: 2,
    length: 3n,
    type: WRITE,
  };
  t.strictSame(conflictOf(await bob.call('LOCKT', locking(his, { type: READ }))), broken);
  t.strictSame(conflictOf(await bob.call('LOCK', locking(his, { type: WRITE_WAITING }))), broken);
  t.strictSame(await listed(bob), ['ann broke write 2+3'], 'nobody waits for it');
  t.equal(await bob.status('READ_INLINE', { ...his, length: 10 }), 'OK', 'I/O goes on');

  await bob.ok('LOCK', locking(his, { options: REPAIR }));
  t.match((await bob.ok('LIST_LOCKS', his)).locks, [{ options: PERSIST, state: 0, path: 'a' }]);
  await bob.ok('LOCKU', locking(his));
  t.strictSame(await listed(bob), []);
});

testCluster('an autorecovery lock rolls back, and goes whole', async (t, cluster) => {
  const content = () => readFileSync(`${cluster.root}/a`, 'latin1');
  const [ann, hers] = await cluster.opener('ann');
  const [bob, his] = await cluster.opener('bob');
  const range = locking(hers, { options: AUTORECOVER, position: 8 });
  const change = async () => {
    await ann.ok('LOCK', range);
    await ann.ok('WRITE_INLINE', writing(hers, 'abcd', { position: 8 }));
  };
  await change();
  t.equal(await bob.status('WRITE_INLINE', writing(his, 'x', { position: 8 })), 'LOCKED');
  t.equal(await bob.status('WRITE_INLINE', writing(his, 'x', { position: 7 })), 'OK');
  t.equal(await ann.status('LOCKU', { ...range, length: 1 }), 'LOCK_RANGE');
  t.equal(await ann.status('LOCK', { ...range, options: 0 }), 'LOCK_RANGE');
  await ann.ok('LOCKU', { ...range, type: ABORT });
  t.equal(content(), '0123456x89', 'ABORT_LT');
  t.strictSame(await listed(ann), []);

  await change();
  await ann.ok('DISCONNECT');
  t.equal(content(), '0123456x89', 'a DISCONNECT with the lock held');
  await bob.ok('LOCK', { ...range, ...his });
  await bob.ok('WRITE_INLINE', writing(his, 'kept', { position: 8 }));
  await bob.ok('CLOSE', his);
  t.equal(content(), '0123456xkept', 'CLOSE is a normal release');
});

testCluster('FORFEIT bars an open until ACKNOWLEDGE', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  await ann.ok('LOCK', locking(open));
  await ann.ok('LOCK', locking(open, { options: PERSIST, position: 20 }));
  await ann.ok('LOCK', { ...open, type: LockType.FORFEIT });
  t.strictSame(await listed(ann), ['ann broke write 20+10']);
  for (const name of ['WRITE_INLINE', 'APPEND_INLINE']) {
    t.equal(await ann.status(name, writing(open, 'x')), 'EXPIRED', name);
  }
  for (const name of ['LOCK', 'LOCKU']) t.equal(await ann.status(name, locking(open)), 'EXPIRED');
  t.equal(await ann.status('READ_INLINE', { ...open, length: 1 }), 'OK');
  await ann.ok('LOCKU', locking(open, { type: LockType.ACKNOWLEDGE }));
  t.equal(await ann.status('WRITE_INLINE', writing(open, 'x')), 'OK');
  t.equal(await ann.status('LOCK', locking(open)), 'OK');
});

testCluster('a chain opens, locks, reads and unlocks', async (t, cluster) => {
  const ann = await cluster.join('ann');
  const inherit = Chain.HANDLE | Chain.STATE_ID;
  const readUnderLock = async () => {
    const replies = await ann.chain(
      ['OPEN', ann.opening('a')],
      ['LOCK', locking({}), inherit],
      ['READ_INLINE', { length: 10 }, inherit],
      ['LOCKU', locking({}), inherit],
    );
    return replies.map(({ status }) => status).join(' ');
  };
  t.equal(await readUnderLock(), 'OK OK OK OK');
  const [bob, his] = await cluster.opener('bob');
  await bob.ok('LOCK', locking(his));
  t.equal(await readUnderLock(), 'OK DENIED CHAIN_BROKEN CHAIN_BROKEN');
});

testCluster('LIST_LOCKS comes in pages', async (t, cluster) => {
  const ann = await cluster.join('ann', { maxResponseBytes: 512 });
  const open = await ann.open('a');
  const positions = Array.from({ length: 20 }, (_, index) => 20 * index);
  for (const position of positions) await ann.ok('LOCK', locking(open, { position }));
  const seen = [];
  let pages = 0;
  for (let ended = 0; !ended; pages++) {
    const page = await ann.ok('LIST_LOCKS', { file: ann.root, skip: seen.length });
    seen.push(...page.locks.map(({ position }) => position));
    ({ ended } = page);
  }
  t.strictSame(seen, positions);
  t.ok(pages > 1);
  const other = await ann.open('b', { create: 1, attributes: {} });
  t.strictSame(await listed(ann, other.file), [], 'only those of the file that is asked about');
});

testCluster('ranges beyond 2^53', async (t, cluster) => {
  const [ann, hers] = await cluster.opener('ann');
  const [bob, his] = await cluster.opener('bob');
  const far = { position: 2n ** 60n, length: 1 };
  const everything = { position: 0, length: TO_THE_END };
  await ann.ok('LOCK', locking(hers, far));
  const rangeFor = async (asked) => {
    const { position, length } = await bob.call('LOCKT', locking(his, asked));
    return [BigInt(position), BigInt(length)];
  };
  t.strictSame(await rangeFor({ position: 0, length: 2n ** 63n }), [2n ** 60n, 1n]);
  t.strictSame(await rangeFor(everything), [2n ** 53n - 1n, TO_THE_END], 'as any client can read');
  for (const options of [PERSIST, AUTORECOVER])
    t.equal(await ann.status('LOCK', locking(hers, { ...far, options })), 'INVAL');
  await ann.ok('LOCK', locking(hers, { ...everything, options: PERSIST }));
  for (const name of ['LOCK', 'LOCKU'])
    t.equal(
      await ann.status(name, locking(hers, far)),
      'LOCK_RANGE',
      'a persistent one stays whole',
    );
});

testCluster('bad arguments', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  const reader = await ann.open('a', { owner: 'reader', access: Access.READ });
  const forged = Buffer.from(open.file).fill(0x55, 40);
  const all = 'LOCK LOCKT LOCKU';
  const cases = [
    ['no type', all, { type: 0 }, 'INVAL'],
    ['an unknown type', all, { type: 6 }, 'INVAL'],
    ['no length', all, { length: 0 }, 'INVAL'],
    ['an end beyond 2^63', all, { position: 2n ** 62n + 1n, length: 2n ** 62n }, 'INVAL'],
    ['a length just short of all ones', all, { length: TO_THE_END - 1n }, 'INVAL'],
    ['a start at 2^63', all, { position: 2n ** 63n, length: TO_THE_END }, 'INVAL'],
    ['ABORT_LT', 'LOCK LOCKT', { type: ABORT }, 'INVAL'],
    ['nothing to roll back', 'LOCKU', { type: ABORT }, 'INVAL'],
    ['FORFEIT', 'LOCKT LOCKU', { type: LockType.FORFEIT }, 'INVAL'],
    ['ACKNOWLEDGE', 'LOCK LOCKT', { type: LockType.ACKNOWLEDGE }, 'INVAL'],
    ['WITHDRAW', 'LOCK LOCKT', { type: LockType.WITHDRAW }, 'INVAL'],
    ['an unknown option', 'LOCK', { options: 16 }, 'NOTSUPP'],
    ['AUTORECOVERY for reading', 'LOCK', { type: READ, options: AUTORECOVER }, 'INVAL'],
    ['REPAIR for reading', 'LOCK', { type: READ, options: REPAIR }, 'INVAL'],
    ['no write access (EBADF)', 'LOCK', reader, 2009],
    ['the zero state id', 'LOCK LOCKU', { stateId: '' }, 'BAD_STATEID'],
    ["another file's state id", 'LOCK LOCKU', { file: ann.root }, 'BAD_STATEID'],
    ['a forged handle', 'LOCKT LIST_LOCKS', { file: forged }, 'BADHANDLE'],
    ['an owner outside the message', 'LOCKT', { owner: 4096 }, 'INVAL'],
  ];
  for (const [what, names, others, status] of cases) {
    for (const name of names.split(' ')) {
      const reply = await ann.call(name, locking(open, others));
      t.strictSame([reply.status, reply.body.length], [status, 0], `${name} with ${what}`);
    }
  }
  for (const name of all.split(' ')) t.equal(await ann.status(name, Buffer.alloc(80)), 'INVAL');
  t.strictSame(await listed(ann), []);
});
