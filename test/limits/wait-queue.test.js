// The indexed lock set and wait queue give the same answers as a search through all locks and waiters.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { overlap } from '../../dist/base/spans.js';
import { KnownClient } from '../../dist/server/clients/known-client.js';
import { FileState } from '../../dist/server/files/file-states.js';
import { DueTurns } from '../../dist/server/locks/due-turns.js';
import { conflicts, locked, unlocked } from '../../dist/server/locks/lock.js';
import { WaitQueue } from '../../dist/server/locks/queue.js';

const actions = fc.array(
  fc.record({
    verb: fc.constantFrom('wait', 'wait', 'wait', 'retry', 'try', 'unlock', 'withdraw', 'break'),
    stateId: fc.constantFrom(...'abcdef'),
    start: fc.nat(8),
    length: fc.constantFrom(1, 1, 2, 5, Infinity),
    isWrite: fc.boolean(),
    repairs: fc.boolean(),
    pick: fc.nat(),
  }),
  { minLength: 30, maxLength: 150 },
);

/** What should keep a wish from being granted: 'broken', 'blocked' or 'nothing'. */
function expectedObstacle({ locks, queue }, wish) {
  const inTheWay = locks.all().filter((lock) => conflicts(lock, wish));
  if (inTheWay.some(({ isBroken }) => isBroken)) return 'broken';
  if (inTheWay.length > 0) return 'blocked';
  if (locks.of(wish.stateId).some(({ isBroken }) => !isBroken)) return 'nothing';
  for (const waiter of queue.all()) {
    if (waiter === queue.find(wish)) break;
    if (conflicts(waiter.wish, wish)) return 'blocked';
  }
  return 'nothing';
}

function play(all) {
  const state = new FileState('file');
  const { locks } = state;
  const queue = (state.queue = new WaitQueue(state));
  const client = new KnownClient('verifier', 'id', 'fence', 'user');
  const apply = (edit) => {
    locks.apply(edit);
    queue.noteEdit(edit);
  };
  const ask = (wish, waits) => {
    const obstacle = locks.obstacleTo(wish) ?? queue.predecessorOf(wish)?.wish;
    const found = obstacle ? (obstacle.isBroken ? 'broken' : 'blocked') : 'nothing';
    assert.equal(found, expectedObstacle(state, wish));
    if (waits && found === 'blocked') queue.enqueue(client, wish);
    else if (waits && queue.find(wish)) queue.dequeue(queue.find(wish));
    if (!obstacle) apply(locked(locks, wish));
  };

  for (const { verb, stateId, start, length, isWrite, repairs, pick } of all) {
    const span = { start, end: start + length };
    const wish = { ...span, client: stateId, stateId, isWrite, isBroken: false };
    wish.repairs = repairs && isWrite;
    const waiter = [...queue.all()][pick % queue.size];
    if (verb === 'wait' || verb === 'try') ask(wish, verb === 'wait');
    if (verb === 'retry' && waiter) ask(waiter.wish, true);
    if (verb === 'withdraw' && waiter) queue.dequeue(waiter);
    if (verb === 'unlock') apply(unlocked(locks, stateId, span));
    if (verb === 'break') {
      const before = [...locks.heldBy(stateId)];
      const after = pick % 4 ? [] : before.map((lock) => ({ ...lock, isBroken: true }));
      apply({ before, after });
    }
    const calledBefore = new Set(queue.called.keys());
    queue.callNext();
    for (const each of queue.all()) {
      const isDue = expectedObstacle(state, each.wish) !== 'blocked';
      assert.equal(queue.called.has(each), isDue || calledBefore.has(each));
    }
    assert.equal(client.waits, queue.size);
    assert.deepEqual(
      new Set(locks.near(span)),
      new Set(locks.all().filter((lock) => overlap(lock, span))),
    );
  }
}

await t.test('exactly those waiters are called that nothing blocks', async (t) => {
  t.doesNotThrow(() => fc.assert(fc.property(actions, play), { numRuns: 1000, seed: 1 }));
});

await t.test('turns that do not fit in a reply are told without positions, or later', async (t) => {
  const turns = new DueTurns();
  const ids = Array.from({ length: 100 }, (_, at) => `${at}`.padStart(8));
  for (let position = 0; position < 50; position++) turns.add(ids[0], position);
  for (const id of ids.slice(1)) turns.add(id, 7);
  const replies = [];
  while (!turns.isEmpty) replies.push(turns.take(512));
  t.same(
    replies.flatMap(({ stateIds }) => stateIds),
    ids,
  );
  t.same(replies[0].positions[0], { stateId: ids[1], position: 7 });
  for (let position = 0; position < 300; position++) turns.add(ids[0], position);
  t.same(turns.take(8192), { stateIds: [ids[0]], positions: [] });
});
