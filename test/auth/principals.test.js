// What a client has belongs to the user who has authenticated, and no other can reach it.
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { startClient, until } from '../support/fixtures.js';
import {
  locking,
  LONG_LEASE_MS,
  reopening,
  transactionOf,
  writing,
} from '../support/raw-cluster.js';
import { Auth, dialRaw } from '../support/raw-peer.js';
import { attempt, passwordFileOf, startWith } from './setting.js';

const USERS = {
  alice: { auth: Auth.TEXT, user: 'alice', password: 'secret' },
  bob: { auth: Auth.TEXT, user: 'bob', password: 'secret' },
  'alice by another mechanism': { auth: Auth.CUSTOM, messages: [] },
  'a local user': { auth: Auth.DEFAULT },
};
const OTHERS = Object.keys(USERS).slice(1);
const NODE = { clientName: 'node', clientVerifier: 'first', responseCache: 1 };

async function start(t) {
  const auth = {
    passwordFile: passwordFileOf(t, { alice: 'secret', bob: 'secret' }),
    authenticate: () => 'alice',
    local: true,
    trusted: ['*'],
  };
  const started = await startWith(t, { auth, leaseMs: LONG_LEASE_MS });
  writeFileSync(`${started.root}/a`, '');
  chmodSync(`${started.root}/a`, 0o666);
  const dial = () => dialRaw(t, started.url);
  const join = async (user, terms) => (await dial()).start({ ...USERS[user], ...terms });
  return Object.assign(started, { dial, join });
}

t.test('a channel is bound only by the user of its session', async (t) => {
  const { dial, join } = await start(t);
  const { sessionId } = (await join('alice', { backControlChannel: 1 })).terms;
  const bind = async (login) => {
    const channel = await dial();
    const receiveReply = channel.link.onMessage;
    channel.link.onMessage = (message) => {
      channel.link.onMessage = () => {};
      receiveReply(message);
    };
    return channel.status('CONNECT_BIND', { sessionId, use: 1, ...login });
  };
  for (const other of OTHERS) t.equal(await bind(USERS[other]), 'NOT_AUTHORIZED', other);
  t.equal(await bind({ ...USERS.alice, password: 'wrong' }), 'NOT_AUTHORIZED');
  t.equal(await bind(USERS.alice), 'OK');
});

t.test("state ids and credential handles are one client's", async (t) => {
  const { join, root } = await start(t);
  const alice = await join('alice');
  const open = await alice.open('a');
  await alice.ok('LOCK', locking(open));
  const { handle } = await alice.ok('REGISTER_CRED', { auth: 3 });
  for (const other of OTHERS) {
    const client = await join(other);
    const statuses = [
      await client.status('READ_INLINE', { ...open, length: 1 }),
      await client.status('WRITE_INLINE', writing(open, 'x')),
      await client.status('APPEND_INLINE', writing(open, 'x')),
      await client.status('SETATTR_INLINE', { ...open, attributes: { size: 1 } }),
      await client.status('LOCK', locking(open)),
      await client.status('LOCKU', locking(open)),
      await client.status('OPEN_DOWNGRADE', { ...open, access: 1 }),
      await client.status('CLOSE', open),
    ];
    t.strictSame(new Set(statuses), new Set(['BAD_STATEID']), other);
    t.equal(await client.status('NULL', {}, { credential: handle }), 'NO_CREDS');
    t.equal(await client.status('RELEASE_CRED', { handle }), 'NO_CREDS');
  }
  t.equal(readFileSync(`${root}/a`, 'utf8'), '');
  t.equal(await alice.status('LOCKU', locking(open), { credential: handle }), 'OK');
});

t.test('a user who is not trusted registers no credentials', async (t) => {
  const { url } = await startWith(t, { auth: { local: true, trusted: ['alice'] } });
  const client = await (await dialRaw(t, url)).start(USERS['a local user']);
  t.equal(client.terms.trusted, 0);
  t.equal(await client.status('REGISTER_CRED', { auth: 1, groups: [] }), 'NOT_AUTHORIZED');
  t.equal(await client.status('RELEASE_CRED', { handle: 1 }), 'NOT_AUTHORIZED');
});

