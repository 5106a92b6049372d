import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { changeUser, readPasswordFile } from '../../dist/cli/secrets/password-edit.js';
import { passwordOnFirstLine } from '../../dist/cli/secrets/password.js';
import { Passwords } from '../../dist/server/auth/passwords.js';
import { CLI, needsRoot } from '../support/environment.js';
import { run, startClient, startServer, temporaryDirectory } from '../support/fixtures.js';
import { entry, NEEDS_TERMINAL, savedForms, typing, unattended } from './secrets.js';
import { outcomeOf, QUIET, start } from './setting.js';

const passwd = (args, input) => unattended(['passwd', ...args], { input });
const text = (path) => fs.readFileSync(path, 'utf8');
const admits = (path, user, password) => new Passwords(path).check(user, password, '', () => false);
const HASH = entry('', 'new').slice(1);
const [ANN, ZOE] = [entry('ann', 'a'), entry('zoë', 'b')];

function fileWith(t, contents) {
  const directory = temporaryDirectory(t);
  const path = join(directory, 'passwords');
  if (contents !== undefined) fs.writeFileSync(path, contents);
  return { directory, path };
}

t.test('a new file, whose changes a running server follows', async (t) => {
  const { directory, path } = fileWith(t);
  const { child, ended } = start(t, 'passwd', path, 'ann');
  child.stdin.write(' pass wörd \r\nand the input stays open');
  t.match(await ended, { status: 0, stdout: /^$/, stderr: /^$/ });
  t.equal(fs.statSync(path).mode & 0o777, 0o600);
  t.match(text(path), /^ann:\$scrypt\$ln=15,r=8,p=3\$\S+\n$/);
  t.same(fs.readdirSync(directory), ['passwords']);

  const { url } = await startServer(t, { memory: true, auth: { passwordFile: path } });
  const auth = { user: 'ann', password: ' pass wörd ' };
  await startClient(t, url, { auth });
  t.same(outcomeOf(await passwd(['--delete', path, 'ann'])), QUIET);
  await t.rejects(startClient(t, url, { auth }), { code: 'EAUTH' });
});

t.test('other lines and comments stay, however the file was saved', async (t) => {
  const sample = `# staff\n${ANN}\n\n  # guests\n${ZOE}\n`;
  const forms = [
    ...savedForms(sample).map((form) => [...form, sample]),
    ...[
      ['blank lines', `\n \n${sample}\n`],
      ['a trailing comma', sample.replace(ANN, `${ANN},`)],
    ].map(([name, form]) => [name, form, form]),
  ];
  const { path } = fileWith(t);
  for (const [name, form, plain] of forms) {
    fs.writeFileSync(path, form);
    t.same([...(await readPasswordFile(path)).users.keys()], ['ann', 'zoë'], name);
    t.ok((await admits(path, 'ann', 'a')) && (await admits(path, 'zoë', 'b')));
    await changeUser(path, 'zoë', HASH);
    await changeUser(path, 'cy', HASH);
    t.equal(text(path), `${plain.replace(ZOE, () => `zoë:${HASH}`)}cy:${HASH}\n`);
  }
  fs.writeFileSync(path, sample);
  t.match(await passwd(['--list', path]), { status: 0, stdout: /^ann\nzoë\n$/ });
  t.same(outcomeOf(await passwd(['--delete', path, 'zoe\u0308'])), QUIET);
  t.equal(text(path), `# staff\n${ANN}\n\n  # guests\n`);
});

t.test('a password is the first line, however that was saved', async (t) => {
  for (const [name, form] of savedForms(' pä ss\nmore\n'))
    t.equal(passwordOnFirstLine(Buffer.from(form), 'file'), ' pä ss', name);
  t.throws(() => passwordOnFirstLine(Buffer.from('\nlate'), 'file'), /empty/);
  t.throws(() => passwordOnFirstLine(Buffer.alloc(1025, 'x'), 'file'), /at most 1024 bytes/);
  t.throws(() => passwordOnFirstLine(Buffer.from('p\xe4', 'latin1'), 'file'), /UTF-8/);
});

t.test('a link is followed, and a reader sees the old file or the new', async (t) => {
  const { directory, path } = fileWith(t);
  const link = join(temporaryDirectory(t), 'link');
  fs.symlinkSync(path, link);
  await changeUser(link, 'ann', HASH);
  fs.chmodSync(path, 0o440);
  fs.writeFileSync(join(directory, '.passwords.dafs-new'), 'left by one that was killed');
  const reader = fs.openSync(path);
  t.teardown(() => fs.closeSync(reader));
  await changeUser(link, 'bob', HASH);
  t.equal(text(reader), `ann:${HASH}\n`);
  t.equal(text(path), `ann:${HASH}\nbob:${HASH}\n`);
  t.ok(fs.lstatSync(link).isSymbolicLink());
  t.equal(fs.statSync(path).mode & 0o777, 0o440);
  t.same(fs.readdirSync(directory), ['passwords']);
});

