// `dafs cell`, and the file commands in a cell.
import * as fs from 'node:fs';

import t from 'tap';

import { openDirectory, passwordFileOf } from '../auth/setting.js';
import { outcomeOf as codeOf, provide, startCell } from '../federation/cells.js';
import { CLI, needs } from '../support/environment.js';
import { run, seededBytes, startClient, temporaryDirectory } from '../support/fixtures.js';
import { needsSlapd, startSlapd, SUFFIX, WRITER } from '../support/slapd.js';
import { dafs, failedWith, onTerminal, outcomeOf, QUIET, serveWith } from './setting.js';

await t.test('from one server to three', async (t) => {
  const work = temporaryDirectory(t);
  const file = `${work}/cell.json`;
  const cell = async (command, ...args) => {
    const ran = await dafs('cell', command, file, ...args);
    t.strictSame(outcomeOf(ran), QUIET, command);
    return ran.stdout;
  };
  await cell('init', '--name', 'acme');
  await cell('site', 'oslo', '--network', '10.1.0.0/16');
  for (const name of ['a/my docs/sub', 'b', 'c'])
    fs.mkdirSync(`${work}/${name}`, { recursive: true });
  fs.writeFileSync(`${work}/a/my docs/sub/file`, 'text');
  fs.writeFileSync(
    `${work}/c.json`,
    '{ "root": "c", "cell": { "repository": "cell.json", "site": "oslo" } }',
  );
  const [a, b, c] = await Promise.all(
    [
      [`${work}/a`, '--cell', file],
      [`${work}/b`, '--cell', file],
      ['--config', `${work}/c.json`],
    ].map((args) => serveWith(t, args)),
  );
  await cell('add', 'docs', `${a}/my docs`);
  await cell('attach', 'docs', '/docs');
  t.match(
    await cell('replicate', 'docs', 'mirror', `${b}/mirror`, `${c}/mirror`, '--every', '2h'),
    /^mirror: 1 file, 4B; \S+ sent, writers held for \d+ ms\n$/,
  );
  await cell('attach', 'mirror', 'pub/mirror');
  t.match(JSON.parse(await cell('migrate', 'docs', `${b}/docs`, '--json')), { files: 1, bytes: 4 });

  t.strictSame(outcomeOf(await dafs('cp', '-a', `${c}/acme`, `${work}/out`)), QUIET);
  t.strictSame(
    ['docs', 'pub/mirror'].map((name) => fs.readFileSync(`${work}/out/${name}/sub/file`, 'utf8')),
    ['text', 'text'],
  );
  t.strictSame(
    outcomeOf(await dafs('mv', `${work}/out/docs/sub/file`, `${a}/acme/docs/new`)),
    QUIET,
  );
  t.equal(await cell('update', 'mirror', '-q'), '');
  t.equal(fs.readFileSync(`${work}/c/mirror/new`, 'utf8'), 'text');

  const text = await cell('status');
  for (const line of [
    `/acme/pub/mirror +mirror`,
    `docs +read-write +${b}/docs +ok`,
    `mirror +replica of docs, every 2 h +\\S+/mirror +ok +\\d+ s`,
    `${c} +ok +0 +oslo`,
    'oslo +10.1.0.0/16',
  ])
    t.match(text, new RegExp(`^${line}$`, 'm'));
  await cell('detach', 'pub/mirror');
  await cell('remove', 'mirror');
  await cell('remove', a);
  t.match(JSON.parse(await cell('status', '--json')), {
    tree: [{ path: '/acme/docs', fileset: 'docs' }],
    servers: { length: 2 },
  });
});

await t.test('mistakes are named', async (t) => {
  const {
    file,
    cell,
    servers: [a],
  } = await startCell(t, 1);
  await provide(cell, a, 'data');
  const failures = [
    [
      ['status', `${file}.none`],
      `${file}.none: there is no cell; make one with \`dafs cell init\``,
    ],
    [['add', file, 'more', a.at('none')], `${a.url}: '/none' does not exist`],
    [['attach', file, 'no\x1bne', 'x'], "the cell has no fileset 'no\\x1bne'"],
    [['remove', file, 'data'], "'data' is attached at '/data'; detach it first"],
  ];
  for (const [args, line] of failures)
    t.strictSame(outcomeOf(await dafs('cell', ...args)), failedWith(line));
  const wrongCalls = [
    [['cell', 'update', file, 'data', '--every', 'daily'], /must look like 30s/],
    [['cell', 'add', file, 'more', a.at('data/../x')], /cannot have '\.\.'/],
    [['serve', a.path(), '--site', 'oslo'], /need --cell/],
    [['ls', a.url, '--trust', 'ann:secret@host'], /^dafs: --trust: '…@host' is not a host/],
  ];
  for (const [args, stderr] of wrongCalls) t.match(await dafs(...args), { status: 2, stderr });
});