t.test('a client id cannot be taken while its user may come back', async (t) => {
  const started = await start(t);
  const { dial, join } = started;
  const checkKept = async (when) => {
    for (const other of OTHERS) {
      for (const clientVerifier of ['first', 'second']) {
        const terms = { ...NODE, clientVerifier };
        const [inOne, inTwo] = [await dial(), await dial()];
        await inTwo.connect(terms, { procedure: 'CLIENT_CONNECT' });
        const statuses = [
          (await inOne.connect({ ...terms, ...USERS[other] })).status,
          await inTwo.status('CLIENT_AUTH', USERS[other]),
          await inOne.status('NULL'),
          await inTwo.status('NULL'),
        ];
        const expected = ['CLID_TAKEN', 'CLID_TAKEN', 'ILLEGAL_STATE', 'ILLEGAL_STATE'];
        t.strictSame(statuses, expected, `${other}, ${when}`);
      }
    }
  };
  let alice = await join('alice', NODE);
  const open = await alice.open('a');
  await alice.ok('LOCK', locking(open));
  await checkKept('while she is connected');
  const stranger = await dial();
  await stranger.connect({ ...NODE, clientVerifier: 'second' }, { procedure: 'CLIENT_CONNECT' });
  t.equal(await alice.status('NULL'), 'OK', 'to name her without authenticating does nothing');

  await alice.link.close();
  await until(() => started.server.stats().sessions === 0);
  await checkKept('while she is away');
  await started.restart();
  await checkKept('after a restart');
  alice = await join('alice', NODE);
  const again = await alice.ok('OPEN', reopening(open));
  t.equal(await alice.status('LOCK', locking(again, { options: 1 })), 'OK', 'she has lost nothing');

  await alice.ok('DISCONNECT');
  await t.resolves(join('bob', NODE), 'it is free once she has gone');
});

t.test('kept responses stay hers when another user has her client id', async (t) => {
  const started = await start(t);
  const { join } = started;
  const alice = await join('alice', NODE);
  const creation = { file: alice.root, name: 'd', type: 2, attributes: {} };
  const reply = await alice.ok('CREATE', creation, { stream: 1 });
  const transaction = transactionOf(alice, 'CREATE', reply);
  const ask = async (client) => [
    await client.status('CHECK_RESPONSE', transaction),
    await client.status('FETCH_RESPONSE', transaction),
    await client.status('DISCARD_RESPONSES', transaction),
  ];
  t.strictSame(await ask(await join('bob')), Array(3).fill('BAD_SESSION'), 'under another name');
  t.equal(await alice.status('NULL'), 'OK', 'which does not end her session');
  await alice.link.close();

  for (const when of ['in the same run', 'after a restart']) {
    for (const other of OTHERS) {
      for (const clientVerifier of ['first', 'second']) {
        let client;
        await until(
          async () => (client = await join(other, { ...NODE, clientVerifier }).catch(() => {})),
        );
        t.strictSame(await ask(client), Array(3).fill('NOT_AUTHORIZED'), `${other}, ${when}`);
        await client.ok('DISCARD_RESPONSES', { sessionId: Buffer.alloc(8) });
        await client.ok('DISCONNECT');
      }
    }
    await started.restart();
  }
  const fetched = await (await join('alice', NODE)).ok('FETCH_RESPONSE', transaction);
  t.strictSame(fetched.body, reply.body);
});

t.test("another user's run of a client id does not keep hers out", async (t) => {
  const { join, server } = await start(t);
  const first = await join('bob', NODE);
  await first.link.close();
  await (await join('bob', { ...NODE, clientVerifier: 'second' })).ok('DISCONNECT');
  await until(() => server.stats().sessions === 0);
  await t.resolves(join('alice', NODE));
});

t.test("connect() with another user's clientId is EBUSY", async (t) => {
  const { url } = await start(t);
  const as = (user) => ({ clientId: 'node', auth: { user, password: 'secret' } });
  const alice = await startClient(t, url, as('alice'));
  const lock = await (await alice.open('a', 'r+')).lock();
  t.match(await attempt(url, as('bob')), {
    code: 'EBUSY',
    message: /another user has this clientId/,
  });
  await t.resolves(lock.release());
  t.equal(await attempt(url, as('alice')), 'shm', 'her own successor may have it');
});
