// Whom each side of dafs+tls:// believes.
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import { connect as connectTls } from 'node:tls';

import { connect, serve } from 'dafs-native';
import t from 'tap';

import { makeAuthority, needsOpenssl } from '../support/certificates.js';
import { needsRoot } from '../support/environment.js';
import { startClient } from '../support/fixtures.js';
import { RawClient } from '../support/raw-client.js';
import { RawLink } from '../support/raw-link.js';
import { Auth } from '../support/raw-peer.js';
import { dialShm } from './shm-peer.js';
import {
  asUser,
  attempt,
  attemptsUnder,
  LOCAL_TRANSPORTS,
  openDirectory,
  passwordFileOf,
  startWith,
} from './setting.js';

const NOT_ACCEPTED = (why) => ({
  code: 'EAUTH',
  message: new RegExp(`the server's certificate is not accepted \\(.*${why}`),
});
const NEEDED = {
  code: 'EAUTH',
  status: 'NEEDS_CERTIFICATE',
  message: /wants a client certificate/,
};

t.test('certificates', { skip: needsOpenssl() }, async (t) => {
  const [authority, foreign] = [makeAuthority(t), makeAuthority(t, 'Another authority')];
  const { ca } = authority;
  const own = authority.issueForServer();
  const [alice, bob] = [authority.issue('alice'), authority.issue('bob')];
  const forged = foreign.issue('alice');
  const start = (t, tls, more) => startWith(t, { tls: { ...own, ...tls }, ...more });
  const holding = (pair, more) => ({ tls: { ca, ...pair }, ...more });

  async function dialTls(t, url, options) {
    const socket = connectTls({ host: '127.0.0.1', port: new URL(url).port, ca, ...options });
    const session = once(socket, 'session').then(([ticket]) => ticket);
    session.catch(() => {});
    await once(socket, 'secureConnect');
    t.teardown(() => socket.destroy());
    return { client: new RawClient(new RawLink(socket), 'little'), socket, session };
  }

  await t.test("a server's must be for its name, and from a trusted authority", async (t) => {
    const { url } = await start(t);
    t.match(url, /^dafs\+tls:\/\/127.0.0.1:\d+$/);
    t.equal(await attempt(url, { tls: { ca } }), 'shm');
    t.equal(await attempt(url.replace('127.0.0.1', 'LOCALHOST'), { tls: { ca } }), 'shm');
    t.equal(await attempt(url, { tls: { ca: [foreign.ca, Buffer.from(ca)] } }), 'shm');
    t.equal(await attempt(url, { tls: { ca: foreign.ca + ca } }), 'shm');
    t.match(await attempt(url), NOT_ACCEPTED('unable to verify'));
    t.match(await attempt(url, { tls: { ca: foreign.ca } }), NOT_ACCEPTED('unable to verify'));
    for (const servername of ['files.test', '127.0.0.2'])
      t.match(await attempt(url, { tls: { ca, servername } }), NOT_ACCEPTED(servername));

    const named = await start(t, authority.issueForServer({ altNames: 'DNS:files.test' }));
    for (const transport of LOCAL_TRANSPORTS)
      t.match(await attempt(named.url, { tls: { ca }, transport }), NOT_ACCEPTED('127.0.0.1'));
    t.equal(await attempt(named.url, { tls: { ca, servername: 'files.test' } }), 'shm');
  });

  await t.test('and neither expired nor revoked', async (t) => {
    const old = await start(t, authority.issueForServer({ isExpired: true }));
    t.match(await attempt(old.url, { tls: { ca } }), NOT_ACCEPTED('expired'));
    const stolen = authority.issueForServer();
    const tls = { ca, crl: authority.revoke(stolen) };
    t.match(await attempt((await start(t, stolen)).url, { tls }), NOT_ACCEPTED('revoked'));
    t.equal(await attempt((await start(t)).url, { tls }), 'shm');
  });

  await t.test('nothing turns the check off', async (t) => {
    const socketPath = `${openDirectory(t)}/socket`;
    const { url } = await start(t, {}, { socketPath });
    const attempts = [[url], [url, { tls: { ca, servername: 'files.test' } }]];
    const env = { NODE_TLS_REJECT_UNAUTHORIZED: '0' };
    t.strictSame(await attemptsUnder([], attempts, env), ['EAUTH', 'EAUTH']);
    await t.rejects(connect(url, { tls: { rejectUnauthorized: false } }), /has no option/);
    await t.rejects(connect(url, { socketPath }), /no certificate to check/);
  });

  await t.test(
    'a client ends if the server comes back with one that it cannot trust',
    async (t) => {
      const started = await start(t);
      const client = await startClient(t, started.url, { tls: { ca } });
      await started.restart({ tls: foreign.issueForServer() });
      await t.rejects(client.stat('/'), { code: 'EAUTH' });
    },
  );

  await t.test("with tls.ca, a client's is required, and must be sound", async (t) => {
    const crl = makeAuthority(t, 'A third').revoke() + authority.revoke(bob);
    const { url, server } = await start(t, { ca, crl }, { auth: 'none' });
    const expired = authority.issue('alice', { isExpired: true });
    const unsound = { none: {}, forged, expired, revoked: bob };
    for (const transport of LOCAL_TRANSPORTS) {
      t.equal(await attempt(url, holding(alice, { transport })), transport);
      for (const [name, pair] of Object.entries(unsound))
        t.match(await attempt(url, holding(pair, { transport })), NEEDED, `${name}, ${transport}`);
    }
    t.equal(server.stats().refusedLogins, 8);
    // After a signature that is wrong, OpenSSL may break the connection off.
    const namesake = makeAuthority(t).issue('alice');
    t.match(await attempt(url, holding(namesake)), { message: /certificate/ }, 'a false authority');
  });

  await t.test('by itself it admits nobody', async (t) => {
    const auth = { passwordFile: passwordFileOf(t, { alice: 'secret' }) };
    const password = { auth: { user: 'alice', password: 'secret' } };
    const { url } = await start(t, { ca }, { auth });
    t.match(await attempt(url, holding(alice)), { code: 'EAUTH', message: /it takes a password/ });
    t.match(await attempt(url, holding({}, password)), NEEDED);
    t.equal(await attempt(url, holding(alice, password)), 'shm');
    const lenient = await start(t, { ca, requireCertificate: false }, { auth });
    for (const pair of [{}, alice, forged])
      t.equal(await attempt(lenient.url, holding(pair, password)), 'shm', 'optional');
  });

  await t.test('with `certificates`, its common name is the user', async (t) => {
    const options = { auth: { certificates: true }, access: { write: ['cert:alice'] } };
    const { url } = await start(t, { ca, requireCertificate: false }, options);
    const nameless = authority.issue('');
    for (const transport of LOCAL_TRANSPORTS) {
      t.equal(await attempt(url, holding(alice, { transport })), transport);
      t.match(await attempt(url, holding(bob, { transport })), { code: 'EACCES' });
      for (const pair of [{}, forged, nameless])
        t.match(await attempt(url, holding(pair, { transport })), { code: 'EAUTH' });
    }
  });

  await t.test(
    "and it acts as the system's user of that name",
    { skip: needsRoot() },
    async (t) => {
      const { url, root } = await start(t, { ca }, { auth: { certificates: true } });
      for (const [name, uid] of Object.entries({ daemon: 1, root: 65534 })) {
        await (await startClient(t, url, holding(authority.issue(name)))).writeFile(name, '');
        t.equal(statSync(`${root}/${name}`).uid, uid, name);
      }
    },
  );

  await t.test("the kernel's word counts under TLS too", { skip: needsRoot() }, async (t) => {
    const [usual, asking] = [await start(t), await start(t, { ca })];
    const attempts = LOCAL_TRANSPORTS.flatMap((transport) => [
      [usual.url, holding({}, { transport })],
      [asking.url, holding({}, { transport })],
      [asking.url, holding(alice, { transport })],
    ]);
    for (const each of attempts) t.equal(await attempt(...each), each[1].transport);
    t.strictSame(await attemptsUnder(asUser(61003), attempts), Array(6).fill('EAUTH'));
  });

  await t.test('a resumed session is no better than the first', async (t) => {
    const { url } = await start(t, { ca }, { auth: 'none' });
    for (const [pair, status] of [
      [{}, 'NEEDS_CERTIFICATE'],
      [forged, 'NEEDS_CERTIFICATE'],
      [alice, 'OK'],
    ]) {
      const first = await dialTls(t, url, pair);
      const second = await dialTls(t, url, { session: await first.session });
      t.ok(second.socket.isSessionReused());
      t.equal((await second.client.connect()).status, status);
    }
  });

  await t.test('only TLS 1.3 is spoken', async (t) => {
    await t.rejects(dialTls(t, (await start(t)).url, { maxVersion: 'TLSv1.2' }));
  });

  await t.test('shared memory is no way round', async (t) => {
    const socketPath = `${openDirectory(t)}/socket`;
    const { url } = await start(t, { ca }, { auth: 'none', socketPath });
    t.match(await attempt(url.replace('+tls', ''), { socketPath }), NEEDED);
    const offer = await (await dialTls(t, url)).client.ok('GET_TRANSPORTS');
    t.hasStrict(offer, { rdmaPort: 0, rdmaProblem: 'it would not be encrypted' });
    const direct = await dialShm(t, offer);
    t.equal((await direct.connect()).status, 'NEEDS_CERTIFICATE');
    t.hasStrict(await direct.ok('CLAIM_TRANSPORT', offer), { proof: offer.proof });
    t.equal((await direct.connect()).status, 'NEEDS_CERTIFICATE');
  });

  await t.test('a token carries a certificate only to shm', async (t) => {
    const { url } = await start(t, { ca }, { auth: { certificates: true } });
    const offerOf = async () => (await dialTls(t, url, alice)).client.ok('GET_TRANSPORTS');
    const { client: overTls } = await dialTls(t, url);
    await overTls.ok('CLAIM_TRANSPORT', await offerOf());
    t.equal((await overTls.connect({ auth: Auth.DEFAULT })).status, 'NEEDS_CERTIFICATE');
    const offer = await offerOf();
    const overShm = await dialShm(t, offer);
    await overShm.ok('CLAIM_TRANSPORT', offer);
    const passedOn = await overShm.ok('GET_TRANSPORTS');
    t.equal((await overShm.connect({ auth: Auth.DEFAULT })).status, 'OK');

    await t.test('and only to the same user', { skip: needsRoot() }, async (t) => {
      for (const each of [await offerOf(), passedOn]) {
        const stranger = await dialShm(t, each, 61003);
        t.equal(await stranger.status('CLAIM_TRANSPORT', each), 'NOT_AUTHORIZED');
        t.equal((await stranger.connect({ auth: Auth.DEFAULT })).status, 'NEEDS_CERTIFICATE');
      }
    });
  });

  await t.test('material that cannot work is refused, and is not shown', async (t) => {
    const passphrase = 'open-sesame';
    const format = { type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase };
    const key = createPrivateKey(own.key).export(format);
    const { url } = await start(t, { key, passphrase });
    t.equal(await attempt(url, { tls: { ca } }), 'shm');

    const serving = (tls) => serve({ memory: true, port: 0, tls: { ...own, ...tls } });
    const cases = [
      [() => serving({ key, passphrase: `${passphrase}?` }), /'tls' cannot be used/],
      [() => serving({ key }), /'tls' cannot be used/],
      [() => serving({ key: alice.key }), /key values mismatch/],
      [() => serving({ key: undefined }), /'tls.key'/],
      [() => serving({ cert: authority.filesOf(own).cert }), /the contents of a PEM file/],
      [() => serving({ ca: [] }), /'tls.ca'/],
      [() => serving({ ca, crl: ca }), /'tls.crl'.* with a CRL/],
      [() => serving({ crl: authority.revoke() }), /'tls.crl'.* needs 'tls.ca'/],
      [() => serving({ requireCertificate: true }), /needs 'tls.ca'/],
      [() => connect(url, holding({ cert: alice.cert })), /need each other/],
      [() => connect(url, holding({ ...alice, key: bob.key })), /key values mismatch/],
      [() => connect(url.replace('+tls', ''), holding({})), /starts with dafs\+tls/],
    ];
    for (const [run, message] of cases) {
      const error = await run().then(
        (made) => made.close(),
        (error) => error,
      );
      t.match(error, { name: 'TypeError', message });
      t.notMatch(error.message, /sesame|BEGIN/);
    }
  });
});
