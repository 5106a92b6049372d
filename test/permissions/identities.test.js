// Whom a caller acts as: squashing, local users, credentials, and servers that are not quite root.
import { once } from 'node:events';
import { chmodSync, existsSync, readdirSync, statSync, writeFileSync } from 'node:fs';

import { serve } from 'dafs-native';
import t from 'tap';

import { needs, needsRoot } from '../support/environment.js';
import { runModule, spawnServer, startClient, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import {
  AUDIT,
  codeOf,
  makerOf,
  modeOf,
  NOBODY,
  sharedDirectory,
  STAFF,
  startSite,
  USERS,
} from './users.js';

const skip = needsRoot() || needs({ 'util-linux': 'setpriv' });
const { alice: ALICE, bob: BOB } = USERS;
const pair = ({ uid, gid }) => [uid, gid];
const GUEST = { uid: 51009, gid: 51010, groups: [AUDIT] };

await t.test('root, its group and users with no account', { skip }, async (t) => {
  const exports = {
    usual: sharedDirectory(t),
    memory: { memory: true },
    unsquashed: { root: sharedDirectory(t), rootSquash: false },
    guests: { memory: true, anonymous: GUEST },
  };
  const users = { mapped: BOB, named: 'root' };
  const { join } = await startSite(t, { exports, rootSquash: undefined, auth: { users } });
  const nobody = [NOBODY, NOBODY];
  const wheel = [USERS.wheel.uid, NOBODY];
  const expected = {
    root: [nobody, nobody, [0, 0], pair(GUEST)],
    named: [nobody, nobody, [0, 0], pair(GUEST)],
    operator: [nobody, nobody, [0, STAFF], pair(GUEST)],
    wheel: [wheel, wheel, pair(USERS.wheel), [USERS.wheel.uid, GUEST.gid]],
    'no such user': [nobody, nobody, nobody, pair(GUEST)],
    mapped: Array(4).fill(pair(BOB)),
  };
  for (const [name, ids] of Object.entries(expected)) {
    const client = await join(name);
    const made = Object.keys(exports).map((directory) => makerOf(client, directory));
    t.strictSame(await Promise.all(made), ids, name);
  }

  for (const root of [exports.usual, exports.unsquashed.root]) {
    writeFileSync(`${root}/group`, '', { mode: 0o640 });
    writeFileSync(`${root}/none`, '', { mode: 0 });
  }
  const reads = async (name, file) => {
    const client = await join(name);
    return Promise.all(
      ['usual', 'unsquashed'].map((at) => codeOf(client.readFile(`${at}/${file}`))),
    );
  };
  t.strictSame(await reads('wheel', 'group'), ['EACCES', 'ok'], 'group 0, also as a further one');
  t.strictSame(await reads('root', 'none'), ['EACCES', 'ok']);
  t.strictSame(await reads('operator', 'none'), ['EACCES', 'ok']);
});

await t.test("root is squashed under 'none', and not without auth", { skip }, async (t) => {
  for (const [options, id] of [
    [{ auth: undefined }, 0],
    [{ auth: 'none' }, NOBODY],
    [{ auth: 'none', rootSquash: false }, 0],
    [{ auth: { local: true } }, NOBODY],
  ]) {
    const server = await serve({ root: sharedDirectory(t), port: 0, ...options });
    t.teardown(() => server.close());
    for (const transport of ['shm', 'tcp']) {
      const client = await startClient(t, server.url, { transport });
      t.strictSame(await makerOf(client), [id, id], `${JSON.stringify(options)} on ${transport}`);
    }
  }
});

/** The start of a module that loads all it needs as root, and then is this user for good. */
const becoming = ({ uid, gid, groups }) => `
  import { connect, serve } from 'dafs-native';
  await (await serve({ memory: true, port: 0 }).then(async (own) => {
    await (await connect(own.url)).close();
    return own;
  })).close();
  process.setgroups(${JSON.stringify(groups)});
  process.setgid(${gid});
  process.setuid(${uid});`;

await t.test('a real local user acts as itself', { skip }, async (t) => {
  const { url, root, join } = await startSite(t, {
    root: sharedDirectory(t),
    auth: { local: true },
  });
  const boss = await join('root');
  await boss.writeFile('staff', '', { mode: 0o640 });
  await boss.chown('staff', 0, STAFF);
  const { stdout, stderr } = await runModule(`${becoming(ALICE)}
    for (const transport of ['shm', 'tcp']) {
      const client = await connect('${url}', { transport });
      await client.writeFile(transport, '');
      console.log(await client.readFile('staff').then(() => 'ok', ({ code }) => code));
    }`);
  t.equal(stderr, '');
  t.strictSame(pair(statSync(`${root}/shm`)), pair(ALICE));
  // She has no account, and on tcp the kernel names only the user.
  t.strictSame(pair(statSync(`${root}/tcp`)), [ALICE.uid, NOBODY]);
  t.equal(stdout, 'ok\nEACCES\n');
});

await t.test('a server that is not root acts as itself', { skip }, async (t) => {
  const root = sharedDirectory(t);
  writeFileSync(`${root}/roots`, '', { mode: 0o600 });
  const { stdout, stderr } = await runModule(`${becoming(ALICE)}
    const server = await serve({
      exports: { disk: '${root}', memory: { memory: true } },
      stateDir: '${sharedDirectory(t)}/state',
      port: 0,
      rootSquash: false,
      auth: { authenticate: () => ({ name: 'root', uid: 0, gid: 0 }), trusted: ['root'] },
    });
    for (const actAs of [undefined, ${JSON.stringify(BOB)}]) {
      const client = await connect(server.url, { auth: { authenticate() {}, actAs } });
      for (const name of ['disk', 'memory']) {
        const { uid, gid } = await client.stat(await client.mkdtemp(name + '/'));
        console.log(uid, gid);
      }
      await client.readFile('disk/roots').catch(({ code }) => console.log(code));
      await client.close();
    }
    await server.close();`);
  t.equal(stderr, '');
  t.equal(stdout, `${`${ALICE.uid} ${ALICE.gid}\n`.repeat(2)}EACCES\n`.repeat(2));
});

for (const lacking of ['setuid', 'setgid']) {
  await t.test(
    `a root server that cannot ${lacking} does nothing for users`,
    { skip },
    async (t) => {
      const root = sharedDirectory(t);
      writeFileSync(`${root}/file`, 'data');
      chmodSync(`${root}/file`, 0o666);
      const wrapper = ['setpriv', `--bounding-set=-${lacking}`, `--inh-caps=-${lacking}`];
      const { url, child, ended } = await spawnServer(t, {
        root,
        wrapper,
        args: ['--auth', 'none'],
      });
      const client = await startClient(t, url);
      const calls = [
        client.readFile('file'),
        client.stat('file'),
        client.readdir('/'),
        client.writeFile('new', ''),
        client.unlink('file'),
      ];
      t.strictSame(await Promise.all(calls.map(codeOf)), Array(5).fill('EPERM'));
      t.strictSame(readdirSync(root), ['file']);
      await client.close();
      child.kill();
      t.match((await ended).stderr, /CAP_SETUID and CAP_SETGID/, 'and says why');
    },
  );
}

await t.test('acting as another', { skip }, async (t) => {
  const exports = {
    open: sharedDirectory(t),
    listed: { memory: true, access: { write: ['alice'], read: ['gateway'] } },
  };
  const auth = { trusted: ['gateway'], users: { robert: BOB } };
  const { join, url } = await startSite(t, { exports, auth, rootSquash: true });
  for (const [actAs, ids] of [
    [ALICE, pair(ALICE)],
    ['robert', pair(BOB)],
    ['root', [NOBODY, NOBODY]],
    [USERS.root, [NOBODY, NOBODY]],
  ])
    t.strictSame(
      await makerOf(await join('gateway', { actAs }), 'open'),
      ids,
      JSON.stringify(actAs),
    );
  t.equal(await codeOf(join('gateway', { actAs: 'no such user' })), 'EAUTH');
  for (const name of ['bob', 'root'])
    t.equal(await codeOf(join(name, { actAs: ALICE })), 'EAUTH', `${name} is not trusted`);

  const proxy = await startProxy(t, url);
  const client = await join('gateway', { actAs: ALICE, url: proxy.url, transport: 'tcp' });
  t.equal(await codeOf(client.writeFile('listed/f', '')), 'EACCES', 'lists go by its own name');
  await client.writeFile('open/hers', 'data', { mode: 0o600 });
  const file = await client.open('open/hers', 'r+');
  proxy.links[0].cut();
  t.strictSame(await makerOf(client, 'open'), pair(ALICE), 'after a reconnection');
  t.equal(await file.readFile('utf8'), 'data');
  t.equal(client.stats().reconnects, 1);
});

await t.test('without auth, root may act as anybody', { skip }, async (t) => {
  const server = await serve({ root: sharedDirectory(t), port: 0 });
  t.teardown(() => server.close());
  const client = await startClient(t, server.url, { auth: { actAs: BOB } });
  t.strictSame(await makerOf(client), pair(BOB));
});

await t.test("a user's state outlasts a restart", { skip }, async (t) => {
  const settings = { root: sharedDirectory(t), auth: { trusted: ['gateway'] } };
  const first = await startSite(t, settings);
  const users = [await first.join('alice'), await first.join('gateway', { actAs: ALICE })];
  const held = [];
  for (const [index, client] of users.entries()) {
    await client.mkdir(`${index}`, 0o700);
    const file = await client.open(`${index}/f`, 'w+', 0o444);
    await file.write('before');
    const lock = await file.lock({ autorecover: true });
    await file.write('during', 0);
    held.push({ client, file, lock, path: `${index}/f` });
  }
  await users[0].writeFile('shared', '');
  const bobs = await (await first.join('bob')).open('shared');
  await users[0].chmod('shared', 0o600);

  await first.server.close();
  await startSite(t, { ...settings, port: Number(new URL(first.url).port) });
  for (const { client, file, lock, path } of held) {
    await file.append('!');
    await lock.rollback();
    await file.append('+');
    t.equal(await client.readFile(path, 'utf8'), 'before+');
    t.equal(await modeOf(client, path), '444');
    t.strictSame(await makerOf(client), pair(ALICE));
  }
  t.equal(await codeOf(bobs.readFile()), 'ESTALE', "another's file needs its permission again");
});

await t.test("a user's changes happen once, and a dead user's are undone", { skip }, async (t) => {
  const { join, url, root } = await startSite(t, { root: sharedDirectory(t), leaseMs: 3_600_000 });
  const proxy = await startProxy(t, url);
  const options = { url: proxy.url, transport: 'tcp', clientId: 'hers', endOnTimeout: true };
  const alice = await join('alice', options);
  // She may not read this directory, and the server has to sync it.
  await alice.mkdir('drop', 0o300);
  const file = await alice.open('drop/log', 'w', 0o200);
  const changes = [
    [() => alice.mkdir('drop/made'), () => existsSync(`${root}/drop/made`)],
    [() => alice.rename('drop/made', 'drop/moved'), () => existsSync(`${root}/drop/moved`)],
    [() => file.append('once'), () => statSync(`${root}/drop/log`).size > 0],
  ];
  for (const [change, hasHappened] of changes) {
    proxy.links.at(-1).cutWhen(hasHappened);
    await Promise.all([change(), once(alice, 'reconnect')]);
  }
  t.strictSame(readdirSync(`${root}/drop`).sort(), ['log', 'moved']);

  await file.lock({ autorecover: true });
  await file.write('overwritten', 0);
  await join('alice', { clientId: 'hers' });
  const boss = await join('root');
  await until(async () => (await boss.listLocks()).length === 0);
  t.equal(await boss.readFile('drop/log', 'utf8'), 'once');
  t.strictSame(pair(await boss.stat('drop/log')), pair(ALICE));
});
