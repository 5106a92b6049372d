import { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';

import t from 'tap';

import { startClient, startPair, startServer } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';

function listen(t, name, note = (trace) => trace) {
  const traces = [];
  const onMessage = (trace) => traces.push(note(trace));
  subscribe(`dafs:${name}`, onMessage);
  t.teardown(() => unsubscribe(`dafs:${name}`, onMessage));
  return traces;
}

await t.test('each request starts and ends, on both sides', async (t) => {
  const { client } = await startPair(t, { clientId: 'ann' });
  const file = await client.open('file', 'w+');
  const context = new AsyncLocalStorage();
  const contexts = listen(t, 'client:request:start', () => context.getStore());
  const sides = ['client', 'server'].map((side) =>
    ['start', 'end'].map((end) => listen(t, `${side}:request:${end}`)),
  );
  await context.run('caller', () => file.read(client.allocate(65_536), 0, 65_536, 0));
  await t.rejects(client.stat('missing'));
  const isOurs = ({ procedure }) => procedure !== 'NULL';
  for (const [starts, ends] of sides) {
    t.match(ends.filter(isOurs).slice(0, 2), [
      { procedure: 'READ_DIRECT', transport: 'shm', status: 'OK', durationMs: Number },
      { procedure: 'STAT', status: 'NOENT' },
    ]);
    t.ok(
      ends.every((trace) => starts.includes(trace)),
      'with one object',
    );
  }
  t.equal(sides[1][1].find(isOurs).clientId, 'ann');
  t.equal(contexts[sides[0][0].findIndex(isOurs)], 'caller');
});

await t.test('a request whose connection ends is LOST, and then sent again', async (t) => {
  const proxy = await startProxy(t, (await startServer(t)).url);
  const client = await startClient(t, proxy.url, { transport: 'tcp' });
  const ends = listen(t, 'client:request:end');
  const served = listen(t, 'server:request:start');
  proxy.links[0].cutWhen(() => served.some(({ procedure }) => procedure === 'STAT'));
  await client.stat('/');
  const statuses = ends.filter(({ procedure }) => procedure === 'STAT').map(({ status }) => status);
  t.same(statuses, ['LOST', 'OK']);
});

await t.test('while nobody looks, no request reads the clock', async (t) => {
  const { client } = await startPair(t);
  const file = await client.open('file', 'w+');
  const callers = [];
  const { now } = performance;
  t.capture(performance, 'now', () => (callers.push(new Error().stack), now.call(performance)));
  const timed = async () => {
    await file.write('data');
    return callers.splice(0).filter((stack) => /meter\.js|tracing\.js/.test(stack)).length;
  };
  t.equal(await timed(), 0);
  listen(t, 'server:request:end');
  t.ok((await timed()) > 0);
});
