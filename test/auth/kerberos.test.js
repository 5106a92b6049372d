// Kerberos, against a real KDC.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, existsSync, renameSync, statSync, writeFileSync } from 'node:fs';

import { serve } from 'dafs-native';
import t from 'tap';

import { KerberosExchange } from '../../dist/auth/kerberos.js';
import { addon } from '../../dist/transport/addon.js';
import { needsRoot } from '../support/environment.js';
import { runModule, startClient, temporaryDirectory } from '../support/fixtures.js';
import { needsKerberos, REALM, startKdc } from '../support/kdc.js';
import { Auth, BYTE_ORDERS, dialRaw, startRawServer } from '../support/raw-peer.js';
import {
  attempt,
  collectWarnings,
  LOCAL_TRANSPORTS,
  startTap,
  startWith,
  usesBackChannel,
} from './setting.js';

const SERVICE = 'dafs/127.0.0.1';
const REFUSED = { code: 'EAUTH', message: /refused the Kerberos ticket; its log says why/ };

t.test('with a KDC', { skip: needsKerberos() }, async (t) => {
  const users = ['alice', 'bob', 'carol', 'daemon', 'root', 'robot/node1'];
  const services = [SERVICE, 'dafs/files.test', 'dafs/rekeyed.test', 'host/127.0.0.1'];
  const rules = ['RULE:[2:$1](robot)s/.*/bin/'];
  const kdc = await startKdc(t, [...users, ...services], { rules });
  const start = (t, more, keytab = kdc.keytabOf(SERVICE)) =>
    startWith(t, { ...more, auth: { kerberos: { keytab }, ...more?.auth } });
  const as = (user, more) => ({ auth: { kerberos: { keytab: kdc.keytabOf(user), ...more } } });
  /** A keytab that this process has no tickets for yet. */
  const freshKeytab = (t, principal) => {
    const keytab = `${temporaryDirectory(t)}/keytab`;
    copyFileSync(kdc.keytabOf(principal), keytab);
    return keytab;
  };
  const tokenOf = async (user) => {
    const exchange = KerberosExchange.initiating('127.0.0.1', kdc.keytabOf(user));
    return (await exchange.step('')).token.toString('latin1');
  };
  const gss = (token) => ({ auth: Auth.GSS, step: 1, service: 1, token });

  await t.test("a client uses kinit's tickets, a cache, or a keytab", async (t) => {
    const { url } = await start(t, { access: { read: [`alice@${REALM}`] } });
    const usual = { auth: { kerberos: true } };
    const NO_TICKET = { code: 'EAUTH', message: /no ticket for dafs\/127.0.0.1 from .*cache/ };
    t.equal(await attempt(url, as('alice')), 'shm');
    t.notOk(existsSync(process.env.KRB5CCNAME.slice(5)), "a keytab leaves the user's cache alone");
    t.match(await attempt(url, usual), NO_TICKET);
    kdc.kinit('alice', process.env.KRB5CCNAME);
    t.equal(await attempt(url, usual), 'shm');
    t.match(await attempt(url, as('bob')), { code: 'EACCES' }, "nor does it use that user's");
    const cache = kdc.kinit('bob');
    t.match(await attempt(url, { auth: { kerberos: { cache } } }), { code: 'EACCES' });
    t.match(await attempt(url, { auth: { kerberos: { cache: `${cache}.none` } } }), NO_TICKET);
    const keytab = `${kdc.directory}/missing`;
    t.match(await attempt(url, as('alice', { keytab })), { code: 'EAUTH', message: keytab });
    kdc.administer('cpw -randkey carol');
    t.match(
      await attempt(url, as('carol')),
      { code: 'EAUTH', message: /carol.keytab/ },
      'an old key',
    );
    const [offered] = (await (await dialRaw(t, url)).ok('SECINFO')).mechanisms;
    const oid = Buffer.from('2a864886f712010202', 'hex').toString('latin1');
    t.strictSame(offered, { type: Auth.GSS, oid, quality: 0, service: 1 });
    t.match(await attempt(url), { code: 'EAUTH', message: /it takes Kerberos/ });
  });

  await t.test('Kerberos does not encrypt a session', async (t) => {
    const tap = await startTap(t, (await start(t)).url);
    const client = await startClient(t, tap.url, { ...as('alice'), transport: 'tcp' });
    await client.writeFile('file', 'the-content');
    t.ok(tap.seen().includes('the-content'));
  });

  await t.test('many clients can start at once with one keytab', async (t) => {
    const { url } = await start(t, { access: { read: [`*@${REALM}`] } });
    for (let round = 0; round < 3; round++) {
      const options = as('alice', { keytab: freshKeytab(t, 'alice') });
      const crowd = await Promise.all(Array.from({ length: 16 }, () => attempt(url, options)));
      t.strictSame(new Set(crowd), new Set(['shm']));
    }
  });

  for (const transport of LOCAL_TRANSPORTS) {
    await t.test(`the back channel, and a restart, on ${transport}`, async (t) => {
      const started = await start(t);
      const client = await startClient(t, started.url, { ...as('alice'), transport });
      t.ok(await usesBackChannel(client, started.server));
      const lock = await (await client.open('a', 'w')).lock();
      await Promise.all([once(client, 'reconnect'), started.restart()]);
      await t.resolves(lock.release());
      t.ok(await usesBackChannel(client, started.server));
    });
  }

  await t.test('a principal acts as auth_to_local says', { skip: needsRoot() }, async (t) => {
    const users = { [`bob@${REALM}`]: { uid: 61002, gid: 61002 } };
    const { url, root } = await start(t, { auth: { users } });
    const expected = { daemon: 1, 'robot/node1': 2, bob: 61002, root: 65534, [SERVICE]: 65534 };
    for (const [index, [principal, uid]] of Object.entries(expected).entries()) {
      await (await startClient(t, url, as(principal))).writeFile(`${index}`, '');
      t.equal(statSync(`${root}/${index}`).uid, uid, principal);
    }
  });

  await t.test('a server with no key of its own does not start', async (t) => {
    const starting = (kerberos) => serve({ memory: true, port: 0, auth: { kerberos } });
    const keytab = `${kdc.directory}/missing`;
    await t.rejects(starting({ keytab }), { message: keytab });
    await t.rejects(starting(true), /default.keytab/);
    await t.rejects(starting({ keytab: kdc.keytabOf('host/127.0.0.1') }), /dafs\//);
  });

  await t.test('a ticket for another server, or another key, is refused', async (t) => {
    const warnings = collectWarnings(t);
    const other = await start(t, {}, kdc.keytabOf('dafs/files.test'));
    t.equal(await attempt(other.url, as('alice', { host: 'files.test' })), 'shm');
    t.match(await attempt(other.url, as('alice')), REFUSED);
    t.match(await attempt(other.url, as('alice', { host: 'unknown.test' })), {
      code: 'EAUTH',
      message: /no ticket for dafs\/unknown.test.* not found in Kerberos database/,
    });
    const stale = await start(t, {}, kdc.keytabOf('dafs/rekeyed.test'));
    kdc.administer('cpw -randkey dafs/rekeyed.test');
    t.match(await attempt(stale.url, as('alice', { host: 'rekeyed.test' })), REFUSED);
    t.match(warnings, [{ message: /uid:\d+ was refused: .*dafs\/127/ }, { message: /kvno/ }]);
  });

  await t.test('a ticket for another service of the same keytab is refused', async (t) => {
    collectWarnings(t);
    const keytab = `${temporaryDirectory(t)}/keytab`;
    kdc.administer(`ktadd -norandkey -k ${keytab} ${SERVICE} host/127.0.0.1`);
    const { url } = await start(t, {}, keytab);
    const next = addon().beginKerberos(false, 'host@127.0.0.1', '', kdc.kinit('alice'));
    const token = (await next(Buffer.alloc(0))).token.toString('latin1');
    t.equal((await (await dialRaw(t, url)).connect(gss(token))).status, 'NOT_AUTHORIZED');
    t.equal(await attempt(url, as('alice')), 'shm');
  });

  await t.test('an anonymous ticket is refused', async (t) => {
    const warnings = collectWarnings(t);
    const { url } = await start(t, { access: { read: [`*@${REALM}`] } });
    kdc.administer('addprinc -randkey WELLKNOWN/ANONYMOUS');
    // `kinit -n` needs certificates, but a service can get a ticket to itself in any name.
    const cache = `FILE:${temporaryDirectory(t)}/cache`;
    const asking = ['-c', kdc.kinit(SERVICE), '-I', 'WELLKNOWN/ANONYMOUS', '--out-cache', cache];
    execFileSync('kvno', [...asking, SERVICE]);
    t.match(await attempt(url, { auth: { kerberos: { cache } } }), REFUSED);
    t.match(warnings, [{ message: /the ticket is anonymous/ }]);
  });

  await t.test('a token works once, and only as it was made', async (t) => {
    const warnings = collectWarnings(t);
    const statusOf = async (input, byteOrder) =>
      (await (await dialRaw(t, (await start(t)).url, byteOrder)).connect(input)).status;
    const token = await tokenOf('alice');
    for (const byteOrder of BYTE_ORDERS)
      t.equal(await statusOf(gss(await tokenOf('alice')), byteOrder), 'OK', byteOrder);
    t.equal(await statusOf({ ...gss(token), step: 2 }), 'INVAL');
    t.equal(await statusOf({ ...gss(token), service: 3 }), 'NOTSUPP', 'privacy is not offered');
    t.equal(await statusOf(gss(token)), 'OK');
    const damaged = Buffer.from(await tokenOf('alice'), 'latin1');
    damaged[damaged.length - 1] ^= 1;
    const bad = [token, damaged.toString('latin1'), token.slice(0, 100), 'x', ''];
    const statuses = await Promise.all(bad.map((each) => statusOf(gss(each))));
    t.strictSame(statuses, Array(bad.length).fill('NOT_AUTHORIZED'));
    t.match(warnings.join('\n'), /replay/);
  });

  await t.test('a server must prove who it is', async (t) => {
    const accepted = async (token) => {
      const step = await KerberosExchange.accepting(kdc.keytabOf(SERVICE)).step(token);
      return { auth: Auth.GSS, token: step.token.toString('latin1') };
    };
    const meet = async (CLIENT_AUTH) => {
      const mock = await startRawServer(t, { handlers: { CLIENT_AUTH } });
      const outcome = await attempt(mock.url, { ...as('alice'), transport: 'tcp' });
      return { outcome, wentOn: mock.requestsOf('GET_ROOT_HANDLE').length > 0 };
    };
    t.match(await meet(({ input }) => accepted(input.token)), { wentOn: true }, 'with the key');
    const impostors = {
      'a bare OK': () => ({ auth: Auth.NONE }),
      'no token': () => ({ auth: Auth.GSS, token: '' }),
      'a made-up token': () => ({ auth: Auth.GSS, token: 'trust me' }),
      "the client's own token": ({ input }) => ({ auth: Auth.GSS, token: input.token }),
      'the proof for another connection': async () => accepted(await tokenOf('alice')),
      'more rounds': () => ({ status: 'GSS_CONTINUE_INIT', auth: Auth.GSS, token: '' }),
    };
    for (const [name, answer] of Object.entries(impostors))
      t.match(await meet(answer), { outcome: { code: 'EAUTH' }, wentOn: false }, name);
  });

  await t.test('while the KDC is down', async (t) => {
    const { url } = await start(t);
    const withoutServiceTicket = { auth: { kerberos: { cache: kdc.kinit('bob') } } };
    const withoutAnyTicket = as('bob', { keytab: freshKeytab(t, 'bob') });
    await kdc.stop();
    t.equal(await attempt(url, as('alice')), 'shm', 'tickets go on working');
    const UNREACHABLE = { code: 'EHOSTUNREACH', message: /Cannot contact any KDC/ };
    t.match(await attempt(url, withoutServiceTicket), UNREACHABLE);
    t.match(await attempt(url, withoutAnyTicket), UNREACHABLE);
    await kdc.start();
    t.equal(await attempt(url, withoutServiceTicket), 'shm');
    t.equal(await attempt(url, withoutAnyTicket), 'shm');
  });

  await t.test('a KDC that cannot read its database counts as down', async (t) => {
    const { url } = await start(t);
    const options = as('bob', { keytab: freshKeytab(t, 'bob') });
    const lock = `${kdc.directory}/principals.kadm5.lock`;
    renameSync(lock, `${lock}.away`);
    t.match(await attempt(url, options), { code: 'EHOSTUNREACH', message: /not available/ });
    renameSync(`${lock}.away`, lock);
    t.equal(await attempt(url, options), 'shm');
  });

  await t.test('a worker can be ended in the middle of authenticating', async (t) => {
    const { url } = await start(t);
    const inWorker = `
      const { parentPort } = require('node:worker_threads');
      import('dafs-native').then(({ connect }) => {
        const again = () => connect('${url}', ${JSON.stringify(as('alice'))}).then(again);
        connect('${url}', ${JSON.stringify(as('alice'))}).then(() => parentPort.postMessage(0));
        for (let count = 0; count < 16; count++) again();
      });`;
    const { status, stderr } = await runModule(`
      import { Worker } from 'node:worker_threads';
      const worker = new Worker(${JSON.stringify(inWorker)}, { eval: true, execArgv: [] });
      worker.on('message', () => worker.terminate());`);
    t.strictSame([status, stderr], [0, '']);
  });
});

t.test('all else works where the Kerberos library cannot be loaded', async (t) => {
  const libraries = temporaryDirectory(t);
  writeFileSync(`${libraries}/libgssapi_krb5.so.2`, '');
  const source = `
    import { connect, serve } from 'dafs-native';
    const server = await serve({ memory: true, port: 0 });
    await (await connect(server.url)).writeFile('a', '');
    const auth = { kerberos: true };
    await connect(server.url, { auth }).catch(({ message }) => console.log(message));
    await serve({ memory: true, port: 0, auth }).catch(({ message }) => console.log(message));
    await server.close();`;
  const { stdout, status } = await runModule(source, { env: { LD_LIBRARY_PATH: libraries } });
  t.equal(status, 0);
  t.match(stdout, /^(ENOTSUP: Kerberos needs .* install the package libgssapi-krb5-2.*\n){2}$/);
});
