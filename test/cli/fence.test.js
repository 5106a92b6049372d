import { readdirSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { spawnServer, startClient, startPair, temporaryDirectory } from '../support/fixtures.js';
import { dafs, failedWith, outcomeOf, shell } from './setting.js';

t.jobs = 2;

t.test("shows and changes a file's list, and the other commands obey it", async (t) => {
  const { url, client } = await startPair(t, { fenceId: 'ann' });
  await client.writeFile('file', 'data');
  const file = `${url}/file`;
  const fence = async (...args) => (await dafs('fence', file, ...args)).stdout;

  t.equal(
    await fence('--allow', 'ann', '--allow', 'bob\x1b[2J'),
    `${file} admits only:\n  ann\n  bob\\x1b[2J\n`,
  );
  t.same(
    outcomeOf(await dafs('cat', file)),
    failedWith(`${file}: this client is not on the fence list; see --fence-id`),
  );
  t.match(await shell('DAFS_FENCE_ID=ann dafs cat "$1"', file), { status: 0, stdout: 'data' });

  t.strictSame(JSON.parse(await fence('--deny', 'ann', '--allow', 'cyd', '--json')), [
    { path: file, scope: 'file', allowed: ['bob\x1b[2J', 'cyd'] },
  ]);
  await t.rejects(client.readFile('file'), { code: 'EFENCED' });
  t.equal(await fence('--clear'), `${file} has no fence list, and admits everyone\n`);
  t.equal(await client.readFile('file', 'utf8'), 'data');
});

t.test("an export's list is kept in --state-dir, and outlasts the server", async (t) => {
  const stateDir = join(temporaryDirectory(t), 'state');
  const args = ['--state-dir', stateDir];
  const first = await spawnServer(t, { args });
  t.equal(
    (await dafs('fence', first.url, '--filesystem', '--deny', 'ann')).stdout,
    `the export of ${first.url}/ has an empty fence list, and admits nobody\n`,
  );
  t.match(await dafs('serve', first.root, '--port', '0', ...args), { status: 1, stderr: stateDir });
  first.child.kill('SIGKILL');
  await first.ended;
  t.same(readdirSync(first.root), []);

  const { url, root } = await spawnServer(t, { root: first.root, args });
  const client = await startClient(t, url);
  await t.rejects(client.mkdir('new'), { code: 'EFENCED' });
  await client.close();
  t.match(await dafs('fence', url, '--filesystem', '--allow', 'ann'), { status: 0 });
  t.match(await dafs('mkdir', '--fence-id', 'ann', `${url}/new`), { status: 0 });
  t.same(readdirSync(root), ['new']);
});

t.test('failures and wrong calls', async (t) => {
  const { root, url, client } = await startPair(t);
  t.same(
    outcomeOf(await dafs('fence', `${url}/missing`)),
    failedWith(`${url}/missing: no such file or directory`),
  );
  const cases = [
    [['fence', url, '--clear', '--allow', 'ann'], /cannot be used with/],
    [['serve', root, '--lease', '0.01'], /number of seconds from 0\.1/],
    [['serve', root, '--state-dir', join(root, 'state')], /inside the export/],
  ];
  for (const [args, stderr] of cases) t.match(await dafs(...args), { status: 2, stderr });
  t.equal(await client.getFence('/'), null);
});
