// Servers as operators run them, with clients and commands in other processes.
import { mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';

import t from 'tap';

import { asUser, openDirectory, passwordFileOf } from '../auth/setting.js';
import { mount, script } from '../mount/setting.js';
import { CLI, PROJECT } from '../support/environment.js';
import { run, seededBytes } from '../support/fixtures.js';
import { startKdc } from '../support/kdc.js';
import { SERVER, startRemoteClient } from './fabric.js';
import { deploy } from './operator.js';

const MIB = 2 ** 20;
const DATA = seededBytes(MIB + 1);
/** Accounts that every Debian system has. */
const UIDS = { daemon: 1, bin: 2, sys: 3, games: 5 };
const NOBODY = 65534;

/** Runs a Node program with `--transport rdma`, which fails rather than fall back. */
async function runOverRdma(t, program, args, { wrapper = [], env } = {}) {
  const [command, ...rest] = [...wrapper, process.execPath, ...program, '--transport=rdma'];
  const { status, stderr } = await run(command, [...rest, ...args], { env });
  t.same({ status, stderr }, { status: 0, stderr: '' });
}

const problemsOf = ({ log }) =>
  log.filter(({ level, event }) => level !== 'info' && event !== 'advice');

await t.test('the gzip example, against a root server that squashes', async (t) => {
  const server = await deploy(t, ['--auth', 'none']);
  const gzip = [`${PROJECT}examples/gzip/gzip.js`];
  const path = `${server.root}/big`;
  const content = Buffer.concat([DATA, Buffer.alloc(MIB, 'text'), DATA]);
  writeFileSync(path, content);
  await runOverRdma(t, gzip, ['-1', '--keep', `${server.url}/big`]);
  t.ok(gunzipSync(readFileSync(`${path}.gz`)).equals(content), 'zlib reads the archive');
  t.equal(statSync(`${path}.gz`).uid, NOBODY);
  rmSync(path);
  await runOverRdma(t, gzip, ['-d', `${server.url}/big.gz`]);
  t.ok(readFileSync(path).equals(content), 'the file comes back');
  t.same(problemsOf(server), []);
});

await t.test('a root server with passwords and Kerberos', async (t) => {
  const kdc = await startKdc(t, [`dafs/${SERVER}`, 'sys', 'games', 'root']);
  const passwordFile = passwordFileOf(t, { daemon: 'first', bin: 'second', root: 'third' });
  const keytab = kdc.keytabOf(`dafs/${SERVER}`);
  // In the emulated guest, a restart takes longer than the usual lease.
  const flags = ['--password-file', passwordFile, '--keytab', keytab, '--lease', '120'];
  const server = await deploy(t, flags);
  const { root, url } = server;
  const byKerberos = (user) => ({ kerberos: { keytab: kdc.keytabOf(user) } });
  const logins = {
    daemon: { user: 'daemon', password: 'first', allowCleartext: true },
    bin: { user: 'bin', password: 'second', allowCleartext: true },
    sys: byKerberos('sys'),
    games: byKerberos('games'),
  };
  const clients = {};
  for (const [user, auth] of Object.entries(logins))
    clients[user] = await startRemoteClient(t, url, { auth });

  await t.test('four users work at once, each with its own rights', async (t) => {
    const work = async ([user, client]) => {
      const data = seededBytes(200_000, user);
      await client.writeFile(user, data, { mode: 0o600 });
      t.ok((await client.readFile(user)).equals(data));
      t.same([client.transport, statSync(`${root}/${user}`).uid], ['rdma', UIDS[user]]);
    };
    await Promise.all(Object.entries(clients).map(work));
    await t.rejects(clients.daemon.readFile('sys'), { code: 'EACCES' });
    await t.rejects(clients.games.readFile('bin'), { code: 'EACCES' });
    const wrong = { transport: 'rdma', auth: { ...logins.bin, password: 'first' } };
    await t.rejects(startRemoteClient(t, url, wrong), { code: 'EAUTH' });
  });

  await t.test('root is squashed, however it logs in', async (t) => {
    writeFileSync(`${root}/secret`, 'secret', { mode: 0o600 });
    const byPassword = { user: 'root', password: 'third', allowCleartext: true };
    for (const [name, auth] of Object.entries({ byPassword, byKerberos: byKerberos('root') })) {
      const client = await startRemoteClient(t, url, { auth });
      await client.writeFile(name, 'data');
      t.same([client.transport, statSync(`${root}/${name}`).uid], ['rdma', NOBODY]);
      await t.rejects(client.readFile('secret'), { code: 'EACCES' });
    }
  });

  await t.test('a mount, a lock and an open file outlast a killed server', async (t) => {
    const env = { KRB5CCNAME: kdc.kinit('games') };
    const { path } = await mount(t, url, ['--transport', 'rdma', '--kerberos'], { env });
    const local = `${openDirectory(t)}/data`;
    writeFileSync(local, DATA);
    t.match(await script(path, `cp ${local} before`), { status: 0 });
    const file = await clients.daemon.open('locked', 'w+', 0o666);
    await file.chmod(0o666);
    const lock = await file.lock();

    await server.restart();
    await file.write(DATA, 0, DATA.length, 0);
    t.match(await script(path, `cp before after; cmp locked ${local}`), { status: 0 });
    t.ok(readFileSync(`${root}/after`).equals(DATA));
    t.equal(statSync(`${root}/after`).uid, UIDS.games);
    t.notOk(lock.signal.aborted);
    await t.rejects((await clients.sys.open('locked', 'r+')).lock(), { code: 'EAGAIN' });
    t.same([clients.daemon.transport, clients.sys.transport], ['rdma', 'rdma']);
    await file.close();
  });

  t.same(problemsOf(server), []);
});

await t.test('dafs cp between plain users, with the usual memlock limit', async (t) => {
  const plain = (uid) => ['prlimit', `--memlock=${8 * MIB}`, ...asUser(uid)];
  const server = await deploy(t, ['--auth', 'none'], plain(UIDS.daemon));
  const local = openDirectory(t);
  mkdirSync(`${local}/tree/branch`, { recursive: true });
  writeFileSync(`${local}/tree/branch/large`, DATA);
  writeFileSync(`${local}/tree/small`, 'small');
  const copy = (...paths) =>
    runOverRdma(t, [CLI, 'cp'], ['-r', '--rdma-tos=106', ...paths], { wrapper: plain(UIDS.bin) });
  await copy(`${local}/tree`, `${server.url}/tree`);
  t.equal(statSync(`${server.root}/tree/small`).uid, UIDS.daemon);
  await copy(`${server.url}/tree`, `${local}/back`);
  t.ok(readFileSync(`${local}/back/branch/large`).equals(DATA));
  t.equal(readFileSync(`${local}/back/small`, 'utf8'), 'small');
  t.same(problemsOf(server), []);
});
