// What a root server does for a caller, beyond what kernel.test.js can compare with node:fs.
import { readdirSync, readFileSync } from 'node:fs';
import fs from 'node:fs/promises';

import t from 'tap';

import { entry } from '../support/batches.js';
import { needsRoot } from '../support/environment.js';
import { locking, writing } from '../support/raw-cluster.js';
import { Access, Files, Type } from '../support/raw-peer.js';
import { allOf, exceptions, requestsIn, requestsOn } from './requests.js';
import { AUDIT, codeOf, idsOf, modeOf, startSite, STORES, USERS } from './users.js';

/** CAP_NET_RAW, permitted and effective. */
const CAPABILITY = Buffer.from('01000002' + '00200000' + '00'.repeat(12), 'hex');

const skip = needsRoot();

for (const [store, newExport] of Object.entries(STORES)) {
  await t.test(`on ${store}`, { skip }, async (t) => {
    const { join, joinRaw, server } = await startSite(t, newExport(t));
    const [root, alice, bob] = [await join('root'), await join('alice'), await join('bob')];
    const make = async (path, mode, { uid, gid } = USERS.root) => {
      await (path.endsWith('/') ? root.mkdir(path) : root.writeFile(path, 'data'));
      await root.chown(path, uid, gid);
      await root.chmod(path, mode);
    };

    await t.test("a handle does not pass its file's permissions", async (t) => {
      await make('private/', 0o700, USERS.bob);
      for (const name of ['a', 'b']) await make(`private/${name}`, 0o600, USERS.bob);
      const [owner, other] = [await joinRaw('bob'), await joinRaw('alice')];
      const directory = await owner.lookUp('private');
      const second = { directory, name: 'b', file: await owner.lookUp('private', 'b') };
      // The server then reaches the file through the owner's descriptor.
      const open = await owner.open('a', { file: directory });
      const { using, reading, writing, owning, fencing } = requestsOn(other, open.file);
      const within = {
        ...allOf(requestsIn(other, directory, 'a', second)),
        LOOKUPP: ['LOOKUPP', { file: directory }],
      };
      for (const when of ['open', 'closed']) {
        const denied = allOf([using, reading, writing, within]);
        t.strictSame(await exceptions(other, denied, 'ACCES'), {}, when);
        t.strictSame(await exceptions(other, allOf([owning, fencing]), 'PERM'), {}, when);
        await owner.call('CLOSE', open);
      }
      t.equal(await bob.readFile('private/a', 'utf8'), 'data');
    });

    await t.test('an open file outlasts its permissions', async (t) => {
      const file = await alice.open('outlasts', 'w+', 0);
      await file.write('data');
      await file.append('+');
      await file.truncate(2);
      await file.sync();
      await file.advise('willneed');
      t.equal(await file.testLock(), null);
      t.equal((await file.read(Buffer.alloc(9), 0, 9, 0)).bytesRead, 2);
      t.equal(await codeOf(alice.open('outlasts')), 'EACCES');
    });

    await t.test('extended attributes', async (t) => {
      await make('own', 0o644, USERS.alice);
      await make('theirs', 0o600);
      await make('sticky/', 0o1777);
      for (const path of ['own', 'theirs'])
        for (const name of ['user.a', 'trusted.a']) await root.setXattr(path, name, 'value');
      t.strictSame(await alice.listXattr('own'), ['user.a'], 'trusted ones are not even listed');
      const cases = [
        ['getXattr', 'own', 'user.a', 'ok'],
        ['setXattr', 'own', 'user.b', 'ok'],
        ['getXattr', 'own', 'trusted.a', 'ENODATA'],
        ['setXattr', 'own', 'trusted.a', 'EPERM'],
        ['removeXattr', 'own', 'trusted.a', 'EPERM'],
        ['setXattr', 'own', 'security.capability', 'EPERM'],
        ['getXattr', 'theirs', 'user.a', 'EACCES'],
        ['setXattr', 'theirs', 'user.a', 'EACCES'],
        ['removeXattr', 'theirs', 'user.a', 'EACCES'],
        ['setXattr', 'sticky', 'user.a', 'EPERM'],
      ];
      for (const [call, path, name, code] of cases) {
        const value = call === 'setXattr' ? [CAPABILITY] : [];
        t.equal(await codeOf(alice[call](path, name, ...value)), code, `${call} ${path} ${name}`);
      }
    });

    await t.test('a changed program loses its set-id bits and capabilities', async (t) => {
      const opened = (work) => async (path) => work(await alice.open(path, 'r+'));
      const large = Buffer.alloc(100_000);
      const changes = {
        write: opened((file) => file.write('x')),
        'direct write': opened((file) => file.write(large)),
        'batch write': opened((file) =>
          alice.submitBatch([entry(file, 'write', large, 0)])[0].wait(),
        ),
        append: opened((file) => file.append('x')),
        ftruncate: opened((file) => file.truncate(1)),
        truncate: (path) => alice.truncate(path, 1),
        'open to empty': (path) => alice.open(path, 'w'),
      };
      for (const [name, change] of Object.entries(changes)) {
        await make(name, 0o6777);
        await root.setXattr(name, 'security.capability', CAPABILITY);
        await change(name);
        t.strictSame([await modeOf(root, name), await root.listXattr(name)], ['777', []], name);
      }
      await make('kept', 0o6777);
      await root.appendFile('kept', 'x');
      t.equal(await modeOf(root, 'kept'), '6777', "root's own change leaves the bits");
    });

    await t.test("an append that shares a write with root's is still the user's", async (t) => {
      await make('log', 0o666);
      const clients = [await joinRaw('root'), await joinRaw('alice')];
      const opens = [await clients[0].open('log'), await clients[1].open('log')];
      const append = (index) => clients[index].ok('APPEND_INLINE', writing(opens[index], 'x'));
      let groups;
      do {
        await root.chmod('log', 0o4777);
        const before = server.stats().appendSyncs;
        await Promise.all([append(0), append(0), append(1)]);
        groups = server.stats().appendSyncs - before;
        t.equal(await modeOf(root, 'log'), '777');
      } while (groups === 3);
    });

    await t.test("a rollback does not put a user's bytes into a set-id program", async (t) => {
      await make('program', 0o777);
      const file = await alice.open('program', 'r+');
      await file.write('mine', 0);
      const lock = await file.lock({ autorecover: true });
      await file.write('data', 0);
      await root.chmod('program', 0o6755);
      await lock.rollback();
      t.equal(await root.readFile('program', 'utf8'), 'mine');
      t.equal(await modeOf(root, 'program'), '755');
    });

    await t.test('what its owner reclaims without permission writes as the owner', async (t) => {
      await make('reclaimed', 0o2555, { uid: USERS.alice.uid, gid: 0 });
      const raw = await joinRaw('alice');
      const reclaim = { claim: 1, file: await raw.lookUp('reclaimed'), owner: 'o' };
      const { file, stateId } = await raw.ok('OPEN', { ...reclaim, access: Access.WRITE });
      await raw.ok('WRITE_INLINE', writing({ file, stateId }, 'x'));
      t.equal(await modeOf(root, 'reclaimed'), '555');
    });

    await t.test("only root makes devices, and all else is its maker's", async (t) => {
      const raw = await joinRaw('alice');
      const device = { major: 0, minor: 0x7777 };
      for (const type of [Type.CHARACTER_DEVICE, Type.BLOCK_DEVICE]) {
        const input = { file: raw.root, name: 'device', type, device, attributes: {} };
        t.equal(await raw.status('CREATE', input), 'PERM');
      }
      await new Files(raw).create('fifo', Type.FIFO);
      await (await alice.openUnlinked('/')).link('unnamed');
      for (const path of ['fifo', 'unnamed'])
        t.strictSame(await idsOf(root, path), [USERS.alice.uid, USERS.alice.gid], path);
      const given = { create: 1, attributes: { owner: '0', mode: 0o4755 } };
      t.equal(await raw.status('OPEN', raw.opening('gift', given)), 'PERM');
    });

    await t.test("a directory keeps an inherited bit, whatever the server's umask", async (t) => {
      await make('project/', 0o2777, { uid: 0, gid: AUDIT });
      const raw = await joinRaw('alice');
      const file = await raw.lookUp('project');
      const umask = process.umask(0o077);
      t.teardown(() => process.umask(umask));
      await new Files(raw).create('sub', Type.DIRECTORY, { file, attributes: { mode: 0o775 } });
      await raw.open('program', { file, create: 1, attributes: { mode: 0o2775 } });
      t.equal(await modeOf(root, 'project/sub'), '2775');
      t.equal(await modeOf(root, 'project/program'), '775', 'a program does not get the group');
    });

    await t.test('a listing needs read permission, and its stats search permission', async (t) => {
      await make('names/', 0o744);
      await make('names/file', 0o644);
      t.strictSame(await alice.readdir('names'), ['file']);
      t.equal(await codeOf(alice.readdir('names', { withStats: true })), 'EACCES');
    });

    await t.test("'.' and '..' need search permission, but no place on a fence list", async (t) => {
      await make('unsearched/', 0o744);
      t.equal(await codeOf(alice.stat('unsearched/')), 'ok');
      for (const path of ['unsearched/.', 'unsearched/..'])
        t.equal(await codeOf(alice.stat(path)), 'EACCES', path);
      await root.fence('unsearched', { allow: ['another'] });
      t.equal(await codeOf(root.unfence('unsearched/.')), 'ok');
    });

    await t.test('locks are listed only in directories that the caller may read', async (t) => {
      await make('locks/', 0o755);
      const modes = { open: 0o755, unread: 0o711, shut: 0o700 };
      const holder = await joinRaw('root');
      for (const [name, mode] of Object.entries(modes)) {
        await make(`locks/${name}/`, mode, USERS.bob);
        await make(`locks/${name}/below/`, 0o755);
        const file = await holder.lookUp('locks', name, 'below');
        await holder.ok(
          'LOCK',
          locking(await holder.open('f', { file, create: 1, attributes: {} })),
        );
      }
      const seen = async (client, top) =>
        (await client.listLocks(top)).map(({ path }) => path.split('/')[2]).sort();
      t.strictSame(await seen(alice, '/'), ['open']);
      t.strictSame(await seen(alice, 'locks/unread'), []);
      t.strictSame(await seen(bob, '/'), ['open', 'shut', 'unread']);
    });

    await t.test('without a list, owners and writers may fence', async (t) => {
      await make('owned', 0o400, USERS.alice);
      await make('writable', 0o666);
      await make('readable', 0o644);
      const fence = (client, path, scope) => codeOf(client.unfence(path, { scope }));
      t.equal(await fence(alice, 'owned'), 'ok');
      t.equal(await fence(alice, 'writable'), 'ok');
      t.equal(await fence(alice, 'readable'), 'EPERM');
      t.equal(await fence(root, 'owned'), 'ok');
      t.equal(await fence(alice, 'readable', 'filesystem'), 'ok');
      await root.chmod('/', 0o755);
      t.equal(await fence(alice, 'owned', 'filesystem'), 'EPERM', "it goes by the export's root");
    });
  });
}

