// A file keeps its locks and its fence list on overlayfs, and the server says where it cannot.
import fs from 'node:fs';
import { createHmac } from 'node:crypto';

import t from 'tap';

import { systemClock } from '../../dist/base/clock.js';
import { DiskShelf } from '../../dist/state/disk-shelf.js';
import { Journal } from '../../dist/state/journal.js';
import { locksOf, outcomeOf, SHORT_LEASE, startCluster } from '../cluster/setting.js';
import { isolated } from '../crash/isolation.js';
import {
  FILE_SYSTEM_PACKAGES,
  FILE_SYSTEMS,
  mountFileSystem,
  mountOverlay,
  shell,
} from '../support/file-systems.js';
import { temporaryDirectory } from '../support/fixtures.js';

function fillLower(lower) {
  fs.mkdirSync(`${lower}/d`);
  for (const name of ['data', 'd/inner', 'linked']) fs.writeFileSync(`${lower}/${name}`, 'image');
  fs.linkSync(`${lower}/linked`, `${lower}/twin`);
}

/** What a server on `root` logs about its file systems as it starts. */
async function noticesOn(t, root) {
  const notices = [];
  const onLog = ({ event, level, message }) =>
    event === 'file_system_unsuitable' && notices.push(`${level}: ${message}`);
  await (await startCluster(t, { root, onLog })).stop();
  return notices;
}

const COPY_UPS = {
  'an open for writing': (client) => client.open('data', 'r+'),
  chmod: (client) => client.chmod('data', 0o640),
  link: (client) => client.link('data', 'other'),
  'a rename and back': (client) =>
    client.rename('data', 'd/moved').then(() => client.rename('d/moved', 'data')),
};

async function testOverlay(t) {
  for (const [title, copyUp] of Object.entries(COPY_UPS)) {
    await t.test(`a lock and a fence list outlast a copy-up by ${title}`, async (t) => {
      const { path, remount } = mountOverlay(t, { fillLower });
      const cluster = await startCluster(t, { root: path });
      const [ann, bob, eve] = [
        await cluster.join('ann'),
        await cluster.join('bob'),
        await cluster.join('eve'),
      ];
      const reader = await ann.open('data');
      const lock = await reader.lock({ type: 'read' });
      await ann.fence('data', { allow: ['ann', 'bob'] });
      await copyUp(bob);
      for (const when of ['at once', 'after a restart and a remount']) {
        const writer = await bob.open('data', 'r+');
        await writer.write('later', 0);
        t.equal(await outcomeOf(writer.lock()), 'EAGAIN', when);
        t.equal(await outcomeOf(eve.open('data', 'r+')), 'EFENCED', when);
        t.equal(
          String((await reader.read({ position: 0, length: 5 })).buffer.subarray(0, 5)),
          'later',
        );
        t.equal(lock.signal.aborted, false);
        await writer.close();
        await cluster.stop();
        remount();
        await cluster.start();
      }
    });
  }

  await t.test("a directory's fence list outlasts its copy-up", async (t) => {
    const cluster = await startCluster(t, { root: mountOverlay(t, { fillLower }).path });
    const [ann, eve] = [await cluster.join('ann'), await cluster.join('eve')];
    await ann.fence('d', { allow: ['ann'] });
    await ann.writeFile('d/new', '');
    t.equal(await outcomeOf(eve.unlink('d/inner')), 'EFENCED');
  });

  for (const options of ['index=off', 'index=on']) {
    await t.test(
      `writers of a file with two lower names exclude each other, ${options}`,
      async (t) => {
        const cluster = await startCluster(t, {
          root: mountOverlay(t, { fillLower, options }).path,
        });
        const open = async (id, name) => (await cluster.join(id)).open(name, 'r+');
        await (await open('ann', 'linked')).lock();
        t.equal(await outcomeOf((await open('bob', 'linked')).lock()), 'EAGAIN');
        // Without the index, the copy-up has made two files of it.
        t.equal(
          await outcomeOf((await open('cy', 'twin')).lock()),
          options === 'index=on' ? 'EAGAIN' : 'ok',
        );
      },
    );
  }

  await t.test('state whose handles hold birth times still applies', async (t) => {
    const root = mountOverlay(t, { fillLower }).path;
    const cluster = await startCluster(t, { root, ...SHORT_LEASE });
    const { client, file } = await cluster.member('ann');
    await file.lock({ autorecover: true, persistent: true });
    await file.write('to be undone', 0);
    await client.writeFile('fenced', '');
    for (const path of ['fenced', 'd/inner']) await client.fence(path, { allow: ['ann'] });
    await cluster.stop();
    await outcomeOf(client.close({ signal: AbortSignal.timeout(0) }));
    await putBirthTimesInHandles(root, cluster.stateDir);
    const format = `${cluster.stateDir}/format`;
    fs.writeFileSync(format, 'dafs state 1\n');
    fs.renameSync(`${root}/fenced`, `${root}/d/moved`);

    for (const when of ['at the first start', 'at the next']) {
      await cluster.start();
      await cluster.graceEnded();
      const bob = await cluster.join('bob');
      t.same(
        [await bob.getFence('d/moved'), await bob.getFence('d/inner')],
        [['ann'], ['ann']],
        when,
      );
      t.same(
        [await locksOf(bob, 'data'), await bob.readFile('data', 'utf8')],
        [['ann write 0- broken'], 'image'],
      );
      t.equal(fs.readFileSync(format, 'latin1'), 'dafs state 2\n', 'an older server is kept out');
      await bob.close();
      await cluster.stop();
    }
  });
}

