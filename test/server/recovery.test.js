// Who a client is from one session to the next, and the response cache (draft sections 3.1.1.3, 5.2
// and 6.3).
import { readFileSync } from 'node:fs';

import { until } from '../support/fixtures.js';
import { locking, testCluster, transactionOf, writing } from '../support/raw-cluster.js';
import { Chain, PROCEDURES, Type } from '../support/raw-peer.js';

const EARLIER_SESSIONS = { sessionId: Buffer.alloc(8) };
const IN_TWO_STEPS = { procedure: 'CLIENT_CONNECT' };

/** Sends a request, and returns its reply with the `transaction` that names it. */
async function send(client, name, input, options) {
  const reply = await client.call(name, input, options);
  return { ...reply, name, transaction: transactionOf(client, name, reply) };
}

async function checkKept(t, client, { name, transaction, status, body }) {
  t.equal(await client.status('CHECK_RESPONSE', transaction), 'OK', `${name} ran`);
  const fetched = await client.call('FETCH_RESPONSE', transaction);
  t.strictSame([fetched.status, fetched.body], [status, body], `and gave ${status}`);
}

async function checkMiss(t, client, transaction, status, what) {
  for (const name of ['CHECK_RESPONSE', 'FETCH_RESPONSE']) {
    const reply = await client.call(name, transaction);
    t.strictSame([reply.status, reply.body.length], [status, 0], `${name}: ${what}`);
  }
}

/** One of each change that is made exactly once, each on a stream of its own. */
async function makeChanges(client, open) {
  const { root } = client;
  const changes = [
    ['APPEND_INLINE', writing(open, 'more')],
    ['CREATE', { file: root, name: 'd', type: Type.DIRECTORY, attributes: {} }],
    ['OPEN', client.opening('b', { create: 1, createMode: 1, attributes: {} })],
    ['LINK', { source: open.file, file: root, name: 'c' }],
    ['RENAME', { source: root, oldName: 'c', file: root, name: 'e' }],
    ['REMOVE', { file: root, name: 'e' }],
    ['SETATTR_INLINE', { ...open, attributes: { size: 12 } }],
    ['LOCK', locking(open, { options: 2 })],
    ['SET_FENCING_LIST', { ...open, object: 1, access: 1, update: 1, ids: ['ann', 'bob'] }],
    ['CHANGE_FENCING_LIST', { ...open, object: 1, allow: ['cat'], deny: [] }],
  ];
  const sent = [];
  for (const [stream, [name, input]] of changes.entries()) {
    sent.push(await send(client, name, input, { stream }));
    if (sent.at(-1).status !== 'OK') throw new Error(`${name} gave ${sent.at(-1).status}`);
  }
  return sent;
}

testCluster('the status and the result of each change are kept', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  t.equal(ann.terms.responseCache, 1);
  const other = await ann.open('a', { owner: 'another' });
  const sent = [
    ...(await makeChanges(ann, open)),
    await send(ann, 'WRITE_INLINE', writing(open, 'x'), { stream: 10 }),
    await send(ann, 'REMOVE', { file: ann.root, name: 'missing' }, { stream: 11 }),
    await send(ann, 'LOCK', locking(other), { stream: 12 }),
  ];
  t.match(sent.slice(-3), [{ status: 'OK' }, { status: 'NOENT' }, { status: 'DENIED' }]);
  await ann.link.close();
  const back = await cluster.join('ann', { checksums: 1 });
  for (const each of sent) await checkKept(t, back, each);
  const chained = await back.chain(
    ['CHECK_RESPONSE', sent[0].transaction],
    ['FETCH_RESPONSE', sent[0].transaction],
  );
  t.strictSame(chained[1].body, sent[0].body, 'again, and in a chain');
  t.equal(readFileSync(`${cluster.root}/a`, 'latin1'), 'x123456789mo', 'fetching runs nothing');
});

testCluster('those of durable changes outlast the server, until discarded', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  const sent = await makeChanges(ann, open);
  const write = await send(ann, 'WRITE_INLINE', writing(open, 'x'), { stream: 10 });
  const overtaken = await send(ann, 'APPEND_INLINE', writing(open, 'x'), { stream: 11 });
  await ann.ok('NULL', {}, { stream: 11 });
  await cluster.restart();
  await cluster.restart();

  const back = await cluster.join('ann');
  t.notSame(back.terms.clientId, ann.terms.clientId, 'a new client id tells of the restart');
  for (const each of sent) await checkKept(t, back, each);
  await checkMiss(t, back, write.transaction, 'NOXID_MATCH', 'a write is to be sent again');
  await checkMiss(t, back, overtaken.transaction, 'NOXID_MATCH', 'a stream that was used again');
  await back.ok('DISCARD_RESPONSES', ann.terms);
  await cluster.restart();
  await checkMiss(
    t,
    await cluster.join('ann'),
    sent[0].transaction,
    'UNKNOWN_SESSION',
    'discarded',
  );
});

