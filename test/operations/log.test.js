import { statSync } from 'node:fs';

import { connect } from 'dafs-native';
import t from 'tap';

import { passwordFileOf } from '../auth/setting.js';
import {
  spawnServer,
  startClient,
  startServer,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';

async function startLogged(t, options) {
  const entries = [];
  const started = await startServer(t, { onLog: (entry) => entries.push(entry), ...options });
  return { ...started, entries, events: () => entries.map(({ event }) => event) };
}

await t.test('levels, and what is said of clients', async (t) => {
  const all = {
    debug: ['session_opened', 'fence_changed', 'session_closed'],
    info: ['fence_changed'],
    warn: [],
  };
  for (const [logLevel, expected] of Object.entries(all)) {
    const { url, server, entries, events } = await startLogged(t, { logLevel });
    const client = await connect(url, { clientId: 'ann\nerror: forged' });
    await client.fence('/', { allow: ['bob\x1b[31m'], scope: 'filesystem' });
    await client.close();
    await server.close();
    t.same(events(), expected, logLevel);
    if (logLevel !== 'debug') continue;
    t.match(entries, [
      {
        level: 'debug',
        clientId: 'ann\nerror: forged',
        transport: 'shm',
        message: "'ann\\x0aerror",
      },
      {
        time: /^\d{4}-.*Z$/,
        path: '/',
        scope: 'filesystem',
        allowed: ['bob\x1b[31m'],
        message: 'bob\\x1b[',
      },
      {},
    ]);
  }
});

await t.test('a restart, and a client that does not come back', async (t) => {
  const options = { root: temporaryDirectory(t), stateDir: temporaryDirectory(t), leaseMs: 200 };
  const first = await startServer(t, options);
  const client = await startClient(t, first.url, { clientId: 'ann' });
  await (await client.open('file', 'w')).lock();
  await first.server.close();
  const { server, entries, events } = await startLogged(t, options);
  await until(() => entries.length === 3);
  t.same(events(), ['grace_started', 'lease_expired', 'grace_ended']);
  t.match(entries, [{ clients: 1 }, { clientId: 'ann' }, {}]);
  t.equal(server.stats().expiredLeases, 1);
});

await t.test('a refusal and a fault are logged, and no password', async (t) => {
  const authenticate = () => Promise.reject(new Error('the directory is down'));
  const auth = { passwordFile: passwordFileOf(t, { ann: 'secret' }), authenticate };
  const { url, entries } = await startLogged(t, { memory: true, auth });
  await t.rejects(connect(url.replace('//', '//ann@'), { auth: { password: 'hunter2' } }));
  await t.rejects(connect(url, { auth: { authenticate() {} } }));
  t.match(entries, [
    { level: 'info', event: 'login_refused', source: `uid:${process.getuid()}` },
    { level: 'error', event: 'fault', message: 'the directory is down', error: Error },
  ]);
  t.notMatch(JSON.stringify(entries), 'hunter2');
});

await t.test('an onLog that throws harms no client', async (t) => {
  const warnings = t.capture(process, 'emitWarning');
  const onLog = () => JSON.parse('{');
  const client = await startClient(t, (await startServer(t, { onLog })).url, { fenceId: 'me' });
  await client.fence('/', { allow: ['me'] });
  t.same([await client.getFence('/'), warnings().length], [['me'], 1]);
});

await t.test('the command logs as text, with its flags', async (t) => {
  const { url, child, ended } = await spawnServer(t, {
    args: ['--log-level', 'debug', '--metrics', '127.0.0.1:0'],
  });
  await (await connect(url, { clientId: 'ann' })).close();
  child.kill();
  const { stderr } = await ended;
  t.match(
    stderr,
    /^dafs: serving .*\ndafs: metrics are at http:\/\/127.0.0.1:\d+\/metrics\ndafs: debug: 'ann' of uid:\d+ has connected\n/,
  );
  t.match(stderr, /dafs: SIGTERM: answering what is in progress\n(.*\n)?dafs: stopped\n$/);
});

await t.test('SIGTERM answers what is in progress, and what was answered is there', async (t) => {
  const { url, root, child, ended } = await spawnServer(t);
  const client = await startClient(t, url, { endOnTimeout: true, timeoutMs: 300 });
  const file = await client.open('log', 'a');
  let answered = 0;
  const append = async () => {
    for (;;) await file.append('x').then(() => answered++);
  };
  const appenders = Promise.allSettled(Array.from({ length: 6 }, append));
  await until(() => answered > 30);
  child.kill('SIGTERM');
  await appenders;
  t.same([(await ended).status, statSync(`${root}/log`).size], [0, answered]);
});

await t.test('a caller that has given up is no refused login', async (t) => {
  const { url, child, ended } = await spawnServer(t);
  child.kill('SIGSTOP');
  await t.rejects(connect(url, { transport: 'tcp', connectTimeoutMs: 200 }), { code: 'ETIMEDOUT' });
  child.kill('SIGCONT');
  await (await connect(url, { transport: 'tcp' })).close();
  child.kill();
  t.notMatch((await ended).stderr, 'failed to authenticate');
});
