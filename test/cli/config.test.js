import * as fs from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';

import t from 'tap';

import { configure } from '../../dist/cli/serve/flags.js';
import { CLI, needsRoot, PROJECT } from '../support/environment.js';
import { run, spawnServer, startClient, temporaryDirectory } from '../support/fixtures.js';
import { entry, makeCertificate, NEEDS_OPENSSL, savedForms } from './secrets.js';
import { dafs, serveWith } from './setting.js';

const home = fs.realpathSync(temporaryDirectory(t));
const config = join(home, 'dafs.json');
const at = (name) => join(home, name);
const text = (path) => fs.readFileSync(path, 'utf8');

/** What serve() would be given. The flags are as commander hands them over. */
async function configured(written, flags, root) {
  const isText = typeof written === 'string' || Buffer.isBuffer(written);
  fs.writeFileSync(config, isText ? written : JSON.stringify(written));
  return configure(root, { config, rootSquash: true, ...flags });
}
const optionsOf = async (...args) =>
  JSON.parse(JSON.stringify((await configured(...args)).options));

async function refuses(t, written, expected, flags) {
  const error = await configured(written, flags).catch((thrown) => thrown);
  t.match(error, { code: 'ERR_INVALID_ARG_VALUE', message: expected }, String(expected));
  t.ok(error.message.includes(`'${config}'`) && !error.message.includes('hunter2'), error.message);
}

const SAMPLE = `// The file server
{
  "exports": {
    "données": "data", /* beside this file */
    "iso": { "root": "../iso", "readOnly": true, },
    "scratch": { "memory": { "maxBytes": "1.5G" } },
    "small": { "memory": "64 KiB" },
    "root": "/srv//root/",
  },
  "port": 4000,
  "socketPath": "run/dafs.sock",
  "stateDir": "~/state",
  "auth": {
    "passwordFile": "passwords",
    "kerberos": { "keytab": "./keytab" },
    "users": { "root": "www", },
    "trusted": ["backup",],
  },
  "limits": { "transferBytes": "512k", "registeredBytes": "2G", "optimisticBytes": "64M", "messageBytes": 4096 },
}
`;

t.test('paths count from the file and sizes have units, however the file is saved', async (t) => {
  const expected = {
    exports: {
      données: at('data'),
      iso: { root: at('../iso'), readOnly: true },
      scratch: { memory: { maxBytes: 1.5 * 2 ** 30 } },
      small: { memory: { maxBytes: 2 ** 16 } },
      root: '/srv/root',
    },
    port: 4000,
    socketPath: at('run/dafs.sock'),
    stateDir: join(homedir(), 'state'),
    auth: {
      passwordFile: at('passwords'),
      kerberos: { keytab: at('keytab') },
      users: { root: 'www' },
      trusted: ['backup'],
    },
    limits: {
      transferBytes: 2 ** 19,
      registeredBytes: 2 ** 31,
      optimisticBytes: 2 ** 26,
      messageBytes: 4096,
    },
  };
  const forms = [
    ['plain', SAMPLE],
    ['blank lines', `\n${SAMPLE.replaceAll('\n', '\n \t\n')}`],
    ['no trailing commas', SAMPLE.replace(/,(\s*[}\]])/g, '$1')],
    ...savedForms(SAMPLE),
  ];
  for (const [name, form] of forms) t.strictSame(await optionsOf(form), expected, name);
});

t.test("'..' counts from where a linked directory really is", async (t) => {
  fs.mkdirSync(at('real/etc'), { recursive: true });
  fs.symlinkSync('real/etc', at('link'));
  fs.writeFileSync(at('link/c'), '{ "root": "../data" }');
  t.equal((await configure(undefined, { config: at('link/c') })).options.root, at('real/data'));
});

