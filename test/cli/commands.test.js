// cat, rm and mkdir, and what all commands share.
import * as fs from 'node:fs';

import t from 'tap';

import { seededBytes, startServer } from '../support/fixtures.js';
import { dafs, failedWith, local, outcomeOf, QUIET, remote, shell, SIDES } from './setting.js';

const NOISE = seededBytes(6 * 2 ** 20 + 1);

t.jobs = 2;

for (const [where, make] of SIDES) {
  t.test(`${where}: cat joins files and standard input, and goes on after a failure`, async (t) => {
    const even = NOISE.subarray(0, 2 ** 20);
    const { at } = await make(t, { noise: NOISE, even, empty: '', 'dir/a': '' });
    const operands = [...['noise', 'gone', 'empty', 'dir', 'even'].map(at), '-'];
    const result = await shell('printf end | dafs cat "$@"', ...operands);
    t.same(
      outcomeOf(result),
      failedWith(`${at('gone')}: no such file or directory`, `${at('dir')}: is a directory`),
    );
    t.ok(result.bytes.equals(Buffer.concat([NOISE, even, Buffer.from('end')])));
  });

  t.test(`${where}: cat | head ends quietly, and cat does not feed on its output`, async (t) => {
    const { at, path, text } = await make(t, { endless: 'first\n', small: 'small' });
    fs.truncateSync(path('endless'), 2 ** 40);
    t.has(await shell('set -o pipefail; dafs cat "$1" | head -1', at('endless')), {
      ...QUIET,
      stdout: 'first\n',
    });
    t.same(
      outcomeOf(await shell('ulimit -f 8192; dafs cat "$1" >>"$2"', at('small'), path('small'))),
      failedWith(`${at('small')}: is also the output`),
    );
    t.equal(text('small'), 'small');
  });

  t.test(`${where}: rm`, async (t) => {
    const { at, path, tree } = await make(t, {
      a: '',
      'tree/b': '',
      'tree/sub/c': '',
      'kept/d': '',
    });
    fs.mkdirSync(path('empty'));
    fs.symlinkSync('../kept', path('tree/link'));
    t.has(await dafs('rm', '-v', ...['gone', 'tree', 'a'].map(at)), {
      ...failedWith(
        `${at('gone')}: no such file or directory`,
        `${at('tree')}: is a directory; use -r`,
      ),
      stdout: `removed ${at('a')}\n`,
    });
    t.same(
      outcomeOf(await dafs('rm', '-d', at('kept'), at('empty'))),
      failedWith(`${at('kept')}: directory not empty`),
    );
    t.same(
      outcomeOf(
        await dafs(
          'rm',
          '-rf',
          ...['gone', 'kept/.', 'tree/sub/..', 'tree/link/', 'tree/'].map(at),
        ),
      ),
      failedWith(
        `${at('kept/.')}: will not remove '.', '..' or the root`,
        `${at('tree/sub/..')}: will not remove '.', '..' or the root`,
        `${at('tree/link/')}: not a directory`,
      ),
    );
    t.same(tree(), ['kept', 'kept/d']);
  });

  t.test(`${where}: mkdir`, async (t) => {
    const { at, stat, tree } = await make(t, { file: '' });
    t.same(
      outcomeOf(await dafs('mkdir', at('a/b'), at('file'), at('a'))),
      failedWith(`${at('a/b')}: no such file or directory`, `${at('file')}: file already exists`),
    );
    t.has(await dafs('mkdir', '-pv', '-m', '707', at('a'), at('a/b/c/'), at('file')), {
      ...failedWith(`${at('file')}: file already exists`),
      stdout: `created ${at('a/b')}\ncreated ${at('a/b/c/')}\n`,
    });
    t.same(tree(), ['a', 'a/b', 'a/b/c', 'file']);
    const usual = 0o777 & ~process.umask();
    t.same(
      ['a', 'a/b', 'a/b/c'].map((name) => stat(name).mode & 0o777),
      [usual, usual, 0o707],
    );
  });
}

t.test('cat -n, and an output that is full', async (t) => {
  const { at } = await local(t, { a: 'one\ntw', b: 'o\n\n' });
  t.equal(
    (await dafs('cat', '-n', at('a'), at('b'))).stdout,
    '     1\tone\n     2\ttwo\n     3\t\n',
  );
  t.same(
    outcomeOf(await shell('dafs cat "$1" "$1" >/dev/full', at('a'))),
    failedWith('standard output: no space left on device'),
  );
});

t.test("rm spares a server's root, and finishes although nobody reads -v", async (t) => {
  const { at, prefix, tree } = await remote(t, { kept: '', 'dir/a': '', 'dir/sub/b': '' });
  t.same(
    outcomeOf(await shell('set -o pipefail; dafs rm -rfv "$@" | true', prefix, at('dir'))),
    failedWith(`${at('')}: will not remove '.', '..' or the root`),
  );
  t.same(tree(), ['kept']);
});

t.test("a URL's path is a path from the server's root, in which %XX is a byte", async (t) => {
  const { at, path } = await remote(t, {
    'a b?#é': '1',
    '100%': '2',
    '%41': '3',
    'dir/x': '',
    ' ': '4',
  });
  fs.symlinkSync('/100%', path('dir/link'));
  const names = ['a b?#é', 'a%20b%3F%23%C3%A9', '100%', '%2541', ' ', 'dir/link', '../dir/../ '];
  t.has(await dafs('cat', ...names.map(at)), { ...QUIET, stdout: '1123424' });
});

t.test('a server that is not there is a failure, even for rm -f', async (t) => {
  const { url, server } = await startServer(t);
  const { at, tree } = await local(t, { a: '' });
  await server.close();
  t.match(await dafs('rm', '-f', `${url}/a`, at('a')), {
    status: 1,
    stderr: /^dafs: dafs:.*\/a: cannot connect: .*\n$/,
  });
  t.same(tree(), []);
});

t.test('a wrong call is 2, and does nothing', async (t) => {
  const { at, tree } = await local(t, { a: '' });
  for (const [args, message] of [
    [['cp', at('a')], /a source and a target/],
    [['rm'], /give a path/],
    [['rm', at('a'), 'dafs:///a'], /names no host/],
    [['mkdir', '-m', 'rwx', at('b')], /octal/],
    [['ls', '-\x1b'], /unknown option '-\\x1b'/],
  ]) {
    const { status, stdout, stderr } = await dafs(...args);
    t.same([status, stdout], [2, '']);
    t.match(stderr, /^dafs: .*\n$/);
    t.match(stderr, message);
  }
  t.same(tree(), ['a']);
});

t.test('--help', async (t) => {
  t.match(await dafs('--help'), {
    status: 0,
    stdout: /serve.* ls .* stat .* cat .* cp .* mv .* rm .* mkdir .* df /s,
  });
  t.match(await dafs('ls', '--help'), {
    status: 0,
    stdout: /-h, --human-readable.*Examples:.*dafs:\/\/.*Exit status/s,
  });
});
