import { readdirSync } from 'node:fs';

import t from 'tap';

import { spawnServer, startClient, temporaryDirectory } from '../support/fixtures.js';
import { dafs, local, serveWith } from './setting.js';

t.jobs = 2;

for (const signal of ['SIGINT', 'SIGTERM']) {
  t.test(`dafs serve prints only its URL, and ends well on ${signal}`, async (t) => {
    const { url, child, ended } = await spawnServer(t);
    await (await startClient(t, url, { timeoutMs: 200 })).writeFile('file', 'data');
    child.kill(signal);
    const { status, stdout, stderr } = await ended;
    t.equal(status, 0);
    t.match(stdout, /^dafs:\/\/127\.0\.0\.1:\d+\n$/);
    t.match(stderr, /serving .* over shm, tcp/);
  });
}

t.test('--read-only', async (t) => {
  const { url, root } = await spawnServer(t, { args: ['--read-only'] });
  await t.rejects((await startClient(t, url)).writeFile('file', 'data'), { code: 'EROFS' });
  t.same(readdirSync(root), []);
});

t.test('--memory, with and without a size', async (t) => {
  const small = await startClient(t, await serveWith(t, ['--memory', '1.5M']));
  const { blocks, bsize } = await small.statfs('/');
  t.equal(blocks * bsize, 1.5 * 2 ** 20);
  await t.rejects(small.writeFile('file', Buffer.alloc(2 ** 21, 1)), { code: 'ENOSPC' });
  const large = await startClient(t, await serveWith(t, ['--memory']));
  await large.writeFile('file', Buffer.alloc(2 ** 21, 1));
  t.equal((await large.stat('file')).size, 2 ** 21);
});

t.test('named exports', async (t) => {
  const [open, fixed] = [await local(t), await local(t, { file: 'fixed' })];
  const args = [
    '--export',
    `open=${open.root}`,
    '--read-only-export',
    `fixed=${fixed.root}`,
    '--export',
    'scratch=memory:1M',
  ];
  const client = await startClient(t, await serveWith(t, args));
  t.same(await client.readdir('/'), ['fixed', 'open', 'scratch']);
  await client.copyFile('fixed/file', 'open/copy');
  t.equal(open.text('copy'), 'fixed');
  await t.rejects(client.unlink('fixed/file'), { code: 'EROFS' });
  t.equal((await client.statfs('scratch')).blocks, 256);
});

t.test('a failure is 1 and a wrong call is 2, each with a plain message', async (t) => {
  const { url } = await spawnServer(t);
  const root = temporaryDirectory(t);
  const cases = [
    [['serve', `${root}/\x1b[31m`], 1, /ENOENT.*\\x1b\[31m/],
    [['serve', root, '--port', new URL(url).port], 1, /EADDRINUSE/],
    [['serve', root, '--port', 'eighty'], 2, /whole number/],
    [['serve', root, '--readonly'], 2, /Did you mean --read-only/],
    [['serve', root, '--host', '0.0.0.0'], 2, /other hosts/],
    [['serve'], 2, /directory/],
    [['serve', root, '--memory'], 2, /give one of/],
    [['serve', '--memory', 'lots'], 2, /A size looks like/],
    [['serve', '--export', root], 2, /NAME=DIRECTORY/],
    [['serve', '--export', 'a=memory', '--read-only-export', 'a=memory'], 2, /the same name/],
    [['sreve'], 2, /Did you mean serve/],
  ];
  for (const [args, expected, message] of cases) {
    const { status, stdout, stderr } = await dafs(...args);
    t.same([status, stdout], [expected, '']);
    t.match(stderr, message);
    t.notMatch(stderr, /\n\s+at /);
  }
  t.match(await dafs('serve', '--help'), { status: 0, stdout: /--port/ });
});