function credentialsOf(thread) {
  const status = readFileSync(`/proc/self/task/${thread}/status`, 'latin1');
  return status.match(/^(Uid|Gid|Groups|Cap\w+):.*/gm).join();
}

await t.test('users at work together, and the application, keep their ids', { skip }, async (t) => {
  const own = credentialsOf(process.pid);
  const { join, root } = await startSite(t, STORES.directory(t));
  const names = ['root', 'alice', 'bob', 'carol'];
  const clients = await Promise.all(names.map((name) => join(name)));
  for (const [index, name] of names.entries()) {
    await clients[index].mkdir(name, 0o700);
    await clients[index].writeFile(`${name}/secret`, name);
  }

  const wrong = new Set();
  const expect = (what, isRight) => isRight || wrong.add(what);
  const work = async (index) => {
    const [client, name, neighbour] = [clients[index], names[index], names[(index + 1) % 4]];
    for (let round = 0; round < 25; round++) {
      const file = await client.openUnlinked(name);
      const { uid, gid } = await file.stat();
      expect(`what ${name} makes`, uid === USERS[name].uid && gid === USERS[name].gid);
      await file.close();
      expect(`${name} at home`, (await client.readFile(`${name}/secret`, 'utf8')) === name);
      for (const call of ['stat', 'access', 'readFile']) {
        const code = await codeOf(client[call](`${neighbour}/secret`));
        expect(`${name} next door`, code === (name === 'root' ? 'ok' : 'EACCES'));
      }
    }
  };
  let isOver = false;
  const application = async () => {
    while (!isOver) {
      expect('the main thread', credentialsOf(process.pid) === own);
      // It takes CAP_CHOWN, and a way into the directory.
      const { uid, gid } = USERS.alice;
      expect("libuv's pool", (await codeOf(fs.chown(`${root}/alice/secret`, uid, gid))) === 'ok');
    }
  };
  const watching = Promise.all([application(), application()]);
  await Promise.all(Array.from({ length: 16 }, (_, each) => work(each % 4))).finally(
    () => (isOver = true),
  );
  await watching;
  t.strictSame([...wrong], []);
  const all = new Set(readdirSync('/proc/self/task').map(credentialsOf));
  t.strictSame([...all], [own], 'every thread is itself again');
});