t.test('the owner stays, or else nothing changes', { skip: needsRoot() }, async (t) => {
  const { directory, path } = fileWith(t, `${ANN}\n`);
  fs.chownSync(path, 1234, 5678);
  await changeUser(path, 'bob', HASH);
  t.match(fs.statSync(path), { uid: 1234, gid: 5678 });
  const before = text(path);
  const command = ['--bounding-set=-chown', process.execPath, CLI, 'passwd', '--delete', path];
  t.match(await run('setpriv', [...command, 'ann']), {
    status: 1,
    stderr: /1234:5678, cannot be kept/,
  });
  t.same([text(path), fs.readdirSync(directory)], [before, ['passwords']]);
});

t.test('the data is synced before the rename, and the directory after it', async (t) => {
  const { directory, path } = fileWith(t, `${ANN}\n`);
  const handle = await fs.promises.open(path);
  const prototype = Object.getPrototypeOf(handle);
  await handle.close();
  const { sync } = prototype;
  const synced = [];
  t.capture(prototype, 'sync', function () {
    synced.push([fs.readlinkSync(`/proc/self/fd/${this.fd}`), text(path).includes('bob')]);
    return sync.call(this);
  });
  await changeUser(path, 'bob', HASH);
  const real = fs.realpathSync(directory);
  t.same(synced, [
    [join(real, '.passwords.dafs-new'), false],
    [real, true],
  ]);
});

t.test('changes at the same time lose nothing, also to a new file', async (t) => {
  const { path } = fileWith(t);
  // Each opens the file for itself, and so contends for the lock as a process does.
  const users = Array.from({ length: 12 }, (_, index) => `user${index}`);
  const [one, other] = await Promise.all([
    passwd([path, 'one'], 'x'),
    passwd([path, 'other'], 'y'),
    ...users.map((user) => changeUser(path, user, HASH)),
  ]);
  t.same([one, other].map(outcomeOf), [QUIET, QUIET]);
  const found = [...(await readPasswordFile(path)).users.keys()];
  t.same(found.sort(), ['one', 'other', ...users].sort());
});

t.test('what cannot be done is said, with no password, and changes nothing', async (t) => {
  const { directory, path } = fileWith(t, `${ANN}\n`);
  const [broken, pipe, absent] = ['broken', 'pipe', 'absent'].map((name) => join(directory, name));
  fs.writeFileSync(broken, `${ANN}\r\nbob:hunter2\r\n`);
  execFileSync('mkfifo', [pipe]);
  const cases = [
    [[broken, 'cy'], 2, /broken', line 2: it is not NAME:HASH/],
    [[path, 'bob', 'hunter2'], 2, /never an argument/],
    [[path, 'bob', '--password=hunter2'], 2, /unknown option '--password=…'/],
    [[path, 'bob:hunter2'], 2, /not a user's name/],
    [[path], 2, /give a file and a user/],
    [[absent, 'bob'], 2, /standard input: the password is empty/, ''],
    [['--delete', path, 'bob'], 1, /passwords: has no user 'bob'/],
    [[pipe, 'bob'], 1, /pipe: not a regular file/],
  ];
  for (const [args, expected, message, input = 'hunter2\n'] of cases) {
    const { status, stdout, stderr } = await passwd(args, input);
    t.same([status, stdout, /hunter2|\n./.test(stderr)], [expected, '', false]);
    t.match(stderr, message);
  }
  await t.rejects(changeUser(broken, 'ann'), /line 2/);
  await t.rejects(changeUser(absent, 'ann'), { code: 'ENOENT' });
  t.same([text(path), text(broken)], [`${ANN}\n`, `${ANN}\r\nbob:hunter2\r\n`]);
  t.same(fs.readdirSync(directory), ['broken', 'passwords', 'pipe']);
});

t.test('on a terminal it asks twice, without echo', NEEDS_TERMINAL, async (t) => {
  const { path } = fileWith(t);
  const type = (...keys) => typing(t, ['passwd', path, 'ann'], keys);
  t.equal(await type('hun\x03'), 'New password of ann: \nstatus 130\nrestored\n');
  t.match(await type('one\r', 'two\r'), /passwords differ\nstatus 1\nrestored\n$/);
  t.match(await type('one\r', '\x04'), /no password was given\nstatus 1\nrestored\n$/);
  t.notOk(fs.existsSync(path));
  t.equal(
    await type('oops\x15hüntä\x7fer\r', 'hünter\r'),
    'New password of ann: \nAgain: \nstatus 0\nrestored\n',
  );
  t.ok(await admits(path, 'ann', 'hünter'));
});
