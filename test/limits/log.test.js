import t from 'tap';

import { Log } from '../../dist/server/watch/log.js';

const MINUTE = 60_000;

function logWithClock() {
  const entries = [];
  const clock = { nowMs: 0 };
  const log = new Log(
    'warn',
    (entry) => entries.push(entry),
    () => clock.nowMs,
  );
  return { log, entries, clock };
}

await t.test('a limit is logged once for each subject', async (t) => {
  const { log, entries } = logWithClock();
  for (let count = 0; count < 3; count++) {
    log.limitReached('opens', 'ann has too many', { user: 'ann', count });
    log.limitReached('opens', 'bob has too many', { user: 'bob', count });
    log.limitReached('locks', 'ann has too many', { user: 'ann', count });
  }
  t.equal(entries.length, 3);
  t.has(entries, [
    {
      level: 'warn',
      event: 'limit_reached',
      limit: 'opens',
      user: 'ann',
      message: "limit 'opens' reached: ann has too many",
    },
    { limit: 'opens', user: 'bob' },
    { limit: 'locks', user: 'ann' },
  ]);
});

await t.test('it is logged again only after ten quiet minutes', async (t) => {
  const { log, entries, clock } = logWithClock();
  for (const minutes of [0, 9, 9, 9]) {
    clock.nowMs += minutes * MINUTE;
    log.limitReached('opens', 'too many');
  }
  t.equal(entries.length, 1, 'not while the refusals go on');
  clock.nowMs += 10 * MINUTE;
  log.limitReached('opens', 'too many');
  t.equal(entries.length, 2);
});

await t.test('ever new subjects cannot flood the log, nor hide another limit', async (t) => {
  const { log, entries, clock } = logWithClock();
  for (let i = 0; i < 5000; i++) log.limitReached('opens', 'too many', { clientId: `c${i}` });
  t.equal(entries.length, 257);
  t.match(entries.at(-1).message, /too many have reached this limit/);
  log.limitReached('locks', 'too many', { clientId: 'c4999' });
  t.has(entries.at(-1), { limit: 'locks' });
  clock.nowMs += 10 * MINUTE;
  log.limitReached('opens', 'too many', { clientId: 'c4999' });
  t.has(entries.at(-1), { limit: 'opens', message: "limit 'opens' reached: too many" });
});
