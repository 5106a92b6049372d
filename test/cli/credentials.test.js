import * as fs from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { Credentials } from '../../dist/cli/secrets/credentials.js';
import { parseUrl } from '../../dist/base/url.js';
import { CLI, needs, needsRoot } from '../support/environment.js';
import { run, startServer, temporaryDirectory } from '../support/fixtures.js';
import {
  entry,
  makeCertificate,
  NEEDS_OPENSSL,
  NEEDS_TERMINAL,
  typing,
  unattended,
} from './secrets.js';
import { outcomeOf, place, QUIET, serveWith } from './setting.js';

const home = temporaryDirectory(t);
function saved(name, contents) {
  fs.writeFileSync(join(home, name), contents);
  return join(home, name);
}

const PASSWORD = 'hunter2 /@#';
const users = [entry('ann', PASSWORD), entry('bob@work', PASSWORD), entry('cy', 'other')];
const passwordFile = saved('passwords', users.join('\n'));
const env = { DAFS_PASSWORD: PASSWORD };

const { root, url } = await startServer(t, {
  auth: { passwordFile, local: true },
  access: { write: ['ann', 'bob@work'], read: ['*'] },
  anonymous: { uid: 0, gid: 0 },
});
const files = place(root, url, { file: 'data', 'dir/inner': 'inner', 'a@b': 'at' });
const as = (user, path, server = url) => `${server.replace('//', `//${user}@`)}/${path}`;

t.test('a flag comes before its variable, and each is for its kind of URL', async (t) => {
  const [first, second] = ['first', 'second'].map((name) => saved(name, `${name}\r\n`));
  const pem = saved('pem', '-----BEGIN CERTIFICATE-----');
  async function login(target, flags, variables) {
    Object.assign(process.env, variables);
    try {
      return await new Credentials(flags).loginAt(parseUrl(target))();
    } finally {
      for (const name of Object.keys(variables)) delete process.env[name];
    }
  }
  const authOf = async (...args) => (await login(...args)).auth;
  const all = { DAFS_PASSWORD: 'variable', DAFS_PASSWORD_FROM: second, DAFS_KERBEROS: 'yes' };
  t.strictSame(await authOf('dafs://a@h', { passwordFrom: first }, all), {
    password: 'first',
    allowCleartext: false,
  });
  t.match(await authOf('dafs://a@h', {}, all), { password: 'variable' });
  t.match(await authOf('dafs://a@h', {}, { ...all, DAFS_PASSWORD: '' }), { password: 'second' });
  t.strictSame(await authOf('dafs://h', { passwordFrom: 'absent' }, all), { kerberos: true });
  for (const [value, expected] of Object.entries({ 1: true, TRUE: true, 0: false, no: false })) {
    const auth = await authOf('dafs://a@h', {}, { ...all, DAFS_ALLOW_CLEARTEXT: value });
    t.equal(auth.allowCleartext, expected, value);
  }
  await t.rejects(
    login('dafs://h', {}, { DAFS_KERBEROS: 'maybe' }),
    /DAFS_KERBEROS must be 1 or 0/,
  );

  const absent = { DAFS_TLS_CA: 'absent' };
  t.equal((await login('dafs://h', {}, absent)).tls, undefined);
  t.match((await login('dafs+tls://h', { tlsCa: pem }, absent)).tls, { ca: /BEGIN/ });
  await t.rejects(login('dafs+tls://h', {}, absent), /DAFS_TLS_CA: cannot read 'absent'/);
  await t.rejects(login('dafs+tls://h', { tlsCert: pem }, {}), /need each other/);
  const tlsKey = saved('locked', '-----BEGIN ENCRYPTED PRIVATE KEY-----');
  await t.rejects(login('dafs+tls://h', { tlsCert: pem, tlsKey }, {}), /has a passphrase/);
  await t.rejects(login('dafs+tls://h', {}, { DAFS_TLS_KEY: '-----BEGIN hunter2' }), {
    message: /^DAFS_TLS_KEY: give the path of a PEM file, and not its contents$/,
  });
});

