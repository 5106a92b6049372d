import crypto from 'node:crypto';
import { once } from 'node:events';
import { appendFileSync, rmSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { inspect } from 'node:util';

import { connect, serve } from 'dafs-native';
import t from 'tap';

import { hashPassword } from '../../dist/server/auth/password-hash.js';
import { Throttle } from '../../dist/server/auth/throttle.js';
import { needsRoot } from '../support/environment.js';
import { startClient, temporaryDirectory, until } from '../support/fixtures.js';
import { startRawServer } from '../support/raw-peer.js';
import {
  attempt,
  collectWarnings,
  lineFor,
  LOCAL_TRANSPORTS,
  passwordFileOf,
  startWith,
  timed,
  usesBackChannel,
  writePasswords,
} from './setting.js';

const SECRET = 'correct-horse';
const WRONG = { code: 'EAUTH', message: /the user or the password is wrong/ };
const as = (user, password, more) => ({ auth: { user, password, ...more } });
const ALICE = as('alice', SECRET);

async function start(t, passwords = { alice: SECRET }, more = {}) {
  const passwordFile = passwordFileOf(t, passwords);
  return Object.assign(await startWith(t, { auth: { passwordFile, ...more } }), { passwordFile });
}

/** All that a logger could find in these. */
const shown = (...values) =>
  inspect(values, { depth: null, showHidden: true, getters: true, maxStringLength: null });

t.test('the right password gets in, and no other', async (t) => {
  const { url, server } = await start(t, { alice: SECRET, bob: 'other', carol: SECRET });
  for (const transport of LOCAL_TRANSPORTS) {
    const client = await startClient(t, url, { ...ALICE, transport });
    t.ok(await usesBackChannel(client, server), `${transport}, with a back channel`);
  }
  t.equal(await attempt(url.replace('//', '//alice@'), { auth: { password: SECRET } }), 'shm');
  const wrong = [
    as('alice', SECRET.slice(0, -1)),
    as('bob', SECRET),
    as('carol', SECRET.toUpperCase()),
    as('Alice', SECRET),
    as('__proto__', SECRET),
  ];
  const errors = await Promise.all(wrong.map((options) => attempt(url, options)));
  for (const error of errors) t.match(error, WRONG);
  t.equal(new Set(errors.map(String)).size, 1, 'an unknown user is told the same');
  t.equal(server.stats().refusedLogins, wrong.length);
});

t.test('a hash is scrypt at full cost, with a salt of its own', async (t) => {
  const [hash, again] = [await hashPassword(SECRET), await hashPassword(SECRET)];
  t.match(hash, /^\$scrypt\$ln=15,r=8,p=3\$/);
  t.not(hash, again);
  const { url, passwordFile } = await start(t);
  writeFileSync(passwordFile, `alice:${hash}\n`);
  const crowd = await Promise.all(Array.from({ length: 30 }, () => attempt(url, ALICE)));
  t.strictSame(new Set(crowd), new Set(['shm']));
  t.match(await attempt(url, as('alice', hash)), WRONG, 'the hash is no password');
});

t.test('only a comparison in constant time lets a password in', async (t) => {
  const { timingSafeEqual } = crypto;
  const compareWith = (compare) => {
    crypto.timingSafeEqual = compare;
    syncBuiltinESMExports();
  };
  t.teardown(() => compareWith(timingSafeEqual));
  const { url } = await start(t);
  for (const when of ['at first', 'once the server remembers it']) {
    compareWith(() => false);
    t.match(await attempt(url, ALICE), WRONG, when);
    compareWith(timingSafeEqual);
    t.equal(await attempt(url, ALICE), 'shm');
  }
});

t.test('names and passwords are Unicode, however an accent is spelt', async (t) => {
  const [user, password] = ['zoë', ' pässwörd: 密码 🔑 '];
  const { url } = await start(t, { [user.normalize('NFD')]: password });
  for (const form of ['NFC', 'NFD'])
    t.equal(await attempt(url, as(user.normalize(form), password.normalize(form))), 'shm', form);
  t.equal(await attempt(url.replace('//', '//zo%C3%AB@'), { auth: { password } }), 'shm');
  t.match(await attempt(url, as(user, password.trim())), WRONG);
});

t.test('and so are the names in the settings', { skip: needsRoot() }, async (t) => {
  const [user, written] = ['zoë'.normalize('NFC'), 'zoë'.normalize('NFD')];
  const passwordFile = passwordFileOf(t, { [user]: SECRET });
  const auth = { passwordFile, users: { [written]: { uid: 61, gid: 61 } }, trusted: [written] };
  const { url } = await startWith(t, { auth, access: { write: [written] } });
  const client = await startClient(t, url, as(user, SECRET));
  t.equal((await client.stat(await client.mkdtemp('d'))).uid, 61);
  t.equal(await attempt(url, as(user, SECRET, { actAs: 'root' })), 'shm');
});

t.test('a change to the file counts at once', async (t) => {
  const { url, passwordFile } = await start(t);
  const earlier = await startClient(t, url, ALICE);
  appendFileSync(passwordFile, lineFor('bob', 'new'));
  t.equal(await attempt(url, as('bob', 'new')), 'shm');
  writePasswords(passwordFile, { alice: 'changed' });
  t.equal(await attempt(url, as('alice', 'changed')), 'shm');
  t.match(await attempt(url, ALICE), WRONG, 'though it was right before');
  t.match(await attempt(url, as('bob', 'new')), WRONG);
  writeFileSync(passwordFile, '');
  t.match(await attempt(url, as('carol', 'x')), WRONG, 'an empty file admits nobody');
  await t.resolves(earlier.stat('/'), 'a session outlasts its password');
});

t.test('a file that breaks admits nobody until it is mended', async (t) => {
  const warnings = collectWarnings(t);
  const { url, passwordFile } = await start(t);
  t.equal(await attempt(url, ALICE), 'shm');
  appendFileSync(passwordFile, `bob:${SECRET}\n`);
  const { outcome, ms } = await timed(() => attempt(url, ALICE));
  t.match(outcome, { code: 'EIO', message: /its log says why/ });
  t.ok(ms >= 250, 'slowly, or any caller could flood the log');
  await t.rejects(serve({ memory: true, port: 0, auth: { passwordFile } }), /line 2/);
  rmSync(passwordFile);
  t.match(await attempt(url, ALICE), { code: 'EIO' });
  await t.rejects(serve({ memory: true, port: 0, auth: { passwordFile } }), { code: 'ENOENT' });
  t.match(warnings, [{ message: /line 2: it is not NAME:HASH/ }, { message: /cannot be read/ }]);
  t.notMatch(shown(warnings), SECRET);
  writePasswords(passwordFile, { alice: SECRET });
  t.equal(await attempt(url, ALICE), 'shm');
});

t.test('guesses are slowed, also on many connections at once', async (t) => {
  const { url } = await start(t, { alice: SECRET, bob: 'other' });
  const guess = (user) =>
    timed(() =>
      Promise.all(
        ['shm', 'tcp', 'shm'].map((transport, n) =>
          attempt(url, { ...as(user, `${n}`), transport }),
        ),
      ),
    );
  const guesses = Promise.all([guess('alice'), guess('unknown')]);
  t.equal(await attempt(url, as('bob', 'other')), 'shm');
  for (const { outcome, ms } of await guesses) {
    t.match(outcome, [WRONG, WRONG, WRONG]);
    t.ok(ms >= 250 + 500 + 1000, `${Math.round(ms)} ms`);
  }
  t.equal(await attempt(url, ALICE), 'shm', 'and nobody is locked out');
});

t.test('the delay doubles up to 4 s, and holds up only its own key', async (t) => {
  const timers = [];
  const throttle = new Throttle({ after: (delayMs, fire) => timers.push({ delayMs, fire }) });
  const [never, right, wrong] = [() => false, async () => true, async () => false];
  const guesses = Array.from({ length: 7 }, () => throttle.attempt('a', never, wrong));
  let wasTried = false;
  const behind = throttle.attempt('a', never, async () => (wasTried = true));
  t.equal(await throttle.attempt('b', never, right), true);
  for (const index of guesses.keys()) {
    await until(() => timers.length > index);
    t.notOk(wasTried, 'even the right one waits');
    timers[index].fire();
  }
  t.equal(await behind, true);
  const delays = timers.map(({ delayMs }) => delayMs);
  t.strictSame(delays, [250, 500, 1000, 2000, 4000, 4000, 4000]);
});

t.test('a password shows in no error and no object', async (t) => {
  const { url, server, passwordFile } = await start(t, undefined, { serverPassword: `${SECRET}2` });
  const client = await startClient(t, url, as('alice', SECRET, { serverPassword: `${SECRET}2` }));
  const file = await client.open('a', 'w');
  const things = [client, client.stats(), file, await file.lock(), server, server.stats()];
  things.push(await client.opendir('/'));
  for (const thing of things) t.notMatch(shown(thing), SECRET, thing.constructor.name);

  const serving = (options) => serve({ memory: true, port: 0, ...options });
  const failures = [
    connect(url, as('bob', SECRET)),
    connect(url, as('alice', SECRET, { serverPassword: SECRET })),
    connect(`${url}/missing`, ALICE),
    connect(url.replace('//', `//alice:${SECRET}@`)),
    connect(url.replace('dafs://', `alice:${SECRET}@`)),
    connect(url.replace('//', `//alice:${SECRET}/@`)),
    connect(url, { password: SECRET }),
    connect(url, { auth: SECRET }),
    connect(url, { auth: [SECRET] }),
    connect(url, { auth: { password: SECRET } }),
    connect(url, { auth: { user: 'alice', pasword: SECRET } }),
    connect(url, { auth: { kerberos: SECRET } }),
    connect(url, as('alice', `${SECRET}\0`)),
    connect(url, as('alice', SECRET.repeat(100))),
    connect(url, as('alice', Buffer.from(SECRET))),
    connect(url, as('alice', SECRET, { kerberos: true })),
    connect(url.replace('dafs', 'dafs+tls'), { tls: { key: SECRET, passphrase: [SECRET] } }),
    serving({ auth: SECRET }),
    serving({ auth: { passwordFile, serverPassword: [SECRET] } }),
    serving({ auth: { passwordFile, users: { alice: [SECRET] } } }),
    serving({ tls: { cert: SECRET, key: SECRET } }),
  ];
  for (const { reason } of await Promise.allSettled(failures)) {
    t.type(reason, Error);
    t.notMatch(shown(reason), SECRET, reason.message.split('\n')[0].slice(0, 70));
  }
});

t.test('a user and a password need each other', async (t) => {
  const { url } = await start(t);
  await t.rejects(connect(url, { auth: { password: SECRET } }), /needs a user/);
  await t.rejects(connect(url.replace('//', '//alice@')), /needs auth.password/);
  await t.rejects(connect(url.replace('//', '//bob@'), ALICE), /different users/);
  await t.rejects(connect(url, { auth: { serverPassword: 'x' } }), /needs auth.password/);
});

t.test('serverPassword', async (t) => {
  const expecting = (serverPassword) => as('alice', SECRET, { serverPassword });
  const NOT_SHOWN = { code: 'EAUTH', message: /has not shown auth.serverPassword/ };
  const { url } = await start(t, undefined, { serverPassword: 'sësame' });
  t.equal(await attempt(url, expecting('sësame')), 'shm');
  t.equal(await attempt(url, ALICE), 'shm', 'a client need not ask');
  t.match(await attempt(url, expecting('sesame')), NOT_SHOWN);
  t.match(await attempt((await start(t)).url, expecting('sësame')), NOT_SHOWN, 'it has none');

  const mock = await startRawServer(t, { handlers: { SERVER_AUTH: () => ({}) } });
  t.match(await attempt(mock.url, { ...expecting('sësame'), transport: 'tcp' }), NOT_SHOWN);
  t.strictSame(mock.requestsOf('GET_ROOT_HANDLE'), [], 'a bare OK is not enough');
});

for (const transport of LOCAL_TRANSPORTS) {
  t.test(`a client authenticates again after a restart, on ${transport}`, async (t) => {
    const started = await start(t);
    const client = await startClient(t, started.url, { ...ALICE, transport });
    const file = await client.open('a', 'w+');
    const lock = await file.lock();
    await Promise.all([once(client, 'reconnect'), started.restart()]);
    await file.write('kept', 0);
    await file.sync();
    t.notOk(lock.signal.aborted);

    writePasswords(started.passwordFile, { alice: 'changed' });
    await started.restart();
    await t.rejects(client.stat('/'), { code: 'EAUTH' }, 'and ends when it is refused');
    await t.rejects(client.stat('/'), { code: 'EAUTH' });
    t.equal(started.server.stats().refusedLogins, 1, 'without trying on');
  });
}

t.test('a password file that is a directory is named', async (t) => {
  const passwordFile = temporaryDirectory(t);
  await t.rejects(serve({ memory: true, port: 0, auth: { passwordFile } }), {
    code: 'EISDIR',
    path: passwordFile,
  });
});
