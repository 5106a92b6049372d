// Fence lists on files and exports.
import { mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { arrived, LONG, openBackChannel, outcomes } from '../support/batches.js';
import { TRANSPORTS } from '../support/environment.js';
import { temporaryDirectory, until } from '../support/fixtures.js';
import { mountSlowDisk, needsSlowDisk } from '../support/slow-disk.js';
import {
  allAre,
  locksOf,
  outcomeOf,
  outcomesOf,
  queue,
  range,
  SETTINGS,
  startCluster,
  testEach,
  watch,
  writesOf,
} from './setting.js';

const EXPORT = { scope: 'filesystem' };

/** All that a client can do to 'data'. */
function usesOf({ client, file }) {
  const batch = [{ file, op: 'read', ranges: [range(0, 4)], buffers: [Buffer.alloc(4)] }];
  return {
    ...writesOf(client, file),
    read: () => file.read(Buffer.alloc(4), 0, 4, 0),
    readDirect: () => file.read(client.allocate(100_000), 0, 100_000, 0),
    readv: () => file.readv([Buffer.alloc(2), Buffer.alloc(2)], 0),
    readBatch: () => client.submitBatch(batch)[0].wait(),
    fstat: () => file.stat(),
    fchmod: () => file.chmod(0o600),
    futimes: () => file.utimes(1, 1),
    sync: () => file.sync(),
    lock: () => file.lock(),
    testLock: () => file.testLock(),
    flink: () => file.link('twin'),
    open: () => client.open('data'),
    openToTruncate: () => client.open('data', 'w'),
    readPath: () => client.readFile('data'),
    writePath: () => client.writeFile('data', 'late'),
    appendPath: () => client.appendFile('data', 'late'),
    truncatePath: () => client.truncate('data'),
    stat: () => client.stat('data'),
    chmod: () => client.chmod('data', 0o600),
    utimes: () => client.utimes('data', 1, 1),
    setXattr: () => client.setXattr('data', 'user.a', 'late'),
    getXattr: () => client.getXattr('data', 'user.a'),
    listXattr: () => client.listXattr('data'),
    removeXattr: () => client.removeXattr('data', 'user.a'),
    copyFrom: () => client.copyFile('data', 'copy'),
    copyOver: () => client.copyFile('other', 'data'),
    link: () => client.link('data', 'twin'),
    rename: () => client.rename('data', 'moved'),
    renameOver: () => client.rename('other', 'data'),
    unlink: () => client.unlink('data'),
    rm: () => client.rm('data', { force: true }),
  };
}

/** What a list on the directory 'd' refuses. */
function usesOfDirectory(client) {
  return {
    mkdir: () => client.mkdir('d/new'),
    create: () => client.writeFile('d/new', ''),
    symlink: () => client.symlink('x', 'd/new'),
    linkInto: () => client.link('other', 'd/new'),
    moveInto: () => client.rename('other', 'd/new'),
    moveOut: () => client.rename('d/in', 'new'),
    remove: () => client.unlink('d/in'),
    unlinked: () => client.openUnlinked('d'),
    readdir: () => client.readdir('d'),
  };
}

async function furnish(cluster) {
  const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
  await ann.client.mkdir('d');
  for (const name of ['data', 'other', 'd/in']) await ann.client.writeFile(name, name);
  await ann.client.setXattr('data', 'user.a', 'a');
  return [ann, bob];
}

async function snapshotOf(client) {
  const { mode, mtimeMs } = await client.stat('data');
  const names = (await client.readdir('/', { recursive: true })).sort();
  return [
    names,
    mode,
    mtimeMs,
    await client.readFile('data'),
    await client.getXattr('data', 'user.a'),
  ];
}

await testEach(t, SETTINGS, {
  async "a file's list"(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    const before = await snapshotOf(ann.client);
    await ann.client.fence('data', { allow: ['ann'] });
    const uses = usesOf(bob);
    t.same(await outcomesOf(uses), allAre(uses, 'EFENCED'));
    t.same(await snapshotOf(ann.client), before);
    await t.resolves(bob.client.writeFile('other', 'free'));
    await t.resolves(bob.client.readdir('/', { withStats: true }));
    await ann.client.fence('data', { allow: ['bob'] });
    await t.resolves(bob.file.write('back in'));
  },

  async "an export's list"(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    const before = await snapshotOf(ann.client);
    await ann.client.fence('d/in', { allow: ['ann'], ...EXPORT });
    const uses = {
      ...usesOf(bob),
      ...usesOfDirectory(bob.client),
      statfs: () => bob.client.statfs('/'),
    };
    t.same(await outcomesOf(uses), allAre(uses, 'EFENCED'));
    t.same(await snapshotOf(ann.client), before);
    await t.resolves(bob.file.close());
    const late = await cluster.join('cyd', { url: `${cluster.url}/d` });
    t.same([await late.getFence('in', EXPORT), await late.getFence('in')], [['ann'], null]);
    await late.unfence('/', EXPORT);
    await t.resolves(bob.client.readFile('data'), 'one who is fenced off can change the list');
  },

  async "a directory's list covers its entries, and not what they name"(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    await ann.client.fence('d', { allow: ['ann'] });
    const uses = usesOfDirectory(bob.client);
    t.same(await outcomesOf(uses), allAre(uses, 'EFENCED'));
    t.equal(await bob.client.readFile('d/in', 'utf8'), 'd/in');
  },

  async 'a list stays with its file, and goes with it'(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    await ann.client.link('other', 'twin');
    await ann.client.symlink('twin', 'pointer');
    await ann.client.fence('pointer', { allow: ['ann'] });
    await ann.client.rename('other', 'd/moved');
    await ann.client.unlink('twin');
    await t.rejects(bob.client.readFile('d/moved'), { code: 'EFENCED', path: 'd/moved' });
    await ann.client.unlink('d/moved');
    await bob.client.writeFile('d/moved', 'another file');
    t.equal(await bob.client.getFence('d/moved'), null);
  },

  async 'batch writes that the server holds never land after the fence'(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    const other = await bob.client.open('other', 'r+');
    await openBackChannel(bob.client, other);
    for (const scope of ['file', 'filesystem']) {
      const held = [0, 10].map((at) => bob.file.submitWrite(Buffer.from('late'), at, LONG));
      await arrived(bob.client);
      await ann.client.fence('data', { allow: ['ann'], scope });
      await ann.client.writeFile('data', scope);
      for (const request of held) request.expedite();
      t.same(await outcomes(held), ['EFENCED', 'EFENCED']);
      await ann.client.unfence('data', { scope });
      await bob.file.sync();
      t.equal(await bob.client.readFile('data', 'utf8'), scope);
    }
  },

  async 'a held write does not land when its client is let in again'(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    await openBackChannel(bob.client, bob.file);
    const held = bob.file.submitWrite(Buffer.from('late'), 0, LONG);
    await arrived(bob.client);
    await ann.client.fence('data', { allow: ['ann'] });
    await ann.client.writeFile('data', 'ann');
    await ann.client.unfence('data');
    held.expedite();
    await outcomes([held]);
    t.equal(await bob.client.readFile('data', 'utf8'), 'ann');
  },

  async 'a fence in the middle of a storm of writes'(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    const buffer = bob.client.allocate(2 ** 16);
    let count = 0;
    const storm = async (write) => {
      for (;;) await write(++count);
    };
    const storms = [
      (n) => bob.file.write(String(n), 0),
      (n) => bob.file.append(String(n)),
      (n) => bob.file.write(buffer.fill(n), 0, buffer.length, 100),
      (n) => bob.file.submitWrite(Buffer.from(String(n)), 50, { latencyMs: 1 }).wait(),
    ].map((write) => outcomeOf(storm(write)));
    await until(() => count > 20);
    await ann.client.fence('data', { allow: ['ann'] });
    await ann.file.truncate(0);
    t.same(await Promise.all(storms), Array(4).fill('EFENCED'));
    t.equal((await ann.file.stat()).size, 0);
  },
});

await testEach(t, [{}], {
  async 'lists grow and shrink, and an empty one admits nobody'(t, cluster) {
    const { client } = await cluster.member('ann', { fenceId: 'team' });
    const canRead = async () => (await outcomeOf(client.readFile('data'))) === 'ok';
    const after = async (change) => (
      await change,
      [await client.getFence('data'), await canRead()]
    );
    t.same(await after(client.unfence('data')), [null, true]);
    t.same(await after(client.fence('data', { deny: ['bob'] })), [[], false]);
    t.same(await after(client.fence('data', { allow: ['ann', 'ann'] })), [['ann'], false]);
    t.same(await after(client.fence('data', { allow: ['team'], deny: ['ann'] })), [['team'], true]);
    t.same(
      await after(client.fence('/', { allow: [], ...EXPORT })),
      [['team'], false],
      'both count',
    );
    t.same(await after(client.unfence('/', EXPORT)), [['team'], true]);
    await Promise.all(['a', 'b', 'c'].map((id) => client.fence('data', { allow: [id] })));
    t.same((await client.getFence('data')).sort(), ['a', 'b', 'c', 'team']);
  },

  async 'odd ids, and lists through a restart'(t, cluster) {
    const ids = ['"\\\n\x01', 'ünï 🔒', '__proto__', 'x'.repeat(256), '€'.repeat(256), ' '];
    const ann = await cluster.member('ann');
    await ann.client.mkdir('d');
    await ann.client.fence('data', { allow: ids });
    await ann.client.fence('/', { allow: [...ids, 'ann'], ...EXPORT });
    await ann.client.close();
    await cluster.stop();
    renameSync(`${cluster.root}/data`, `${cluster.root}/d/moved`);
    await cluster.start();
    for (const id of ids) await t.resolves((await cluster.join(id)).readFile('d/moved'));
    const again = await cluster.join('ann');
    t.same(await again.getFence('d/moved'), ids);
    await t.rejects(again.readFile('d/moved'), { code: 'EFENCED' });
    await t.rejects((await cluster.join('bob')).readdir('/'), { code: 'EFENCED' });
    await again.unfence('d/moved');
    await cluster.restart();
    t.equal(await again.getFence('d/moved'), null);
  },

  async 'wrong arguments'(t, cluster) {
    const { client } = await cluster.member('ann');
    for (const options of [
      undefined,
      {},
      { allow: 'ann' },
      { allow: [''] },
      { allow: [7] },
      { allow: ['a\0'] },
      { allow: ['x'.repeat(257)] },
      { allow: ['a'], deny: ['a'] },
      { allow: ['a'], scope: 'tree' },
      { alow: ['a'] },
    ])
      await t.rejects(
        client.fence('data', options),
        { name: 'TypeError' },
        JSON.stringify(options),
      );
    await t.rejects(client.fence('none', { allow: ['a'] }), { code: 'ENOENT', syscall: 'fence' });
    await t.rejects(client.fence('data', { allow: [], signal: AbortSignal.abort() }), {
      name: 'AbortError',
    });
    t.equal(await client.getFence('data'), null);

    const many = (from, length) => Array.from({ length }, (_, at) => `member-${from + at}`);
    await t.rejects(client.fence('data', { allow: many(0, 1000) }), { code: 'E2BIG' });
    await client.fence('data', { allow: many(0, 300) });
    await t.rejects(client.fence('data', { allow: many(300, 300) }), {
      code: 'E2BIG',
      message: /8 KB/,
    });
    t.same(await client.getFence('data'), many(0, 300));
  },

  async 'one who is fenced off keeps its locks, can release them, and gets no more'(t, cluster) {
    const [ann, bob] = await furnish(cluster);
    const plain = await bob.file.lock(range(0, 1));
    const undone = await bob.file.lock(range(1, 4, { autorecover: true }));
    await bob.file.write('XXX', 1);
    const own = await ann.file.lock({ position: 4 });
    const waiter = await queue(bob, { position: 4 });
    await ann.client.fence('data', { allow: ['ann'] });
    await own.release();
    t.equal(await waiter.settled, 'EFENCED');
    await cluster.restart();
    await cluster.graceEnded();
    t.same(await locksOf(ann.client), ['bob write 0-1 held', 'bob write 1-4 held']);
    await plain.release();
    await undone.rollback();
    t.same([await locksOf(ann.client), await ann.client.readFile('data', 'utf8')], [[], 'data']);
  },
});

await t.test('each named export has its own list, and keeps it among others', async (t) => {
  const [one, two] = [temporaryDirectory(t), temporaryDirectory(t)];
  mkdirSync(`${one}/d`);
  const cluster = await startCluster(t, { exports: { one, two, scratch: { memory: true } } });
  const client = await cluster.join('ann');
  const listings = () =>
    Promise.all(['/', 'one', 'two', 'scratch'].map((path) => outcomeOf(client.readdir(path))));
  await client.fence('one/d', { allow: ['bob'], ...EXPORT });
  await client.fence('scratch', { allow: ['bob'], ...EXPORT });
  t.same(await listings(), ['ok', 'EFENCED', 'ok', 'EFENCED']);
  await t.rejects(client.fence('/', { allow: [], ...EXPORT }), {
    code: 'EINVAL',
    message: /no export/,
  });
  await cluster.restart({ exports: { scratch: { memory: true }, two, one } });
  t.same(await listings(), ['ok', 'EFENCED', 'ok', 'ok']);
  t.same(readdirSync(`${cluster.stateDir}/exports`).sort(), ['one', 'two']);
});

await t.test('a write that the disk holds up', { skip: needsSlowDisk() }, async (t) => {
  const disk = await mountSlowDisk(t);
  const cases = TRANSPORTS.flatMap((transport) =>
    ['inline', 'direct', 'batch', 'append'].map((kind) => [transport, kind]),
  );
  for (const [index, [transport, kind]] of cases.entries()) {
    await t.test(`is waited for by the fence: ${kind}, ${transport}`, async (t) => {
      const [name, scope] = [`slow${index}`, index % 3 ? 'file' : 'filesystem'];
      writeFileSync(`${disk.backing}/${name}`, '');
      const cluster = await startCluster(t, { root: disk.root, transport });
      t.teardown(() => disk.setStalling(false));
      const [ann, bob] = [await cluster.member('ann'), await cluster.join('bob')];
      const file = await bob.open(name, 'r+');
      disk.setStalling(true);
      const write = outcomeOf(writesOf(bob, file)[kind]());
      await until(() => disk.stalled.includes(`write /${name}`));

      const fence = watch(ann.client.fence(name, { allow: ['ann'], scope }));
      await until(async () => (await ann.client.getFence(name, { scope })) !== null);
      await ann.file.write('a member goes on', 0);
      await ann.client.fence('data', { allow: ['ann', 'bob'] });
      t.equal(fence.outcome, 'pending');
      disk.setStalling(false);
      await fence.promise;
      const landed = readFileSync(`${disk.backing}/${name}`);
      t.match(await write, /^(ok|EFENCED|EINDOUBT)$/);
      await bob.close().catch(() => {});
      t.same([landed.length > 0, readFileSync(`${disk.backing}/${name}`)], [true, landed]);
    });
  }
});
