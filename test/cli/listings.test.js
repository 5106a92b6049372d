// ls, stat and df.
import * as fs from 'node:fs';

import t from 'tap';

import { needs } from '../support/environment.js';
import { startClient, startServer } from '../support/fixtures.js';
import { dafs, failedWith, local, onTerminal, QUIET, remote, shell, SIDES } from './setting.js';

t.jobs = 2;

async function sample(t, make) {
  const made = await make(t, { big: 'x'.repeat(1500), a: 'a', '.hidden': '', 'dir/sub/deep': '' });
  fs.symlinkSync('dir', made.path('link'));
  fs.chmodSync(made.path('big'), 0o4640);
  for (const [index, name] of ['a', 'link', 'dir', 'big'].entries()) {
    fs.lutimesSync(made.path(name), 1e9, 1e9 + 60 * index);
  }
  return made;
}

for (const [where, make] of SIDES) {
  t.test(`${where}: ls names files first, and goes on after a failure`, async (t) => {
    const { at } = await sample(t, make);
    t.has(await dafs('ls', '-R', at('link'), at('gone'), at('a')), {
      ...failedWith(`${at('gone')}: no such file or directory`),
      stdout: `${at('a')}\n\n${at('link')}:\nsub\n\n${at('link/sub')}:\ndeep\n`,
    });
  });

  t.test(`${where}: ls -l, and --json`, async (t) => {
    const { at, stat } = await sample(t, make);
    const { uid, gid, ino, blocks } = stat('big');
    const { stdout } = await shell('TZ=Asia/Tokyo dafs ls -lht "$1"', at(''));
    const lines = stdout.split('\n');
    t.match(lines[0], new RegExp(`^-rwSr----- +1 ${uid} ${gid} +1.5K 2001-09-09 10:49 big$`));
    t.match(lines.slice(1), [
      /^d.* dir$/,
      /^lrwxrwxrwx .* link -> dir$/,
      / 1 2001-09-09 10:46 a$/,
      /^$/,
    ]);
    t.equal(new Set(lines.slice(0, 4).map((line) => line.indexOf('2001'))).size, 1, 'aligned');

    const entries = JSON.parse((await dafs('ls', '-aR', '--json', at(''))).stdout);
    t.same(
      entries.map(({ path }) => path),
      ['.hidden', 'a', 'big', 'dir', 'link', 'dir/sub', 'dir/sub/deep'].map(at),
    );
    t.has(entries[2], {
      name: 'big',
      type: 'file',
      size: 1500,
      allocatedBytes: blocks * 512,
      mode: '4640',
      uid,
      ino,
      mtime: '2001-09-09T01:49:40.000Z',
    });
    t.has(entries[4], { type: 'symlink', target: 'dir' });
  });

  t.test(`${where}: any bytes make a name, and none is printed raw`, async (t) => {
    const { at, root } = await make(t, { '\x1b[2J\x9b\n': '', 'é\\\u202e': '' });
    fs.symlinkSync('\x07', Buffer.concat([Buffer.from(`${root}/`), Buffer.from([0xff])]));
    const { stdout, stderr } = await shell(`dafs ls -l "$1" "$1"$'\\xff' "$1"$'\\e'`, at(''));
    t.match(stdout, /(\\x|%)ff -> \\x07\n\n/);
    t.match(stdout, / \\x1b\[2J\\xc2\\x9b\\x0a\n.* é\\\\\\xe2\\x80\\xae\n.* \\xff -> \\x07\n$/);
    t.match(stderr, /\/(\\x|%)1b: no such file or directory\n$/);
    const json = (await dafs('ls', '--json', at(''))).stdout;
    t.notMatch((stdout + stderr + json).replaceAll('\n', ''), /[\p{Cc}\u202e]/u);
    t.has(JSON.parse(json), [
      { name: '\x1b[2J\x9b\n' },
      { name: 'é\\\u202e' },
      { nameBase64: '/w==' },
    ]);
  });

  t.test(`${where}: stat`, async (t) => {
    const { at } = await sample(t, make);
    const { stdout } = await dafs('stat', at('big'), at('link'));
    t.match(stdout, /Size: 1500 \(\d+ allocated\)\n +Mode: 4640 \(-rwSr-----\)/);
    t.match(stdout, `Modify: 2001-09-09T01:49:40.000Z\n`);
    t.match(stdout, `\n\n  File: ${at('link')} -> dir\n  Type: symlink\n`);
    const followed = await dafs('stat', '-L', '--json', at('gone'), at('link'));
    t.equal(followed.status, 1);
    t.has(JSON.parse(followed.stdout), [{ path: at('link'), type: 'directory' }]);
  });
}

t.test('ls -a, -A, -d, -S and -r', async (t) => {
  const { at } = await remote(t, { small: '1', large: '123', '.middle': '12' });
  t.has(await dafs('ls', '-a', at('')), { ...QUIET, stdout: '.\n..\n.middle\nlarge\nsmall\n' });
  t.has(await dafs('ls', '-ASr', at('')), { ...QUIET, stdout: 'small\n.middle\nlarge\n' });
  t.has(await dafs('ls', '-d', at('')), { ...QUIET, stdout: `${at('')}\n` });
});

t.test('ls -U gives each of many entries once, and ends quietly under head', async (t) => {
  const { url } = await startServer(t, { memory: true });
  const client = await startClient(t, url);
  const names = Array.from({ length: 2500 }, (_, index) => String(index).padStart(100, '0'));
  await Promise.all(names.map((name) => client.mkdir(name)));
  t.same(
    JSON.parse((await dafs('ls', '-U', '--json', url)).stdout)
      .map(({ name }) => name)
      .sort(),
    names,
  );
  t.has(await shell('set -o pipefail; dafs ls "$1" | head -1', url), {
    ...QUIET,
    stdout: `${names[0]}\n`,
  });
});

t.test('ls fills a terminal with columns', { skip: needs({ bsdutils: 'script' }) }, async (t) => {
  const [a, b, c] = ['a', 'b', 'c'].map((letter) => letter.repeat(20));
  const { at } = await remote(t, { [a]: '', [b]: '', [c]: '', '\x1b[2J': '' });
  t.equal(
    (await onTerminal('ls', at(''))).stdout,
    `${'\\x1b[2J'.padEnd(22)}${b}\r\n${a}  ${c}\r\n`,
  );
});

t.test('df shows each export, and local paths', async (t) => {
  const { root } = await local(t);
  const { url } = await startServer(t, {
    exports: { disk: root, small: { memory: { maxBytes: 2 ** 22 } } },
  });
  await (await startClient(t, url)).writeFile('small/file', Buffer.alloc(2 ** 20, 1));
  const { blocks, bsize } = fs.statfsSync(root);
  t.has(JSON.parse((await dafs('df', '--json', url, root)).stdout), [
    { path: `${url}/disk`, totalBytes: blocks * bsize },
    { path: `${url}/small`, totalBytes: 2 ** 22 },
    { path: root, totalBytes: blocks * bsize },
  ]);
  t.match(await dafs('df', '-h', `${url}/gone`, `${url}/small`), {
    status: 1,
    stdout: /^Size Used Available Use% Path\n4\.0M 1\.1M +3\.0M +26% dafs:.*\/small\n$/,
  });
});
