// What crosses a network. The test has a network namespace of its own, with a second one beside it.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync } from 'node:fs';
import { Duplex } from 'node:stream';
import { fileURLToPath } from 'node:url';

import { serve } from 'dafs-native';
import t from 'tap';

import { isolated } from '../crash/isolation.js';
import { makeAuthority } from '../support/certificates.js';
import { runModule } from '../support/fixtures.js';
import { RawClient } from '../support/raw-client.js';
import { RawLink } from '../support/raw-link.js';
import { Auth, dialRaw } from '../support/raw-peer.js';
import { attempt, attemptsUnder, passwordFileOf, startTap, startWith } from './setting.js';

const [HERE, THERE] = ['192.0.2.1', '192.0.2.2'];
const PASSWORD = 'correct-horse';
const ALICE = { user: 'alice', password: PASSWORD };

/** Gives the command that runs another on the other host. */
async function makeOtherHost() {
  const keeper = spawn('unshare', ['--net', 'sh', '-c', 'echo; exec cat']);
  t.teardown(() => keeper.kill());
  await once(keeper.stdout, 'data');
  const there = `nsenter --net=/proc/${keeper.pid}/ns/net`;
  const commands = [
    `ip link add name near type veth peer name far netns ${keeper.pid}`,
    `ip address add ${HERE}/24 dev near`,
    'ip link set dev near up',
    `${there} ip address add ${THERE}/24 dev far`,
    `${there} ip link set dev far up`,
  ];
  for (const [command, ...args] of commands.map((line) => line.split(' ')))
    execFileSync(command, args);
  return there.split(' ');
}