/** Rewrites the rows as the first release made them on overlayfs. */
async function putBirthTimesInHandles(root, stateDir) {
  const journal = await Journal.load(await DiskShelf.open(stateDir), systemClock);
  const key = Buffer.from(journal.table('store').rows.get('').key, 'latin1');
  for (const table of [journal.table('fences'), journal.table('locks')]) {
    for (const [handle, row] of [...table.rows]) {
      const body = Buffer.from(handle.slice(0, 32), 'latin1');
      body.writeBigUInt64LE(
        fs.statSync(`${root}/${row.place.join('/')}`, { bigint: true }).birthtimeNs,
        24,
      );
      table.delete(handle);
      table.set(
        Buffer.concat([body, createHmac('sha256', key).update(body).digest()]).toString('latin1'),
        row,
      );
    }
  }
  await journal.close();
}

async function testNotices(t) {
  for (const type of FILE_SYSTEMS.filter((each) => each !== 'overlay'))
    t.same(await noticesOn(t, mountFileSystem(t, type)), [], type);
  const overlay = (options, lowerDisk) =>
    noticesOn(t, mountOverlay(t, { fillLower, options, lowerDisk }).path);
  t.same(await overlay('index=on'), []);
  t.match(await overlay('index=off'), { length: 1, 0: /^info: .*several hard links/ });
  t.match(await overlay('index=on,volatile'), { length: 1, 0: /^warn: .*ignores syncs/ });
  t.match(await overlay('index=on,xino=off', mountFileSystem(t, 'xfs')), {
    length: 1,
    0: /^warn: .*xino=on/,
  });
  t.same(await overlay('index=on,xino=on', mountFileSystem(t, 'xfs')), []);
}

async function testFuse(t) {
  const [root, backing] = [temporaryDirectory(t), temporaryDirectory(t)];
  const inside = `${root}/with space`;
  fs.mkdirSync(inside);
  for (const name of ['a', 'b', 'fenced']) fs.writeFileSync(`${backing}/${name}`, '');
  shell('bindfs', backing, inside);
  t.teardown(() => shell('umount', '--lazy', inside));
  for (const exported of [root, inside])
    t.match(await noticesOn(t, exported), {
      length: 1,
      0: /^warn: .* uses fuse.* at '.*with space': .*fence lists can be lost/,
    });

  const cluster = await startCluster(t, { root, logLevel: 'error' });
  const ann = await cluster.join('ann');
  for (const name of ['a', 'b']) await ann.stat(`with space/${name}`); // FUSE numbers files as it meets them.
  await ann.fence('with space/fenced', { allow: ['ann'] });
  await ann.close();
  await cluster.stop();
  shell('umount', inside);
  shell('bindfs', backing, inside);
  await cluster.start();
  const eve = await cluster.join('eve');
  t.equal(await outcomeOf(eve.open('with space/fenced')), 'EFENCED', 'the list goes by its path');
  t.equal(await outcomeOf(eve.readFile('with space/a')), 'ok');
}

await isolated(import.meta.filename, { ...FILE_SYSTEM_PACKAGES, bindfs: 'bindfs' }, async () => {
  await t.test('overlayfs', testOverlay);
  await t.test('what the server says as it starts', testNotices);
  await t.test('FUSE', testFuse);
});
