// Damaged state stops the server, and is left as it was found.
import assert from 'node:assert/strict';
import {
  appendFileSync,
  copyFileSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { crc32 } from 'node:zlib';

import { serve } from 'dafs-native';
import t from 'tap';

import { locksOf, outcomeOf, SHORT_LEASE, startCluster } from '../cluster/setting.js';
import { LISTEN } from '../support/environment.js';
import { seededBytes, temporaryDirectory } from '../support/fixtures.js';
import { copyOf, filesIn } from './contents.js';

const HEADER_BYTES = 20;
const DAMAGED = { code: 'EBADMSG', message: /state is damaged: .*Restore .* from a backup/ };

// A fence list, and a lock whose holder has died and left a rollback to be done.
const original = await startCluster(t);
const { root } = original;
const { client, file } = await original.member('ann');
await client.fence('/', { allow: ['ann', 'bob'], scope: 'filesystem' });
await file.write('before');
await file.lock({ autorecover: true, persistent: true });
await file.write('during', 0);
await file.sync();
await original.stop();
await outcomeOf(client.close({ signal: AbortSignal.timeout(0) }));
const undo = readdirSync(original.stateDir).find((name) => name.startsWith('undo-'));

/** Gives why the server would not start, and checks that it has changed nothing. */
async function refusalOf(stateDir) {
  const before = [filesIn(stateDir), filesIn(root)];
  const error = await serve({ ...LISTEN, root, stateDir }).then(
    (server) => server.close().then(() => ({ code: 'started' })),
    (error) => error,
  );
  if (error.code !== 'started') assert.deepEqual([filesIn(stateDir), filesIn(root)], before);
  return error;
}

async function checkWhole(t, stateDir) {
  writeFileSync(`${root}/data`, 'during');
  const cluster = await startCluster(t, { root, stateDir, ...SHORT_LEASE });
  await cluster.graceEnded();
  const bob = await cluster.join('bob');
  t.same(await bob.getFence('/', { scope: 'filesystem' }), ['ann', 'bob']);
  t.same(
    [await locksOf(bob), await bob.readFile('data', 'utf8')],
    [['ann write 0- broken'], 'before'],
  );
  return { cluster, bob };
}

/** Every place in a header, a frame or a short file, and a sample of the others. */
function placesIn({ length }) {
  return Array.from({ length }, (_, at) => at).filter(
    (at) => at < HEADER_BYTES + 10 || at % (length > 100 ? 97 : 3) === 0 || at === length - 1,
  );
}

for (const name of ['format', 'journal', undo]) {
  await t.test(`damage to ${name.split('-')[0]}`, async (t) => {
    const stateDir = copyOf(t, original.stateDir);
    const path = `${stateDir}/${name}`;
    const good = readFileSync(path);
    const harms = {
      'a flipped bit': (at) => Buffer.from(good).fill(good[at] ^ (1 << (at % 8)), at, at + 1),
      'a cut': (at) => good.subarray(0, at),
      zeros: (at) => Buffer.from(good).fill(0, at),
    };
    for (const [title, harm] of Object.entries(harms)) {
      const unnoticed = [];
      for (const at of placesIn(good)) {
        writeFileSync(path, harm(at));
        const { code, message } = await refusalOf(stateDir);
        // One bit turns the format's number into a later one.
        if (!['EBADMSG', 'ENOTSUP'].includes(code) || !message.includes(stateDir))
          unnoticed.push([at, code]);
      }
      t.same(unnoticed, [], title);
    }
    writeFileSync(path, seededBytes(good.length));
    t.match(await refusalOf(stateDir), { ...DAMAGED, path }, 'another file in its place');
    rmSync(path);
    t.match(await refusalOf(stateDir), { ...DAMAGED, message: `'${name}' is missing` });
    writeFileSync(path, good);
    await checkWhole(t, stateDir);
  });
}

await t.test('a log in the place of another', async (t) => {
  for (const [from, to] of [
    ['journal', undo],
    [undo, 'journal'],
  ]) {
    const stateDir = copyOf(t, original.stateDir);
    copyFileSync(`${stateDir}/${from}`, `${stateDir}/${to}`);
    t.match(await refusalOf(stateDir), { ...DAMAGED, message: /another kind of log/ });
  }
});

await t.test('a newer format', async (t) => {
  const stateDir = copyOf(t, original.stateDir);
  writeFileSync(`${stateDir}/format`, 'dafs state 1000\n');
  t.match(await refusalOf(stateDir), {
    code: 'ENOTSUP',
    message: /format 1000.*newer dafs-native/,
  });
});

await t.test('an undo log alone', async (t) => {
  const stateDir = copyOf(t, original.stateDir);
  for (const name of ['format', 'journal']) rmSync(`${stateDir}/${name}`);
  t.match(await refusalOf(stateDir), DAMAGED);
});

await t.test("a directory of somebody else's", async (t) => {
  for (const name of ['notes.txt', 'undo-history', 'journal', 'format']) {
    const stateDir = temporaryDirectory(t);
    writeFileSync(`${stateDir}/${name}`, 'mine');
    t.match(await refusalOf(stateDir), { code: /^(EBADMSG|ENOTEMPTY)$/, message: stateDir }, name);
  }
});

await t.test('files that somebody has put beside the state are left alone', async (t) => {
  const stateDir = copyOf(t, original.stateDir);
  const names = ['journal.bak', `${undo}.bak`];
  for (const name of names) writeFileSync(`${stateDir}/${name}`, 'mine');
  await checkWhole(t, stateDir);
  t.same(readdirSync(stateDir).sort(), ['format', 'journal', 'journal.new', ...names].sort());
});

await t.test('what a crash leaves is no damage', async (t) => {
  const record = readFileSync(`${original.stateDir}/journal`).subarray(HEADER_BYTES);
  for (const [title, tail] of Object.entries({
    'part of a frame': record.subarray(0, 5),
    'part of a record': record.subarray(0, 9),
    zeros: Buffer.alloc(4096),
    noise: seededBytes(4096),
  })) {
    await t.test(title, async (t) => {
      const stateDir = copyOf(t, original.stateDir);
      for (const name of ['journal', undo]) appendFileSync(`${stateDir}/${name}`, tail);
      for (const name of ['journal.new', 'undo-0123456789abcdef', 'undo-0123456789abcdef.new'])
        writeFileSync(`${stateDir}/${name}`, tail);
      const { cluster, bob } = await checkWhole(t, stateDir);
      await bob.fence('data', { allow: ['bob'] });
      await cluster.restart();
      t.same(await bob.getFence('data'), ['bob'], 'the log goes on');
      t.notMatch(readdirSync(stateDir).join(), /undo/);
    });
  }
});

await t.test('a first start that was cut short, on a disk of its own', async (t) => {
  const cluster = await startCluster(t);
  await cluster.stop();
  const journal = `${cluster.stateDir}/journal`;
  // Only the first record, which is empty, is written before the format.
  const first = Buffer.from(readFileSync(journal).subarray(0, HEADER_BYTES + 10));
  first.writeUint32LE(first.length, 8);
  first.writeUint32LE(crc32(first.subarray(0, 16)), 16);
  writeFileSync(journal, first);
  rmSync(`${cluster.stateDir}/format`);
  writeFileSync(`${cluster.stateDir}/format.new`, 'daf');
  mkdirSync(`${cluster.stateDir}/lost+found`);
  await t.resolves(cluster.start());
});
