import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';

import t from 'tap';

import { needs } from '../support/environment.js';
import { startClient, startServer } from '../support/fixtures.js';
import { dafs, failedWith, local, outcomeOf, QUIET, remote, serveWith, SIDES } from './setting.js';

t.jobs = 2;

for (const [where, make] of SIDES) {
  t.test(`${where}: renames, replaces unless -n, and goes on after a failure`, async (t) => {
    const { at, stat, text, tree } = await make(t, { a: 'a', 'dir/a': 'second', 'to/a': 'older' });
    const { ino } = stat('a');
    t.same(outcomeOf(await dafs('mv', '-n', at('a'), at('to'))), QUIET);
    t.equal(text('to/a'), 'older');
    t.has(await dafs('mv', '-fv', ...['gone', 'a', 'dir/a', 'dir/.', 'dir/', 'to'].map(at)), {
      ...failedWith(
        `${at('gone')}: no such file or directory`,
        `${at('dir/a')}: would overwrite ${at('to/a')}, which another source has just become`,
        `${at('dir/.')}: cannot move '.', '..' or the root`,
      ),
      stdout: `${at('a')} -> ${at('to/a')}\n${at('dir/')} -> ${at('to/dir')}\n`,
    });
    t.equal(stat('to/a').ino, ino);
    t.same(tree(), ['to', 'to/a', 'to/dir', 'to/dir/a']);
  });
}

for (const [makeSource, makeTarget] of [
  [local, remote],
  [remote, local],
  [remote, remote],
]) {
  t.test(`from ${makeSource.name} to another, ${makeTarget.name} place`, async (t) => {
    const source = await makeSource(t, { file: 'file', 'tree/a': 'a', 'tree/sub/b': 'b' });
    const target = await makeTarget(t, { file: 'older' });
    fs.symlinkSync('tree', source.path('link'));
    fs.chmodSync(source.path('file'), 0o604);
    fs.utimesSync(source.path('tree'), 1e9, 1e9);
    const before = source.tree();
    t.same(
      outcomeOf(await dafs('mv', ...['file', 'link', 'tree'].map(source.at), target.at(''))),
      QUIET,
    );
    t.same([source.tree(), target.tree()], [[], before]);
    t.same(['file', 'link/a', 'tree/sub/b'].map(target.text), ['file', 'a', 'b']);
    t.same([target.stat('file').mode & 0o777, target.stat('tree').mtimeMs], [0o604, 1e12]);
  });
}

t.test('between the exports of a server; a read-only source stays', async (t) => {
  const [open, fixed] = [await local(t, { a: 'a' }), await local(t, { 'dir/b': 'b' })];
  const exports = {
    open: open.root,
    fixed: { root: fixed.root, readOnly: true },
    memory: { memory: true },
  };
  const { url } = await startServer(t, { exports });
  t.match(await dafs('mv', `${url}/open/a`, `${url}/fixed/dir`, `${url}/memory`), {
    status: 1,
    stderr: /^dafs: .*\/fixed\/dir\/b: .*read-only.*\n$/,
  });
  const client = await startClient(t, `${url}/memory`);
  t.same([await client.readFile('a', 'utf8'), await client.readFile('dir/b', 'utf8')], ['a', 'b']);
  t.same([open.tree(), fixed.tree()], [[], ['dir', 'dir/b']]);
});

t.test('a directory that cannot arrive whole stays whole', async (t) => {
  const source = await local(t, { 'odd/a': 'a', 'taken/b': 'b', 'real/c': 'c' });
  const target = await remote(t, { 'taken/theirs': '' });
  execFileSync('mkfifo', [source.path('odd/pipe')]);
  fs.symlinkSync('real', source.path('link'));
  const before = [source.tree(), target.tree()];
  t.same(
    outcomeOf(await dafs('mv', ...['odd', 'taken', 'link/'].map(source.at), target.at(''))),
    failedWith(
      `${source.at('odd/pipe')}: cannot copy a fifo`,
      `${source.at('odd')}: not moved, as not all of it could be copied`,
      `${target.at('taken')}: directory not empty`,
      `${source.at('link/')}: not a directory`,
    ),
  );
  t.same([source.tree(), target.tree()], before);
});

t.test(
  'syncs the copy and its name before it removes',
  { skip: needs({ strace: 'strace' }) },
  async (t) => {
    const source = await local(t, { a: 'a' });
    const traceFile = source.path('trace');
    const calls = 'trace=fsync,rename,renameat,renameat2,unlink,unlinkat';
    // One trace shows both ends, as both are exports of one server. -D leaves the server our child.
    const target = await local(t);
    const wrapper = ['strace', '-Dfy', '--seccomp-bpf', '-e', calls, '-o', traceFile];
    const url = await serveWith(
      t,
      ['--export', `from=${source.root}`, '--export', `to=${target.root}`],
      wrapper,
    );
    t.same(outcomeOf(await dafs('mv', `${url}/from/a`, `${url}/to`)), QUIET);
    t.match(
      source.text('trace'),
      new RegExp(
        `fsync\\(\\d+<${target.root}/.*\\.part.*fsync\\(\\d+<${target.root}>.*unlink\\w*\\(\\d+<${source.root}>, "a"`,
        's',
      ),
    );
  },
);
