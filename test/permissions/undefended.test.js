// What docs/security.md says is not defended. If one of these fails, that page has to change.
import { mkdirSync, readdirSync, statSync } from 'node:fs';

import t from 'tap';

import { asUser, attemptsUnder, startTap, startWith } from '../auth/setting.js';
import { needs, needsRoot } from '../support/environment.js';
import { spawnServer, startClient, temporaryDirectory } from '../support/fixtures.js';
import { codeOf, sharedDirectory, startSite, USERS } from './users.js';

const skip = needsRoot() || needs({ 'util-linux': 'setpriv' });

await t.test('without TLS, a session can be changed on its way', async (t) => {
  const { url, root, join } = await startSite(t, { root: sharedDirectory(t) });
  const [sent, forged] = ['name-ab', 'name-cd'];
  const tap = await startTap(t, url, undefined, (data) => {
    if (data.includes(sent)) data.write(forged, data.indexOf(sent));
  });
  await (await join('alice', { url: tap.url, transport: 'tcp' })).mkdir(sent);
  t.strictSame(readdirSync(root), [forged]);
});

await t.test("a proxy on the server's host passes for its own user", { skip }, async (t) => {
  const { url } = await startWith(t);
  const tap = await startTap(t, url);
  const attempts = [url, tap.url].map((each) => [each, { transport: 'tcp' }]);
  t.strictSame(await attemptsUnder(asUser(USERS.alice.uid), attempts), ['EAUTH', 'tcp']);
});

await t.test('a reader can hold up writers, and a lock binds only those who ask', async (t) => {
  const { join } = await startSite(t, { memory: true, access: { write: ['root'], read: ['bob'] } });
  const [writer, reader] = [await join('root'), await join('bob')];
  await writer.writeFile('file', 'old');
  const [written, read] = [await writer.open('file', 'r+'), await reader.open('file')];
  await read.lock({ type: 'read' });
  t.equal(await codeOf(written.lock()), 'EAGAIN');
  await written.write('new', 0);
  await written.close();
  t.equal(await read.readFile('utf8'), 'new');
  await reader.open('file', { flags: 'r', deny: 'write' });
  t.equal(await codeOf(writer.open('file', 'r+')), 'EBUSY');
});

await t.test("any user can take another's fenceId", async (t) => {
  const { join } = await startSite(t, { memory: true });
  const root = await join('root', { fenceId: 'leader' });
  await root.writeFile('file', 'data');
  await root.fence('file', { allow: ['leader'] });
  const readAs = async (fenceId) => codeOf((await join('bob', { fenceId })).readFile('file'));
  t.strictSame([await readAs('other'), await readAs('leader')], ['EFENCED', 'ok']);
});

await t.test('what is mounted inside an export is exported', { skip }, async (t) => {
  const root = temporaryDirectory(t);
  mkdirSync(`${root}/mounted`);
  const script = 'mount -t tmpfs tmpfs "$0" && echo data >"$0/file" && exec "$@"';
  const wrapper = ['unshare', '--mount', 'sh', '-c', script, `${root}/mounted`];
  const client = await startClient(t, (await spawnServer(t, { root, wrapper })).url);
  t.equal(await client.readFile('mounted/file', 'utf8'), 'data\n');
  t.strictSame(readdirSync(`${root}/mounted`), [], 'it is not in the directory underneath');
});

await t.test('a user can make a set-user-id file of its own', { skip }, async (t) => {
  const { root, join } = await startSite(t, { root: sharedDirectory(t) });
  const alice = await join('alice');
  await alice.writeFile('program', '');
  await alice.chmod('program', 0o4755);
  t.has(statSync(`${root}/program`), { mode: 0o104755, uid: USERS.alice.uid });
});
