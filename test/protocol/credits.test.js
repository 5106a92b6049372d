// Both sides of flow control together (draft section 3.2.6.4.2), without a connection.
import assert from 'node:assert/strict';

import fc from 'fast-check';
import t from 'tap';

import { CreditBudget } from '../../dist/protocol/credit-budget.js';
import { MAX_CREDITS, StreamWindow } from '../../dist/protocol/streams.js';

/** A session whose messages take as long as the test likes, and are answered in any order. */
class Model {
  window = new StreamWindow();
  requests = [];
  inProgress = [];
  responses = [];

  constructor(budget, account, mostReceives = MAX_CREDITS) {
    Object.assign(this, { budget, account, mostReceives });
  }

  send(wish) {
    const { window } = this;
    if (window.outstanding >= window.limit) return;
    const stream = window.acquire();
    assert.ok(stream < window.limit, 'the stream lies below the limit');
    this.requests.push({ stream, wish });
  }

  arrive() {
    const request = this.requests.shift();
    if (!request) return;
    assert.ok(this.inProgress.length < this.account.limit, 'the request has a credit');
    assert.ok(!this.inProgress.includes(request.stream), 'its stream is free');
    this.budget.setWish(this.account, request.wish);
    this.inProgress.push(request.stream);
  }

  respond(choice = 0) {
    if (this.inProgress.length === 0) return;
    const [stream] = this.inProgress.splice(choice % this.inProgress.length, 1);
    const before = this.account.limit;
    const target = this.budget.respond(this.account, (n) => Math.min(n, this.mostReceives));
    const { limit } = this.account;
    assert.equal(limit, Math.max(before - 1, target), 'it rises at once, and falls by one');
    assert.ok(target >= 1 && limit <= this.mostReceives);
    this.responses.push({ stream, target, limit });
  }

  receive() {
    const response = this.responses.shift();
    if (!response) return;
    this.window.release(response.stream, response.target);
    assert.equal(this.window.limit, response.limit, 'both sides have the same limit');
  }

  /** One whole request. Returns the limit after it. */
  exchange(wish) {
    for (const step of ['send', 'arrive', 'respond', 'receive']) this[step](wish);
    return this.window.limit;
  }
}

const POLICY = { total: 64, floor: 4, ceiling: 128 };
const join = (budget, mostReceives) => new Model(budget, budget.open(), mostReceives);

function settle(sessions, wishes) {
  for (let round = 0; round < 100; round++) {
    sessions.forEach((session, index) => session.exchange(wishes[index]));
  }
  return sessions.map(({ window }) => window.limit);
}

t.test('whatever the order of events, the budget holds and both sides agree', async (t) => {
  const policies = fc.record({
    total: fc.integer({ min: 1, max: 200 }),
    floor: fc.integer({ min: 1, max: 8 }),
    ceiling: fc.integer({ min: 8, max: 128 }),
  });
  const traffic = ['send', 'arrive', 'respond', 'receive'];
  const action = fc.constantFrom('open', 'close', ...Array(8).fill(traffic).flat(), 'open');
  const events = fc.array(fc.tuple(action, fc.nat(), fc.nat(300)), { maxLength: 800, size: 'max' });
  let highest = 0;
  const run = (policy, list) => {
    const budget = new CreditBudget(policy);
    const sessions = [];
    for (const [name, which, number] of list) {
      const index = which % sessions.length;
      if (name === 'open' || sessions.length === 0) {
        const isFull = budget.granted === policy.total;
        const account = budget.open();
        assert.equal(account === undefined, isFull);
        if (account) sessions.push(new Model(budget, account, 1 + number));
      } else if (name === 'close') budget.close(sessions.splice(index, 1)[0].account);
      else for (let burst = 0; burst <= number % 4; burst++) sessions[index][name](number);
      const limits = sessions.map(({ account }) => account.limit);
      const sum = limits.reduce((a, b) => a + b, 0);
      assert.equal(budget.granted, sum);
      assert.ok(sum <= policy.total && limits.every((limit) => limit <= policy.ceiling));
      highest = Math.max(highest, ...limits);
    }
  };
  t.doesNotThrow(() => fc.assert(fc.property(policies, events, run), { seed: 2001, numRuns: 200 }));
  t.ok(highest > 64, 'the runs reached high limits');
});

t.test('a limit rises at once, and falls by one for each response', async (t) => {
  const session = join(new CreditBudget(POLICY));
  const limits = [20, 17, 17, 17, 17, 30].map((wish) => session.exchange(wish));
  t.strictSame(limits, [20, 19, 18, 17, 17, 30]);
});

t.test('busy sessions get equal shares of three quarters of the budget', async (t) => {
  const budget = new CreditBudget(POLICY);
  const sessions = [join(budget)];
  t.strictSame(settle(sessions, [128]), [48]);
  sessions.push(join(budget));
  t.equal(sessions[1].exchange(128), 4, 'a newcomer has its floor at once');
  t.strictSame(settle(sessions, [128, 128]), [24, 24]);
  sessions.push(join(budget));
  t.strictSame(settle(sessions, [128, 128, 128]), [16, 16, 16]);
  t.strictSame(
    settle(sessions, [128, 128, 2]),
    [22, 22, 2],
    'a quiet one leaves all but its floor',
  );
  budget.close(sessions.shift().account);
  t.strictSame(settle(sessions, [128, 2]), [44, 2]);
});

t.test('the ceiling, and the receives that could be posted, bound a limit', async (t) => {
  const budget = new CreditBudget({ total: 1000, floor: 4, ceiling: 32 });
  t.equal(join(budget).exchange(65535), 32);
  t.equal(join(budget, 5).exchange(32), 5);
  t.equal(budget.granted, 37);
});

t.test('a window takes the lowest free stream', async (t) => {
  const window = new StreamWindow();
  const streams = Array.from({ length: MAX_CREDITS }, () => window.acquire());
  t.strictSame(streams, [...Array(MAX_CREDITS).keys()]);
  t.throws(() => window.acquire(), RangeError);
  for (const stream of [200, 31, 32]) window.release(stream, MAX_CREDITS);
  t.strictSame([window.acquire(), window.acquire(), window.acquire()], [31, 32, 200]);
});

t.test('sequence numbers start at 1, and wrap', async (t) => {
  const window = new StreamWindow();
  const numbers = Array.from({ length: 65537 }, () => {
    window.release(window.acquire(), 1);
    return window.sequenceOf(0);
  });
  t.strictSame([...numbers.slice(0, 2), ...numbers.slice(-3)], [1, 2, 65535, 0, 1]);
});

t.test('a window bounds the target that it is given', async (t) => {
  const window = new StreamWindow();
  window.release(window.acquire(), 0);
  t.equal(window.limit, 1);
  window.release(window.acquire(), 65535);
  t.equal(window.limit, MAX_CREDITS);
});