testCluster('a request that is not named exactly is not found', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  const earlier = await send(ann, 'APPEND_INLINE', writing(open, '1'));
  const kept = await send(ann, 'APPEND_INLINE', writing(open, '2'));
  const read = await send(ann, 'READ_INLINE', { ...open, length: 1 }, { stream: 1 });
  const back = await cluster.join('ann');
  const { transaction } = kept;
  const misses = {
    "the stream's request before": earlier.transaction,
    "the stream's next request": { ...transaction, sequence: transaction.sequence + 1 },
    'another procedure': { ...transaction, procedure: PROCEDURES.APPEND_DIRECT.number },
    'an unused stream': { ...transaction, stream: 2 },
    'a stream that was never granted': { ...transaction, stream: 0xffff },
    'a read': read.transaction,
  };
  for (const [what, miss] of Object.entries(misses)) {
    await checkMiss(t, back, miss, 'NOXID_MATCH', what);
  }

  const bob = await cluster.join('bob');
  const sessions = [
    ['an unknown session', back, 'unknown', 'UNKNOWN_SESSION'],
    ['its own session', back, back.terms.sessionId, 'BAD_SESSION'],
    ["another client's session", bob, ann.terms.sessionId, 'BAD_SESSION'],
    ["another client's live session", bob, back.terms.sessionId, 'BAD_SESSION'],
  ];
  for (const [what, client, sessionId, status] of sessions) {
    await checkMiss(t, client, { ...transaction, sessionId }, status, what);
    t.equal(await client.status('DISCARD_RESPONSES', { sessionId }), status, `discarding ${what}`);
  }
  t.equal(await back.status('CHECK_RESPONSE', Buffer.alloc(8)), 'INVAL', 'cut short');
  t.equal(await back.status('DISCARD_RESPONSES', Buffer.alloc(0)), 'INVAL');
  await checkKept(t, back, kept);
});

testCluster(
  'asking about a live session ends it, so that the answer stands',
  async (t, cluster) => {
    const [ann, open] = await cluster.opener('ann');
    const { transaction } = await send(ann, 'APPEND_INLINE', writing(open, '1'));
    ann.link.holdReads();
    const buffer = ann.link.register(Buffer.from('2'));
    const append = ann.status('APPEND_DIRECT', { ...writing(open, '2'), buffer });
    await ann.ok('NULL');

    const back = await cluster.join('ann');
    const { number: procedure } = PROCEDURES.APPEND_DIRECT;
    const running = { ...transaction, sequence: transaction.sequence + 1, procedure };
    await checkMiss(t, back, running, 'NOXID_MATCH', 'an append whose data never came');
    t.equal(await append, 'CLOSED');
    t.match(await back.ok('APPEND_INLINE', writing(open, '2')), { position: 11 });
  },
);

testCluster('SAVE keeps a simple step, as durably as the change after it', async (t, cluster) => {
  const ann = await cluster.join('ann');
  await ann.ok('CREATE', { file: ann.root, name: 'd', type: Type.DIRECTORY, attributes: {} });
  const steps = [
    ['GET_ROOT_HANDLE', {}],
    ['LOOKUP', { path: ['d'] }, Chain.HANDLE | Chain.SAVE],
    ['CREATE', { name: 'e', type: Type.DIRECTORY, attributes: {} }, Chain.HANDLE],
    ['REMOVE', { name: 'missing' }, Chain.HANDLE],
    ['REMOVE', { name: 'e' }, Chain.HANDLE],
  ];
  const [unsaved, saved, made, failed, broken] = (await ann.chain(...steps)).map((reply, at) => {
    const [name] = steps[at];
    return { ...reply, name, transaction: transactionOf(ann, name, reply) };
  });
  t.strictSame([made.status, failed.status, broken.status], ['OK', 'NOENT', 'CHAIN_BROKEN']);
  const back = await cluster.join('ann');
  for (const each of [saved, made, failed]) await checkKept(t, back, each);
  await checkMiss(t, back, unsaved.transaction, 'NOXID_MATCH', 'without SAVE');
  await checkMiss(t, back, broken.transaction, 'NOXID_MATCH', 'a step that did not run');
  await cluster.restart();
  const later = await cluster.join('ann');
  for (const each of [saved, made]) await checkKept(t, later, each);
});

