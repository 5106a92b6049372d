// A client loses its lease while one export's disk or journal does not work.
import { renameSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { DirectoryStore } from '../../dist/storage/directory/directory-store.js';
import { NativeFile } from '../../dist/storage/native/native-file.js';
import { copyOf, tablesIn } from '../state/contents.js';
import { temporaryDirectory, until } from '../support/fixtures.js';
import { dialRaw } from '../support/raw-client.js';
import { startProxy } from '../support/tcp-proxy.js';
import { outcomeOf, startCluster } from './setting.js';

/** The exports are 'a' and 'b'. `gone` is a client that `unplug` cuts off for good. */
async function startTwoExports(t) {
  const exports = { a: temporaryDirectory(t), b: temporaryDirectory(t) };
  for (const root of Object.values(exports)) writeFileSync(`${root}/f`, 'old');
  const cluster = await startCluster(t, { exports, leaseMs: 1000, onLog() {} });
  const proxy = await startProxy(t, cluster.url);
  const gone = await cluster.join('gone', { url: proxy.url, transport: 'tcp' });
  const unplug = () => {
    proxy.setNewConnections('close');
    for (const link of proxy.links) link.cut();
  };
  const breakJournal = (name) =>
    renameSync(`${cluster.stateDir}/exports/${name}`, `${cluster.stateDir}/away`);
  return { cluster, gone, unplug, breakJournal };
}

await t.test(
  'a client with a stuck request cannot reclaim a lock that has gone to another',
  async (t) => {
    const { cluster, gone, unplug } = await startTwoExports(t);
    await (await gone.open('a/f', 'r+')).lock();
    const { create } = DirectoryStore.prototype;
    let resume;
    DirectoryStore.prototype.create = async function (...args) {
      DirectoryStore.prototype.create = create;
      await new Promise((resolve) => (resume = resolve));
      return create.apply(this, args);
    };
    outcomeOf(gone.mkdir('b/stuck'));
    await until(() => resume);
    unplug();
    await (await (await cluster.join('heir')).open('a/f', 'r+')).lock({ wait: true });
    const { claims } = await tablesIn(copyOf(t, `${cluster.stateDir}/exports/a`));
    t.equal(claims.length, 1, "only the heir's claim is on the disk");
    resume();
  },
);

await t.test("a journal that fails does not prolong another export's grace period", async (t) => {
  const { cluster, gone, unplug, breakJournal } = await startTwoExports(t);
  await (await gone.open('a/f', 'r+')).lock();
  await (await gone.open('b/f', 'r+')).lock({ persistent: true });
  await cluster.stop();
  unplug();
  await cluster.start();
  breakJournal('b');
  const file = await (await cluster.join('heir')).open('a/f', 'r+');
  t.equal(await outcomeOf(file.lock()), 'ok');
});

await t.test('a reservation does not lapse until the journal says so', async (t) => {
  const { cluster, gone, unplug, breakJournal } = await startTwoExports(t);
  const heir = await cluster.join('heir');
  await gone.open('a/f', { flags: 'r', deny: 'read' });
  breakJournal('a');
  unplug();
  let outcome;
  await until(async () => (outcome = await outcomeOf(heir.readFile('a/f'))) !== 'EBUSY');
  t.equal(outcome, 'EIO');
});

await t.test('an open that its client has left half closed holds up only its rivals', async (t) => {
  const cluster = await startCluster(t);
  writeFileSync(`${cluster.root}/f`, 'old');
  const { readInline } = NativeFile.prototype;
  let resume;
  NativeFile.prototype.readInline = function (...args) {
    NativeFile.prototype.readInline = readInline;
    resume = () => readInline.apply(this, args);
  };
  const raw = await (await dialRaw(t, cluster.url)).start();
  const open = await raw.open('f');
  for (const call of [raw.call('READ_INLINE', { ...open, length: 3 }), raw.call('CLOSE', open)])
    outcomeOf(call);
  await until(() => resume);
  await raw.call('DISCONNECT');

  const client = await cluster.join('rival');
  const opening = outcomeOf(client.open('f', { flags: 'r', deny: 'write' }));
  await sleep(100);
  t.equal(await outcomeOf(client.stat('f')), 'ok');
  resume();
  t.equal(await opening, 'ok');
});
