import { once } from 'node:events';
import { createInterface } from 'node:readline';

import t from 'tap';

import { ratesBetween } from '../../dist/cli/top/rates.js';
import { screenOf } from '../../dist/cli/top/screen.js';
import { passwordFileOf } from '../auth/setting.js';
import { dafs, onTerminal, start } from '../cli/setting.js';
import { CLI } from '../support/environment.js';
import { run, startClient, startServer, until } from '../support/fixtures.js';

await t.test('it shows operations, bytes, clients and locks', async (t) => {
  const { url } = await startServer(t);
  const ann = await startClient(t, url, { clientId: 'ann\x1b[31m' });
  const bob = await startClient(t, url, { clientId: 'bob', transport: 'tcp' });
  await ann.writeFile('led\nger', Buffer.alloc(65_536));
  const file = await ann.open('led\nger', 'r+');
  const lock = await file.lock();
  const waiting = (await bob.open('led\nger', 'r+')).lock({ wait: true });
  await until(async () => (await ann.listLocks()).length === 2);
  let isOver = false;
  const reading = (async () => {
    const buffer = ann.allocate(65_536);
    await until(() => file.read(buffer, 0, 65_536, 0).then(() => isOver));
  })();
  const flags = ['top', url, '-n', '2', '-d', '0.5'];
  const [json, text] = await Promise.all([dafs(...flags, '--json'), onTerminal(...flags)]);
  isOver = true;
  await Promise.all([reading, lock.release(), waiting]);

  const lines = json.stdout.trim().split('\n');
  t.same([json.status, lines.length], [0, 2]);
  const rates = JSON.parse(lines[1]);
  const reads = rates.operations.find(({ procedure }) => procedure === 'READ_DIRECT');
  t.ok(reads.perSecond > 0 && reads.medianUs > 0 && reads.p99Us >= reads.medianUs);
  t.ok(
    Math.abs(rates.readBytesPerSecond / 65_536 - reads.perSecond) < 0.01,
    'bytes and reads agree',
  );
  t.match(rates, {
    locks: { held: 1, waiting: 1, broken: 0 },
    clients: [
      {
        clientId: 'ann\x1b[31m',
        transport: 'shm',
        locks: 1,
        readBytesPerSecond: rates.readBytesPerSecond,
      },
    ],
    lockedFiles: [{ path: '/led\nger', holder: 'ann\x1b[31m', held: 1, waiting: 1 }],
  });
  t.match(
    rates.clients.find(({ clientId }) => clientId === 'bob'),
    { address: '127.0.0.1', waits: 1, readBytesPerSecond: 0 },
  );
  t.equal(text.stdout.split('\x1b[H').length, 3, 'each screen takes the place of the last');
  t.match(text.stdout, /READ_DIRECT[^]*1 +1 +0 +ann\\x1b\[31m +\/led\\x0ager/);
});

await t.test('it is for the monitors', async (t) => {
  const passwordFile = passwordFileOf(t, { ann: 'secret', ops: 'secret' });
  const { url } = await startServer(t, { memory: true, auth: { passwordFile }, monitors: ['ops'] });
  const top = (user) =>
    run(process.execPath, [CLI, 'top', url.replace('//', `//${user}@`), '-n1', '-d0.1'], {
      env: { DAFS_PASSWORD: 'secret' },
    });
  const [refused, allowed] = await Promise.all([top('ann'), top('ops')]);
  t.match(refused, { status: 1, stdout: /^$/, stderr: /may not watch the server.*--monitor/ });
  t.match(allowed, { status: 0, stdout: /sessions: \d[^]* ops / });
});

await t.test('rates and quantiles, and a screen that is too short', async (t) => {
  const quiet = { bytesRead: 0, bytesWritten: 0, requests: 0, opens: 0, locks: 0, waits: 0 };
  const client = (number, requests) => ({
    ...quiet,
    number,
    requests,
    name: `c${number}`,
    user: '',
    address: '',
    transport: 'tcp',
  });
  const look = (atMs, buckets, clients) => ({
    ...{ ...quiet, atMs, clients, lastNumber: 2, files: [], boundsNs: [1000, 3000] },
    timings: [{ procedure: 138, failures: 0, buckets }],
  });
  const before = look(1000, [50, 0, 0], [client(1, 100)]);
  const rates = ratesBetween(
    before,
    look(3000, [50, 100, 0], [client(1, 120), client(2, 900), client(3, 8)]),
  );
  t.match(rates.operations, [
    { procedure: 'READ_DIRECT', perSecond: 50, medianUs: 2, p99Us: 2.98 },
  ]);
  t.same(
    rates.clients.map((each) => [each.clientId, each.requestsPerSecond]),
    [
      ['c1', 10],
      ['c3', 4],
      ['c2', null],
    ],
  );
  t.match(screenOf('server', rates), /c1\n.*c3\n.*c2\n$/);
  t.match(screenOf('server', rates, 12), /c1\n.*c3\n$/);
});

await t.test('the holder is the one in the way; and it says when the server is away', async (t) => {
  const { url, server } = await startServer(t);
  const lock = async (clientId, options) =>
    (await (await startClient(t, url, { clientId })).open('file', 'a+')).lock(options);
  await lock('first', { length: 10 });
  await lock('é'.repeat(200), { position: 100 });
  lock('waiter', { position: 100, wait: true }).catch(() => {});
  const observer = await startClient(t, url);
  await until(async () => (await observer.listLocks()).length === 3);
  const { child, ended } = start(t, 'top', url, '--json', '-d', '0.1', '--server-timeout', '1');
  const [line] = await once(createInterface(child.stdout), 'line');
  t.match(JSON.parse(line).lockedFiles, [{ held: 2, waiting: 1, holder: /^\.\.\.é+$/ }]);
  await server.close();
  t.match(await ended, { status: 1, stderr: /waiting for the server[^]*has not answered/ });
});