testCluster('what ends the responses of a session', async (t, cluster) => {
  const change = (client) => send(client, 'REMOVE', { file: client.root, name: 'missing' });
  const isGone = async (client, { transaction }) =>
    (await client.status('CHECK_RESPONSE', transaction)) === 'UNKNOWN_SESSION';
  const [first, second] = [await cluster.join('ann'), await cluster.join('ann')];
  const bob = await cluster.join('bob');
  const [third, fourth] = [await cluster.join('ann'), await cluster.join('ann')];
  const sent = await Promise.all([first, second, fourth].map(change));

  await third.ok('DISCARD_RESPONSES', EARLIER_SESSIONS);
  t.ok((await isGone(third, sent[0])) && (await isGone(third, sent[1])), 'the all-zero id');
  const statuses = await Promise.all([first, second, bob, fourth].map((c) => c.status('NULL')));
  t.strictSame(statuses, ['CLOSED', 'CLOSED', 'OK', 'OK'], "ends that client's earlier sessions");

  const last = await change(fourth);
  await fourth.ok('DISCONNECT', {}, { stream: 1 });
  t.ok(await isGone(third, last), 'DISCONNECT');

  const uncached = await cluster.join('ann', { responseCache: 0 });
  t.equal(uncached.terms.responseCache, 0);
  const unkept = await change(uncached);
  await uncached.link.close();
  await t.resolves(
    until(() => isGone(third, unkept)),
    'the end of one that asked for no cache',
  );
});

testCluster('a new verifier is a restart, and the old run cannot return', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  const sent = await send(ann, 'APPEND_INLINE', writing(open, 'x'));
  const again = await cluster.join('ann');
  t.strictSame(again.terms.clientId, ann.terms.clientId);
  t.notSame(again.terms.sessionId, ann.terms.sessionId);

  const restarted = await cluster.join('ann', { clientVerifier: 'second' });
  t.notSame(restarted.terms.clientId, ann.terms.clientId);
  t.strictSame([await ann.status('NULL'), await again.status('NULL')], ['CLOSED', 'CLOSED']);
  t.equal(await restarted.status('CLOSE', open), 'BAD_STATEID');
  await checkKept(t, restarted, sent);
  await t.rejects(cluster.join('ann'), /CLID_INUSE/);
  t.equal(await restarted.status('NULL'), 'OK');
  await cluster.restart();
  await t.rejects(cluster.join('ann'), /CLID_INUSE/, 'nor after the server has restarted');
});

testCluster('connecting in two steps', async (t, cluster) => {
  const [ann, open] = await cluster.opener('ann');
  const sent = await send(ann, 'LOCK', locking(open), { stream: 1 });
  const begin = async (clientVerifier) => {
    const client = await cluster.dial('ann');
    await client.connect({ clientName: 'ann', clientVerifier, responseCache: 1 }, IN_TWO_STEPS);
    return client;
  };
  const [same, late, restarted] = [await begin('first'), await begin('first'), await begin('new')];
  t.strictSame(same.terms.clientId, ann.terms.clientId);
  t.notSame(restarted.terms.clientId, ann.terms.clientId);
  t.equal(await same.status('CHECK_RESPONSE', sent.transaction), 'NOT_AUTHENTICATED');
  t.equal(await ann.status('NULL'), 'OK', 'nothing is dropped before authentication');
  await same.ok('CLIENT_AUTH');
  await checkKept(t, same, sent);
  t.equal(await same.status('LOCKU', locking(open)), 'OK', 'it has what it had');

  await same.ok('DISCONNECT');
  t.equal(await late.status('CLIENT_AUTH'), 'STALE_CLIENTID', 'its id has gone in between');
  t.equal(await restarted.status('CLIENT_AUTH'), 'OK');
  t.strictSame(
    (await cluster.join('ann', { clientVerifier: 'new' })).terms.clientId,
    restarted.terms.clientId,
  );
  for (const field of ['clientName', 'fenceId']) {
    const { status } = await (await cluster.dial()).connect({ [field]: 'x'.repeat(1025) });
    t.equal(status, 'INVAL', `a long ${field}`);
  }
});
