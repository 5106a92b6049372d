import { readdirSync } from 'node:fs';

import t from 'tap';

import { CLI } from '../support/environment.js';
import { run, spawnServer, startClient, temporaryDirectory } from '../support/fixtures.js';

const dafs = (...args) => run(process.execPath, [CLI, ...args]);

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