await isolated(fileURLToPath(import.meta.url), { openssl: 'openssl' }, async () => {
  const there = await makeOtherHost();
  const authority = makeAuthority(t);
  const { ca } = authority;
  const tls = authority.issueForServer({ altNames: `IP:${HERE}` });
  const passwordFile = passwordFileOf(t, { alice: PASSWORD });
  const start = (t, options) => startWith(t, { host: HERE, ...options });

  await t.test('without auth, a server does not listen beyond loopback', async (t) => {
    const message = /passwordFile.*kerberos.*certificates.*authenticate.*'none'/;
    for (const host of ['0.0.0.0', '0', '::', HERE, `::ffff:${HERE}`]) {
      for (const more of [{}, { tls }, { tls: { ...tls, ca } }]) {
        const serving = serve({ memory: true, host, port: 0, ...more });
        await t.rejects(
          serving.then((server) => server.close()),
          { name: 'TypeError', message },
          host,
        );
      }
    }
  });

  await t.test('root of another host is nobody here', async (t) => {
    const local = await start(t, { auth: { local: true } });
    const secure = await start(t, { auth: { local: true }, tls });
    const attempts = [[local.url], [secure.url, { tls: { ca } }]];
    t.strictSame(await attemptsUnder(there, attempts), ['EAUTH', 'EAUTH']);
    for (const [url, options] of attempts)
      t.equal(await attempt(url, { ...options, transport: 'tcp' }), 'tcp', 'unlike our own');

    const open = await start(t, { auth: 'none', access: { write: ['anonymous'] } });
    const source = `
      import { connect } from 'dafs-native';
      await (await connect('${open.url}')).writeFile('a', '');`;
    await runModule(source, { wrapper: there });
    t.equal(statSync(`${open.root}/a`).uid, 65534, "under 'none'");
  });

  await t.test('a server on all addresses knows its own users by each of them', async (t) => {
    const auth = { local: [0] };
    for (const [more, options] of [
      [{}, {}],
      [{ tls }, { tls: { ca, servername: HERE } }],
    ]) {
      const { url } = await start(t, { host: '::', auth, ...more });
      for (const host of ['127.0.0.1', '[::1]', HERE]) {
        const at = url.replace('[::]', host);
        t.equal(await attempt(at, { ...options, transport: 'tcp' }), 'tcp', at);
      }
    }
  });

  await t.test('a password does not leave the host in clear, unless that is allowed', async (t) => {
    const { url, server } = await start(t, { auth: { passwordFile } });
    const tap = await startTap(t, url, HERE);
    const attempts = ['auto', 'tcp'].map((transport) => [tap.url, { auth: ALICE, transport }]);
    t.strictSame(await attemptsUnder(there, attempts), ['EAUTH', 'EAUTH']);
    t.ok(tap.seen().length > 0);
    for (const word of [PASSWORD, 'alice']) t.notOk(tap.seen().includes(word));
    t.equal(server.stats().refusedLogins, 0);
    t.match(await attempt(...attempts[1]), { message: /in clear; use dafs\+tls.*allowCleartext/ });
    t.equal(await attempt(...attempts[0]), 'shm', 'shared memory stays on the host');
    t.notOk(tap.seen().includes(PASSWORD));

    const allowed = { auth: { ...ALICE, allowCleartext: true } };
    t.strictSame(await attemptsUnder(there, [[tap.url, allowed]]), ['tcp']);
    t.ok(tap.seen().includes(PASSWORD));
  });

  await t.test('from another host, TLS stays TLS', async (t) => {
    const auth = { passwordFile, certificates: true };
    const secure = await start(t, { auth, tls: { ...tls, ca, requireCertificate: false } });
    const tap = await startTap(t, secure.url, HERE);
    const source = `
      import { connect } from 'dafs-native';
      const ways = ${JSON.stringify([{ auth: ALICE, tls: { ca } }, { tls: { ca, ...authority.issue('bob') } }])};
      for (const options of ways) {
        const client = await connect('${tap.url}', options);
        await client.appendFile('the-name', 'the-content');
        console.log(JSON.stringify([client.transport, client.stats().fallbacks.rdma]));
      }`;
    const { stdout } = await runModule(source, { wrapper: there });
    t.equal(stdout, '["tcp","it would not be encrypted"]\n'.repeat(2));
    t.equal(readFileSync(`${secure.root}/the-name`, 'utf8'), 'the-content'.repeat(2));
    for (const word of [PASSWORD, 'the-name', 'the-content']) t.notOk(tap.seen().includes(word));
  });

  await t.test("a server's callback knows where a caller is, and who can listen", async (t) => {
    const seen = [];
    const auth = {
      authenticate: ({ address, isPrivate }) => seen.push([address, isPrivate]) && 'a',
    };
    const [plain, secure] = [await start(t, { auth }), await start(t, { auth, tls })];
    const silent = { auth: { authenticate() {} } };
    await attempt(plain.url, { ...silent, transport: 'tcp' });
    await attempt(plain.url, { ...silent, transport: 'shm' });
    await attempt(secure.url, { ...silent, transport: 'tcp', tls: { ca } });
    await attempt(secure.url, { ...silent, transport: 'shm', tls: { ca } });
    t.strictSame(
      seen,
      [false, true, true, true].map((isPrivate) => [HERE, isPrivate]),
    );
  });

  await t.test("a local user's token lends no name to a connection from elsewhere", async (t) => {
    const { url } = await start(t, { auth: { local: true } });
    const { token } = await (await dialRaw(t, url)).ok('GET_TRANSPORTS');
    const source = `
      import { createConnection } from 'node:net';
      const socket = createConnection(${new URL(url).port}, '${HERE}');
      process.stdin.pipe(socket).pipe(process.stdout);`;
    const [command, ...args] = [...there, process.execPath, '--input-type=module', '-e', source];
    const relay = spawn(command, args);
    t.teardown(() => relay.kill());
    const socket = Object.assign(Duplex.from({ readable: relay.stdout, writable: relay.stdin }), {
      setNoDelay() {},
    });
    const remote = new RawClient(new RawLink(socket), 'little');
    await remote.ok('CLAIM_TRANSPORT', { token });
    t.equal((await remote.connect({ auth: Auth.DEFAULT })).status, 'NOT_AUTHORIZED');
  });
});