t.test('each user of a server has its own connection, and its own rights', async (t) => {
  const targets = [as('ann', 'by-ann'), `${url}/by-nobody`, as('cy', 'by-cy')];
  const { status, stderr } = await unattended(['mkdir', ...targets], { env });
  t.equal(status, 1);
  t.match(
    stderr,
    /^dafs: \S+by-nobody: .*\ndafs: \S+by-cy: cannot connect: .*password is wrong\n$/,
  );
  t.same(
    files.list().filter((name) => name.startsWith('by-')),
    ['by-ann'],
  );
  t.match(await unattended(['cat', as('ann', 'file')]), {
    status: 1,
    stderr: /needs a password; set DAFS_PASSWORD, or give --password-from\n$/,
  });
});

t.test('cp and mv know one file under two users', async (t) => {
  const [ann, bob] = [(path) => as('ann', path), (path) => as('bob%40work', path)];
  for (const command of [['cp', '-r'], ['mv']]) {
    t.match(await unattended([...command, ann('file'), ann('dir'), bob('')], { env }), {
      status: 1,
      stderr: /^.*file: is the same file as .*\n.*dir: is the same file as .*\n$/,
    });
    t.match(await unattended([...command, ann('dir'), bob('dir/below')], { env }), {
      status: 1,
      stderr: /cannot go into itself/,
    });
  }
  const from = ['--password-from', saved('mine', `${PASSWORD}\n`)];
  t.same(outcomeOf(await unattended(['mv', ...from, ann('dir'), bob('moved')])), QUIET);
  t.same([files.text('file'), files.list('moved')], ['data', ['inner']]);
});

t.test('the terminal is asked once for each user', NEEDS_TERMINAL, async (t) => {
  const urls = [as('ann', 'file'), as('cy', 'file'), as('ann', 'file')];
  t.equal(
    await typing(t, ['cat', ...urls], [`${PASSWORD}\r`, 'other\r']),
    `Password of ann at ${url}: \ndataPassword of cy at ${url}: \ndatadatastatus 0\nrestored\n`,
  );
  // By then cp has put off signals, to clean up.
  t.equal(
    await typing(t, ['cp', as('ann', 'file'), home], ['hun\x03']),
    `Password of ann at ${url}: \nstatus 130\nrestored\n`,
  );
});

t.test('a password in a URL is refused, and no command prints it', async (t) => {
  const typed = (password, scheme = 'dafs') => `${scheme}://ann:${password}@${url.slice(7)}/file`;
  const calls = [
    ['ls', typed('hunter2')],
    ['stat', '--json', typed('hunter/hunter')],
    ['cat', typed('hunter@hunter', 'DAFS+TLS')],
    ['cp', files.path('file'), typed('hunter#hunter', 'dasf')],
    ['rm', as('ann', 'file'), '--', typed('/hunter')],
    ['lock', typed('hunter?/@#hunter'), '--', 'true'],
    ['fence', `${url}/file`, `--allow=${typed('hunter')}`],
    ['serve', typed('hunter')],
    [typed('hunter')],
  ];
  for (const args of calls) {
    const { status, stdout, stderr } = await unattended(args, { env });
    t.same([status, stdout, stderr.includes('hunter')], [2, '', false], args.join(' '));
    t.match(stderr, /has a password; give that in DAFS_PASSWORD/);
  }
  t.equal(files.text('file'), 'data');
  const echo = ['lock', as('ann', 'file'), '--', 'echo', 'db://ann:pw@host'];
  t.match(await unattended(echo, { env }), { status: 0, stdout: 'db://ann:pw@host\n' });
});

