import { mkdirSync, writeFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';

import { connect } from 'dafs-native';
import fc from 'fast-check';
import t from 'tap';

import { parseUrl } from '../../dist/base/url.js';
import { CLI } from '../support/environment.js';
import { run, startClient, startServer } from '../support/fixtures.js';

const hasIpv6 = Object.values(networkInterfaces())
  .flat()
  .some(({ address }) => address === '::1');

/** Each URL of a directory, in connect() and in a command, leads to the file `name` in it. */
async function checkAll(t, root, cases) {
  for (const [url, directory] of cases) {
    mkdirSync(join(root, directory), { recursive: true });
    writeFileSync(join(root, directory, 'name'), `${directory}\n`);
    t.equal(await (await startClient(t, url)).readFile('name', 'utf8'), `${directory}\n`, url);
  }
  const urls = cases.map(([url]) => `${url}/name`);
  const { stdout, stderr } = await run(process.execPath, [CLI, 'cat', ...urls]);
  t.same([stdout, stderr], [cases.map(([, directory]) => `${directory}\n`).join(''), '']);
}

t.test('upper case, spaces, escapes and a trailing slash', async (t) => {
  const { root, url } = await startServer(t);
  const { port } = new URL(url);
  await checkAll(t, root, [
    [`${url}/`, ''],
    [`DAFS://LocalHost:${port}/Upper/`, 'Upper'],
    [`dafs://%6Cocalhost:${port}//twice//`, 'twice'],
    [` ${url}/my files/ and more`, 'my files/ and more'],
    [`${url}/my%20files%2Fcaf%C3%a9`, 'my files/café'],
    [`${url}/café 日本`, 'café 日本'],
    [`${url}/100%/%2525%3F%23`, '100%/%25?#'],
    [`${url}/a:b@c/[d]+\\`, 'a:b@c/[d]+\\'],
  ]);
  t.ok(await (await startClient(t, new URL(`${url}/my files`))).stat('café'));
  t.ok(await (await startClient(t, `${url}/my files\r\n`)).stat('café'), 'a line of a file');
});

t.test('IPv6 in brackets', { skip: !hasIpv6 && 'needs IPv6 on loopback' }, async (t) => {
  const { root, url } = await startServer(t, { host: '[::1]' });
  t.match(url, /^dafs:\/\/\[::1\]:\d+$/);
  await checkAll(t, root, [
    [url, ''],
    [`${url.replace('dafs://[::1]', 'Dafs://[0:0:0:0:0:0:0:0001]')}/a@b/`, 'a@b'],
  ]);
});

t.test('the parts of a URL', async (t) => {
  t.strictSame(parseUrl('DAFS+TLS://Zo%C3%AB@EXAMPLE.COM@[FE80::A]/A'), {
    host: 'fe80::a',
    port: 3237,
    path: '/A',
    isSecure: true,
    user: 'Zoë@EXAMPLE.COM',
  });
  t.match(parseUrl('dafs://ann@Files.Example.COM/a:b@c'), { host: /^files\.example\.com$/ });
  t.match(parseUrl('dafs://files:1/a%40b'), { port: 1, path: '/a@b' });
});

t.test('a wrong URL is told what is wrong with it', async (t) => {
  const cases = [
    ['dafs://::1', /IPv6 address goes in brackets/],
    ['dafs://[::1', /brackets/],
    ['dafs://host:65536', /port that is not a number up to 65535/],
    ['dafs://my host', /host that is not a name/],
    ['dafs://ann@/a', /names no host/],
    ['dafs:/host', /names no host/],
    ['dafs://host/a%00', /null byte/],
    ['dafs+ssl://host', /does not start with dafs:\/\/ or dafs\+tls:\/\//],
    ['dafs://files:1/a@b', /may have a password.*%40/],
  ];
  for (const [url, message] of cases)
    t.throws(() => parseUrl(url), { code: 'ERR_INVALID_URL', message }, url);
});

t.test('a password is refused and never shown, whatever is in it', async (t) => {
  const pieces = fc.constantFrom(...'/@#?:[]%\\ \t\n', '//', '77', '7777777', 'zq', '%40');
  const schemes = fc.constantFrom('dafs://', 'DAFS+tls://', 'dafs:/', 'dafs:', 'http://', '');
  const ends = fc.constantFrom('host', 'host:1/a', '[::1]/', '');
  const isRefused = (scheme, user, password, end) => {
    try {
      parseUrl(`${scheme}${user}:${password.join('')}@${end}`);
      return false;
    } catch (error) {
      return (
        error.code === 'ERR_INVALID_URL' && !/77|zq/.test(error.message + inspect({ ...error }))
      );
    }
  };
  const users = fc.constantFrom('ann', 'ann@REALM', '');
  fc.assert(fc.property(schemes, users, fc.array(pieces), ends, isRefused), {
    seed: 1,
    numRuns: 5000,
  });
  for (const wrong of ['dafs://ann:hunter2', { host: 'host', password: 'hunter2' }])
    t.notMatch(inspect(await connect(wrong).catch((error) => error)), /hunter2/);
});