t.test('a syntax error gives its line, and not its text', async (t) => {
  const cases = [
    ['{\n"auth": {\n"serverPassword": hunter2 } }', /line 3: at column 19, .*double quotes/],
    ['{\n"auth": { "serverPassword": "hunter2\n} }', /line 2: .*no closing quote/],
    ['{\r\n"port": 1\r\n"host": "hunter2" }', /line 3: .*',' is missing/],
    ['{ "root": "C:\\hunter2" }', /line 1: .*backslash/],
    ['{\n# hunter2\n}', /line 2: .*notes after \/\//],
    ['{ “root”: “hunter2” }', /straight double quotes/],
    ['{ "root": "a"\n', /line 2: .*'}' is missing/],
    ['{ "root": "a" }\n"hunter2"', /line 2: .*more follows/],
    ['{ /* hunter2', /no '\*\/'/],
    ['["hunter2"]', /must be like \{/],
    ['// nothing\n', /must be like \{/],
    ['['.repeat(100_000), /nested too deeply/],
    [Buffer.from('{\n"root": "caf\xe9" }', 'latin1'), /line 2: .*save it as UTF-8/],
    ['{ "port": 1,\n\n"p\\u006frt": 2 }', /line 3: the key 'port' is also on line 1/],
    [
      '{ "auth": { "serverPassword": "hunter2",\n"serverPassword": "hunter2" } }',
      /line 2: the key 'auth.serverPassword' is also on line 1/,
    ],
  ];
  for (const [written, expected] of cases) await refuses(t, written, expected);
});

t.test('a wrong key, at any depth, is named with the nearest right one', async (t) => {
  const cases = [
    [{ rot: 'a' }, 'rot', 'root'],
    [{ root: 'a', 'read-only': true }, 'read-only', 'readOnly'],
    [{ root: 'a', lease: 5 }, 'lease', 'leaseMs'],
    [{ root: 'a', passwordFile: 'p' }, 'passwordFile', 'auth.passwordFile'],
    [{ root: 'a', sessions: 5 }, 'sessions', 'limits.sessions'],
    [{ root: 'a', access: { wirte: [] } }, 'access.wirte', 'write'],
    [{ root: 'a', limits: { sesions: 1 } }, 'limits.sesions', 'sessions'],
    [{ root: 'a', tls: { crt: 'c', key: 'k' } }, 'tls.crt', 'cert'],
    [{ root: 'a', auth: { password: 'hunter2' } }, 'auth.password', 'passwordFile'],
    [{ root: 'a', auth: { kerberos: { keyTab: 'k' } } }, 'auth.kerberos.keyTab', 'keytab'],
    [{ root: 'a', auth: { local: true, users: { b: { UID: 1 } } } }, 'auth.users.b.UID', 'uid'],
    [{ exports: { a: { memory: { maxbytes: '1G' } } } }, 'exports.a.memory.maxbytes', 'maxBytes'],
    [{ exports: { a: { root: 'a', anonymous: { gids: 1 } } } }, 'exports.a.anonymous.gids', 'gid'],
    ['{ "root": "a", "__proto__": { "auth": "none" } }', '__proto__', '\\w+'],
  ];
  for (const [written, key, nearest] of cases)
    await refuses(t, written, new RegExp(`no option '${key}'.*(mean|nearest is) '${nearest}'`));
});

t.test('a wrong value is named, and shown unless it may be a secret', async (t) => {
  const tls = (key) => ({ root: 'a', tls: { cert: 'c', key } });
  fs.writeFileSync(at('c'), '-----BEGIN CERTIFICATE-----');
  fs.writeFileSync(at('der'), Buffer.from([0x30, 0x82, 0, 0xff]));
  const cases = [
    [{}, /exactly one of the options 'root'/],
    [{ root: '' }, /'root'.*not empty/],
    [{ root: 'a', port: '80' }, /'port'.*whole number.*Received '80'/],
    [{ root: 'a', limits: { transferBytes: 'lots' } }, /'limits.transferBytes'.*a size.*'lots'/],
    [{ memory: '1K' }, /'memory.maxBytes'.*at least/],
    [{ exports: ['a'] }, /'exports'.*an object/],
    [{ exports: { a: 5 } }, /'exports.a'.*an object/],
    [{ exports: { a: {} } }, /export 'a'.*exactly one/],
    [{ exports: { 'a/b': 'a' } }, /must be a file name/],
    [{ root: 'a', auth: 'hunter2' }, /'auth'.*'none'/],
    [{ root: 'a', auth: { passwordFile: 'p', serverPassword: ['hunter2'] } }, /a string/],
    [{ root: 'a', tls: true }, /'tls'.*\{ cert, key \}/],
    [tls(undefined), /needs both tls.cert/],
    [tls(5), /'tls.key'.*path of a PEM file/],
    [tls('missing'), /'tls.key'.*missing': no such file/],
    [tls('der'), /'tls.key'.*not a PEM file/],
    [tls('-----BEGIN PRIVATE KEY-----\nhunter2'), /'tls.key'.*not its contents/],
  ];
  for (const [written, expected] of cases) await refuses(t, written, expected);
});

t.test('flags override the file', async (t) => {
  const auth = { passwordFile: 'p', kerberos: false, trusted: ['b'] };
  const file = { exports: { a: { root: 'a', readOnly: false, rootSquash: true } }, port: 1, auth };
  t.strictSame(
    await optionsOf(file, { port: 0, lease: 500, passwordFile: 'q', keytab: 'k' }, 'd'),
    {
      root: 'd',
      port: 0,
      leaseMs: 500,
      auth: { passwordFile: 'q', kerberos: { keytab: 'k' }, trusted: ['b'] },
    },
  );
  t.match(await optionsOf(file, { readOnly: true, rootSquash: false, auth: 'none' }), {
    exports: { a: { readOnly: true, rootSquash: false } },
    auth: 'none',
  });
  t.strictSame(await optionsOf({ auth: 'none' }, { memory: true, passwordFile: 'q' }), {
    memory: true,
    auth: { passwordFile: 'q' },
  });
  const users = { auth: { users: { a: 'b' } }, memory: false };
  t.match(await optionsOf(users, { keytab: 'k' }, 'd'), { auth: { users: { a: 'b' } } });
  // A mistake that a flag hides today would stop the server on the day that the flag goes.
  await refuses(t, { root: 'a', port: -1 }, /'port'/, { port: 0 });
  await refuses(t, { exports: { a: { rot: 'a' } } }, /'exports.a.rot'/, { memory: true });
  await refuses(t, { root: 'a', auth: { locl: true } }, /'auth.locl'/, { auth: 'none' });
});

t.test('dafs serve --config, with no default of a flag in its way', NEEDS_OPENSSL, async (t) => {
  const [own, other] = ['own', 'other'].map((name) => makeCertificate(home, name));
  fs.mkdirSync(at('data'), { mode: 0o700 });
  fs.writeFileSync(at('passwords'), entry('root', 'hunter2'));
  fs.writeFileSync(at('wide.pem'), Buffer.from(`\ufeff${text(own.cert)}`, 'utf16le'));
  const file = {
    root: 'data',
    host: '127.0.0.2',
    rootSquash: false,
    auth: { passwordFile: 'passwords' },
    tls: { cert: 'wide.pem', key: 'overridden', ca: ['own.pem', 'other.pem'] },
  };
  fs.writeFileSync(config, JSON.stringify(file));
  const url = await serveWith(t, ['--config', config, '--tls-key', own.key]);
  t.match(url, /^dafs\+tls:\/\/127\.0\.0\.2:/);
  const client = await startClient(t, url, {
    auth: { user: 'root', password: 'hunter2' },
    tls: {
      ca: text(own.cert),
      cert: text(other.cert),
      key: text(other.key),
      servername: '127.0.0.1',
    },
  });
  await client.writeFile('file', 'data');
  t.equal(text(at('data/file')), 'data');

  const inside = { root: '.', auth: 'none', rootSquash: false };
  t.match((await configured(inside)).warnings, [/configuration file lies inside the export/]);
  const tls = { cert: 'own.pem', key: 'own.key' };
  await t.rejects(configured({ ...inside, tls }), /TLS key lies inside the export/);

  fs.symlinkSync('..', at('data/up'));
  const through = (more, options) =>
    configured({ ...inside, root: 'data', tls: { ...tls, ...more }, ...options });
  await t.rejects(through({ key: 'data/up/own.key' }), /TLS key lies inside the export/);
  const ca = ['own.pem', 'data/up/other.pem'];
  t.strictSame((await through({ ca })).warnings, [
    `'${at(ca[1])}' says who gets in, and lies inside a writable export; move it out`,
  ]);
  t.strictSame((await through({ ca }, { readOnly: true })).warnings, []);
});

t.test('the sample in docs/cli.md is a sound file', async (t) => {
  const [, sample] = /```jsonc\n(.*?)```/s.exec(text(`${PROJECT}docs/cli.md`));
  const tls = { cert: '-----BEGIN CERTIFICATE-----', key: '-----BEGIN PRIVATE KEY-----' };
  for (const name of ['cert', 'key']) fs.writeFileSync(at(`${name}.pem`), tls[name]);
  t.has(await optionsOf(sample), {
    exports: { scratch: { memory: { maxBytes: 2 ** 31 } } },
    auth: { passwordFile: at('passwords') },
    tls,
  });
});

t.test('an error is one line and status 2, and nothing has started', async (t) => {
  fs.writeFileSync(config, '{ "root": "data", "stateDir": "unmade", "port": 0, "hots": "::1" }');
  const cases = [
    [['--config', 'dafs.json'], /'dafs.json' has no option 'hots'. Did you mean 'host'/],
    [['--config', 'absent'], /--config: cannot read 'absent': no such file/],
    [['--memory', '--tls-ca', 'c'], /needs both.*--tls-cert.*--tls-key/],
    [['--memory', '--auth', 'none', '--keytab', 'k'], /cannot be used with.*--keytab/],
  ];
  for (const [args, message] of cases) {
    const { status, stdout, stderr } = await run(process.execPath, [CLI, 'serve', ...args], {
      cwd: home,
    });
    t.same([status, stdout, stderr.split('\n').length], [2, '', 2]);
    t.match(stderr, message);
  }
  t.notOk(fs.existsSync(at('unmade')));
  t.match(await dafs('serve', '--memory', '--port', '0', '--keytab', at('absent')), {
    status: 1,
    stderr: /^dafs: .*Kerberos.*\n$/,
  });
});

t.test('a root server says what its anonymous user cannot do', { skip: needsRoot() }, async (t) => {
  const root = at('export');
  fs.mkdirSync(root);
  const [none, local] = [{ auth: 'none' }, { auth: { local: true } }];
  const cases = [
    [0o700, {}],
    [0o700, local, /65534:65534, who cannot enter '.*export'; change its owner.*--no-root-squash/],
    [0o700, { ...local, rootSquash: false }, /^users with no account here .*auth.users/],
    [0o711, local],
    [0o750, { ...local, anonymous: { uid: 7, gid: 7, groups: [0] } }],
    [0o700, { ...none, readOnly: true }, /cannot enter/],
    [0o755, none, /cannot write to.*--read-only.*--no-root-squash/],
    [0o755, { ...none, readOnly: true }],
    [0o700, { ...none, rootSquash: false }],
    [0o777, none],
  ];
  for (const [mode, settings, ...expected] of cases) {
    fs.chmodSync(root, mode);
    const { warnings } = await configured({ root, ...settings });
    t.equal(warnings.length, expected.length, `${mode.toString(8)} ${JSON.stringify(settings)}`);
    t.match(warnings, expected);
  }

  // The warning is right: `home` above is closed to that user, and only the export's mode counts.
  fs.chmodSync(root, 0o755);
  const { url, child, ended } = await spawnServer(t, { root, args: ['--auth', 'none'] });
  const client = await startClient(t, url);
  t.same(await client.readdir('/'), []);
  await t.rejects(client.mkdir('new'), { code: 'EACCES' });
  await client.close();
  child.kill();
  t.match(
    (await ended).stderr,
    /^dafs: warning: .*cannot write to.*\ndafs: serving .*\ndafs: SIGTERM/,
  );
});