t.test(
  'what may be a password, or a port and a path, is shown only once a server answers',
  async (t) => {
    // To the resolver this is 127.0.0.1, and to the eye it could be a user's name.
    const doubtful = ({ url }, path) => `${url.replace('127.0.0.1', '127.1')}/${path}`;
    const gone = await startServer(t, { memory: true });
    await gone.server.close();
    const urls = [
      doubtful(gone, 'hunter@host/f'),
      doubtful({ url }, 'a@b'),
      doubtful({ url }, 'c@d'),
    ];
    const { stdout, stderr } = await unattended(['cat', ...urls]);
    t.equal(stdout, 'at');
    t.match(
      stderr,
      /^dafs: dafs:\/\/…@host\/f: cannot connect: .*has a password.*\n.*\/c@d: no such/,
    );
    t.match(await unattended([urls[0]]), { stderr: /unknown command 'dafs:\/\/…@host\/f'/ });
  },
);

t.test('dafs+tls://, with the flags of both sides', NEEDS_OPENSSL, async (t) => {
  const [server, client] = ['server', 'client'].map((name) => makeCertificate(home, name));
  const secure = await serveWith(t, [
    ...['--memory', '--no-root-squash', '--password-file', passwordFile],
    ...['--tls-cert', server.cert, '--tls-key', server.key, '--tls-ca', client.cert],
  ]);
  const target = as('ann', 'copy', secure);
  const own = ['--tls-cert', client.cert, '--tls-key', client.key];
  const copy = ['cp', '--transport', 'tcp', '--tls-ca', server.cert, ...own, `${url}/file`, target];
  t.same(outcomeOf(await unattended(copy, { env })), QUIET);
  const trusting = { ...env, DAFS_TLS_CA: server.cert };
  const all = { ...trusting, DAFS_TLS_CERT: client.cert, DAFS_TLS_KEY: client.key };
  t.match(await unattended(['cat', target], { env: all }), { status: 0, stdout: /^data$/ });
  t.match(await unattended(['cat', target], { env: trusting }), {
    status: 1,
    stderr: /cannot connect: .*certificate/,
  });
  t.match(await unattended(['cat', ...own, target], { env }), {
    status: 1,
    stderr: /the server's certificate is not accepted/,
  });
});

t.test(
  'a password goes in clear beyond loopback only with --allow-cleartext',
  { skip: needsRoot() || needs({ iproute2: 'ip' }) },
  async (t) => {
    const script = `ip link set lo up && ip address add 192.0.2.1/32 dev lo || exit
      read -r < <(exec "$@" serve --memory --host 192.0.2.1 --password-file '${passwordFile}' 2>&-)
      trap "kill $!" EXIT
      for flag in -d --allow-cleartext; do
        "$@" ls -d $flag --transport tcp dafs://ann@192.0.2.1 2>&1
      done`;
    const command = ['-n', 'bash', '-c', script, 'bash', process.execPath, CLI];
    t.match(await run('unshare', command, { env }), {
      stdout: /^dafs: .*in clear.*--allow-cleartext.*\ndafs:\/\/ann@192\.0\.2\.1\/\n$/,
    });
  },
);

t.test('--kerberos without a ticket', { skip: needs({ 'krb5-user': 'kinit' }) }, async (t) => {
  const settings = 'dns_canonicalize_hostname dns_lookup_kdc dns_lookup_realm rdns'.split(' ');
  const lines = ['[libdefaults]', ...settings.map((name) => `${name} = false`), ''];
  const nothing = {
    KRB5_CONFIG: saved('krb5.conf', lines.join('\n')),
    KRB5CCNAME: `FILE:${home}/no-tickets`,
    KRB5_CLIENT_KTNAME: `FILE:${home}/no-keys`,
  };
  t.match(await unattended(['ls', '--kerberos', url], { env: nothing }), {
    status: 1,
    stderr: /^dafs: \S+: cannot connect: Kerberos: .*No Kerberos credentials available.*\n$/,
  });
});
