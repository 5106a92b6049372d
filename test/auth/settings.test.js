// Settings that could not do what their author meant, and names that only look like a realm's.
import { once } from 'node:events';

import { serve } from 'dafs-native';
import t from 'tap';

import { Throttle } from '../../dist/server/auth/throttle.js';
import { needsRoot } from '../support/environment.js';
import { startClient, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import { attempt, passwordFileOf, startWith } from './setting.js';

const pemOf = (label) => `-----BEGIN ${label}-----\n-----END ${label}-----\n`;
const [cert, key] = [pemOf('CERTIFICATE'), pemOf('EC PRIVATE KEY')];
const refusalOf = (options) => serve({ memory: true, port: 0, ...options });

t.test('are refused at the start', async (t) => {
  for (const [options, message] of [
    [{ auth: { local: [] } }, /'auth' of serve\(\) needs one of/],
    [{ access: { write: ['uid:0', 'alice'] } }, /names 'alice', and needs an 'auth'/],
    [{ auth: 'none', access: { read: ['*@A.TEST'] } }, /names '\*@A.TEST'/],
    [
      { tls: { cert: key, key: cert } },
      /'tls.cert'.* with a CERTIFICATE\n.*'tls.key'.* PRIVATE KEY/,
    ],
    [{ tls: { cert, key, ca: key } }, /'tls.ca'.* with a CERTIFICATE/],
    [{ tls: { cert, key, ca: cert, crl: cert } }, /'tls.crl'.* with a CRL/],
    [
      { memory: false, exports: { a: { memory: true, write: ['*'] } } },
      /'exports.a.write'. Did you mean 'access.write'/,
    ],
  ])
    await t.rejects(refusalOf(options), { message });
});

t.test('as is acting as a user who is not there', { skip: needsRoot() }, async (t) => {
  await t.rejects(refusalOf({ auth: { local: true, users: { alice: 'www-dta' } } }), {
    message: /'auth.users.alice' names 'www-dta', who is no user/,
  });
});

t.test("a password's user is of no realm", async (t) => {
  const passwordFile = passwordFileOf(t, { 'eve@A.TEST': 'secret' });
  const access = { read: ['*'], write: ['*@A.TEST'] };
  const { url } = await startWith(t, { auth: { passwordFile, trusted: ['*@A.TEST'] }, access });
  const auth = { user: 'eve@A.TEST', password: 'secret' };
  await t.rejects((await startClient(t, url, { auth })).writeFile('file', ''), { code: 'EACCES' });
  t.match(await attempt(url, { auth: { ...auth, actAs: 'root' } }), { code: 'EAUTH' });
});

t.test('a client that reconnects does not wait behind wrong passwords', async (t) => {
  const { url } = await startWith(t, { auth: { passwordFile: passwordFileOf(t, { ann: 'new' }) } });
  const proxy = await startProxy(t, url);
  const as = (password) => ({ transport: 'tcp', auth: { user: 'ann', password } });
  const client = await startClient(t, proxy.url, as('new'));
  const lock = await (await client.open('file', 'w')).lock();
  let endPenalty;
  t.capture(Throttle.prototype, 'penalize', () => new Promise((end) => (endPenalty = end)));
  const stale = attempt(url, { ...as('old'), connectTimeoutMs: 60_000 });
  await until(() => endPenalty);
  const reconnected = once(client, 'reconnect');
  proxy.links[0].cut();
  await reconnected;
  t.notOk(lock.signal.aborted);
  endPenalty();
  t.match(await stale, { code: 'EAUTH' });
});
