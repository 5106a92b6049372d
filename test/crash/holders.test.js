// Clients that freeze, die or exit while they hold locks or write.
import { readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { startClient, startServer, temporaryDirectory, until } from '../support/fixtures.js';
import { Child } from './child.js';
import { LONG_LEASE_MS } from './mortal-server.js';
import { TIME_LIMIT_MS } from './settings.js';

t.setTimeout(TIME_LIMIT_MS);

const KINDS = {
  plain: {},
  persistent: { persistent: true },
  autorecovery: { autorecover: true },
};

/** It must run out once the holder has stopped, and not before. */
const LEASE_MS = 3000;

function startChild(t) {
  const child = new Child('client-process.js');
  t.teardown(() => child.kill());
  return child;
}

function isStopped({ process: { pid } }) {
  return / T /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
}

/** One process holds a lock of each kind over each transport, and has written under them all. */
async function startHolders(t, leaseMs) {
  const { root, url } = await startServer(t, { leaseMs });
  const child = startChild(t);
  const client = await startClient(t, url);
  const holders = [];
  for (const transport of TRANSPORTS) {
    for (const [kind, lock] of Object.entries(KINDS)) {
      const path = `${kind} on ${transport}`;
      writeFileSync(`${root}/${path}`, 'old');
      await child.ask('open', { url, transport, clientId: path, path, lock, text: 'half-done' });
      const content = () => readFileSync(`${root}/${path}`, 'latin1').slice(0, 100);
      holders.push({ kind, path, content, file: await client.open(path, 'r+') });
    }
  }
  for (const { file } of holders) await t.rejects(file.lock(), { code: 'EAGAIN' });
  return { child, holders };
}

/** Plain locks are freed, persistent ones break, and autorecovery ones roll back. */
function takeOver(t, holders) {
  const take = async ({ kind, path, content, file }) => {
    if (kind === 'persistent') await t.rejects(file.lock({ wait: true }), { code: 'ELOCKBROKEN' });
    const lock = await file.lock({ wait: true, repair: kind === 'persistent' });
    t.equal(content(), kind === 'autorecovery' ? 'old' : 'half-done', path);
    await file.write('successor', 0);
    await lock.release();
  };
  return Promise.all(holders.map(take));
}

for (const how of ['SIGSTOP', 'a blocked event loop']) {
  await t.test(`a holder that ${how} froze can write no more`, async (t) => {
    const { child, holders } = await startHolders(t, LEASE_MS);
    const flag = how === 'SIGSTOP' ? undefined : `${temporaryDirectory(t)}/thaw`;
    const thawed = child.ask('freezeAndWrite', { until: flag });
    await takeOver(t, holders);
    if (flag) writeFileSync(flag, '');
    else child.process.kill('SIGCONT');

    const outcomes = await thawed;
    for (const { kind, path, content } of holders) {
      const release = kind === 'autorecovery' ? 'ELOCKLOST' : 'done';
      const writes = Array(5).fill('ELOCKLOST');
      t.same(outcomes[path], { writes, reason: 'ELOCKLOST', release }, path);
      t.equal(content(), 'successor');
    }
  });
}

await t.test('the locks of a holder that is killed go with its lease', async (t) => {
  const { child, holders } = await startHolders(t, LEASE_MS);
  await child.kill();
  await takeOver(t, holders);
});

await t.test('the locks of a holder that exits go at once', async (t) => {
  const { child, holders } = await startHolders(t, 30 * LONG_LEASE_MS);
  child.tell('exit');
  await takeOver(t, holders);
});

for (const transport of TRANSPORTS) {
  await t.test(`fence() does not wait for a frozen writer on ${transport}`, async (t) => {
    const { url } = await startServer(t, { leaseMs: 30 * LONG_LEASE_MS });
    const manager = await startClient(t, url, { clientId: 'manager' });
    const file = await manager.open('data', 'w');
    const child = startChild(t);
    await child.ask('open', { url, transport, clientId: 'writer', path: 'data' });
    const thawed = child.ask('freezeWhileWriting', { clientId: 'writer' });
    await until(() => isStopped(child));

    await manager.fence('data', { allow: ['manager'] });
    await file.truncate(0);
    child.process.kill('SIGCONT');
    t.same(new Set(await thawed), new Set(['EFENCED']));
    t.equal((await file.stat()).size, 0, 'nothing has landed since');
  });
}
