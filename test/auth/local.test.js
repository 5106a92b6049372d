// Who gets in on the kernel's word: by default, with 'none', and with `local`.
import { chmodSync, chownSync } from 'node:fs';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

import { serve } from 'dafs-native';
import t from 'tap';

import { needs, needsRoot, PROJECT } from '../support/environment.js';
import { finished, plainEnvironment } from '../support/fixtures.js';
import {
  asUser,
  attempt,
  attemptsUnder,
  openDirectory,
  passwordFileOf,
  startWith,
} from './setting.js';

const [OWNER, FRIEND, STRANGER] = [61001, 61002, 61003];
const skip = needsRoot() || needs({ 'util-linux': 'setpriv' });

/** The socket is open to all, so that only the server can keep anybody out. */
function everyWayTo({ url, socketPath }) {
  chmodSync(socketPath, 0o777);
  return [{ transport: 'shm' }, { transport: 'tcp' }, { socketPath }].map((each) => [url, each]);
}
const ADMITTED = ['shm', 'tcp', 'shm'];
const REFUSED = ['EAUTH', 'EAUTH', 'EAUTH'];

async function start(t, options) {
  const socketPath = `${openDirectory(t)}/socket`;
  const started = await startWith(t, { socketPath, ...options });
  return { ...started, ways: everyWayTo({ ...started, socketPath }) };
}

t.test('by default, only the own user and root get in', { skip }, async (t) => {
  const root = openDirectory(t);
  const home = openDirectory(t);
  chownSync(home, OWNER, OWNER);
  const options = { root, port: 0, socketPath: `${home}/socket`, stateDir: `${home}/state` };
  const source = `
    import { serve } from 'dafs-native';
    const server = await serve(${JSON.stringify(options)});
    console.log(server.url);
    process.stdin.resume().on('end', () => {
      console.log(server.stats().refusedLogins);
      server.close();
    });`;
  const [command, ...args] = [...asUser(OWNER), process.execPath, '--input-type=module', '-e'];
  const child = spawn(command, [...args, source], { cwd: PROJECT, env: plainEnvironment() });
  t.teardown(() => child.kill('SIGKILL'));
  const ended = finished(child);
  const [url] = await once(createInterface(child.stdout), 'line');
  const ways = everyWayTo({ url, ...options });

  t.strictSame(await Promise.all(ways.map((way) => attempt(...way))), ADMITTED, 'root');
  t.strictSame(await attemptsUnder(asUser(OWNER), ways), ADMITTED, 'its own user');
  t.strictSame(await attemptsUnder(asUser(STRANGER), ways), REFUSED, 'another');
  const inOwnersGroup = ['setpriv', `--reuid=${STRANGER}`, `--regid=${OWNER}`, '--groups=0'];
  t.strictSame(await attemptsUnder(inOwnersGroup, ways), REFUSED, 'groups count for nothing');
  child.stdin.end();
  t.equal((await ended).stdout, `${url}\n6\n`, 'refusals are counted');
});

t.test('a server of root admits no other user, wherever that is', { skip }, async (t) => {
  const { ways } = await start(t);
  const elsewhere = ['unshare', '--net'];
  const bySocket = ways.slice(2);
  t.strictSame(await attemptsUnder(asUser(65534), ways), REFUSED);
  t.strictSame(await attemptsUnder(elsewhere, bySocket), ['shm'], 'root in another network');
  t.strictSame(await attemptsUnder([...elsewhere, ...asUser(STRANGER)], bySocket), ['EAUTH']);
});

t.test('without auth, a server listens on any loopback address', async (t) => {
  for (const host of ['localhost', '127.0.0.2'])
    t.equal(await attempt((await startWith(t, { host })).url, { transport: 'tcp' }), 'tcp', host);
});

t.test("'none' admits anybody, and still tells local users apart", { skip }, async (t) => {
  t.strictSame(
    await attemptsUnder(asUser(STRANGER), (await start(t, { auth: 'none' })).ways),
    ADMITTED,
  );
  const { ways } = await start(t, { auth: 'none', access: { read: [`uid:${FRIEND}`] } });
  t.strictSame(await attemptsUnder(asUser(FRIEND), ways), ADMITTED);
  t.match(await attempt(...ways[1]), { code: 'EACCES' });
});

t.test('`local` admits all users of the host, or those that it lists', { skip }, async (t) => {
  const all = await start(t, { auth: { local: true } });
  const some = await start(t, { auth: { local: [FRIEND] } });
  const both = [...all.ways, ...some.ways];
  t.strictSame(await attemptsUnder(asUser(FRIEND), both), [...ADMITTED, ...ADMITTED]);
  t.strictSame(await attemptsUnder(asUser(STRANGER), both), [...ADMITTED, ...REFUSED]);
  t.match(await attempt(some.url), { code: 'EAUTH' }, 'root is not on the list');
});

t.test("with auth, neither root nor the server's user gets in without it", async (t) => {
  const { ways } = await start(t, { auth: { passwordFile: passwordFileOf(t, { alice: 'x' }) } });
  for (const way of ways)
    t.match(await attempt(...way), { code: 'EAUTH', message: /not admit.*; it takes a password/ });
});

t.test('a client that brings what the server does not take learns what it does', async (t) => {
  const usual = await startWith(t);
  t.match(await attempt(usual.url, { auth: { user: 'alice', password: 'x' } }), {
    code: 'EAUTH',
    message: /does not take a password; it takes certain users of its own host/,
  });
  const open = await startWith(t, { auth: 'none' });
  t.match(await attempt(open.url, { auth: { authenticate() {} } }), {
    code: 'EAUTH',
    message: /does not take the application's own exchange; it takes anyone/,
  });
  t.equal(await attempt(open.url, { auth: { user: 'alice', password: 'x' } }), 'shm');
});

t.test('an auth that would admit nobody, or that is misspelt, is refused', async (t) => {
  const cases = [
    [{}, /needs one of passwordFile/],
    [{ local: false }, /needs one of passwordFile/],
    [{ passwordfile: 'x' }, /'auth.passwordfile'. Did you mean 'passwordFile'/],
    [{ certificates: true }, /'auth.certificates'.* needs 'tls.ca'/],
    [{ local: true, serverPassword: 'x' }, /needs 'auth.passwordFile'/],
    [{ local: ['alice'] }, /'auth.local/],
    ['None', /'none'/],
    [false, /'auth'/],
    [null, /'auth'/],
  ];
  for (const [auth, message] of cases)
    await t.rejects(serve({ memory: true, port: 0, auth }), { name: 'TypeError', message });
});