await t.test('files go between filesets, with a password where that is trusted', async (t) => {
  const auth = { passwordFile: passwordFileOf(t, { ann: 'secret' }) };
  const {
    cell,
    servers: [a, b],
  } = await startCell(
    t,
    2,
    [0, 1].map(() => ({ auth, root: openDirectory(t) })),
  );
  await provide(cell, a, 'one', { file: 'text' });
  await provide(cell, b, 'two');
  for (const path of [a.path('one'), b.path('two')]) fs.chmodSync(path, 0o777);
  const url = a.url.replace('//', '//ann@');
  const move = (...flags) =>
    run(process.execPath, [CLI, 'mv', `${url}/acme/one/file`, `${url}/acme/two/`, ...flags], {
      env: { DAFS_PASSWORD: 'secret' },
    });
  t.match(await move(), { status: 1, stderr: new RegExp(`add ${b.url} to .*--trust`) });
  t.strictSame(outcomeOf(await move('--trust', 'example.com,127.0.0.1')), QUIET);
  t.strictSame([a.list('one'), b.text('two/file')], [[], 'text']);
});

await t.test(
  'an update shows its progress on a terminal',
  { skip: needs({ bsdutils: 'script' }) },
  async (t) => {
    const {
      file,
      cell,
      servers: [a, b],
    } = await startCell(t, 2);
    await provide(cell, a, 'data', { big: seededBytes(1 << 22) });
    const { stdout } = await onTerminal('cell', 'replicate', file, 'data', 'copy', b.at('copy'));
    t.match(stdout, /\[#{20}\] 100% of .* copy: /);
  },
);

await t.test('a cell in LDAP, which its servers outlast', { skip: needsSlapd() }, async (t) => {
  const slapd = await startSlapd(t);
  const address = `${slapd.url}/${SUFFIX}`;
  const password = `${temporaryDirectory(t)}/password`;
  fs.writeFileSync(password, `${WRITER.password}\n`);
  const bind = ['--ldap-dn', WRITER.dn, '--ldap-password-from', password];
  const cell = async (command, ...args) =>
    t.strictSame(outcomeOf(await dafs('cell', command, address, ...args, ...bind)), QUIET, command);
  await cell('init', '--name', 'acme');
  const roots = [temporaryDirectory(t), temporaryDirectory(t)];
  const [a, b] = await Promise.all(
    roots.map((root) => serveWith(t, [root, '--cell', address, ...bind])),
  );
  fs.writeFileSync(`${roots[0]}/file`, 'text');
  await cell('add', 'data', a);
  await cell('attach', 'data', 'data');
  await cell('migrate', 'data', `${b}/data`);
  await cell('replicate', 'data', 'copy', `${b}/copy`, '--every', '1d');
  await cell('repair');
  await slapd.kill();
  const client = await startClient(t, a);
  t.equal(await codeOf(client.appendFile('/acme/data/file', ' and more')), 'ok');
  t.equal(fs.readFileSync(`${roots[1]}/data/file`, 'utf8'), 'text and more');
});

t.test('rm and mv leave alone a fileset that is attached within a tree', async (t) => {
  const { cell, servers } = await startCell(t, 1);
  const [one] = servers;
  await provide(cell, one, 'home', { 'alice/own': 'own' });
  await provide(cell, one, 'shared', { file: 'shared' }, 'home/alice/shared');
  const [alice, target] = [one.at('acme/home/alice'), temporaryDirectory(t)];
  t.match(await dafs('mv', alice, target), { status: 1, stderr: /shared: cannot move the root/ });
  t.same([one.list('home/alice'), fs.readdirSync(target)], [['own', 'shared'], []]);
  t.match(await dafs('rm', '-r', alice), { status: 1, stderr: /shared: resource busy/ });
  t.same([one.list('home/alice'), one.text('shared/file')], [['shared'], 'shared']);
});
