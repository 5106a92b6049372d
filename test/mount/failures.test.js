// Failures that the mount and the commands must not pass off as success.
import * as fs from 'node:fs';

import t from 'tap';

import { local, outcomeOf, QUIET, remote, shell } from '../cli/setting.js';
import { Disk } from '../crash/disk.js';
import { CLI } from '../support/environment.js';
import { run, startServer, until } from '../support/fixtures.js';
import { agent, expectAll, mount, mountSuite } from './setting.js';

const dafsWithout = (capabilities, ...args) =>
  run('setpriv', [`--bounding-set=${capabilities}`, process.execPath, CLI, ...args]);

await mountSuite(import.meta.filename, { e2fsprogs: 'mkfs.ext4' }, async () => {
  await t.test("an unmount syncs a file that was moved on the server's disk", async (t) => {
    const disk = new Disk(t);
    const root = `${disk.path}/export`;
    fs.mkdirSync(root);
    const { url } = await startServer(t, { root });
    const { path, child, ended } = await mount(t, url);
    const call = await agent(t, path);
    await expectAll(t, call, ["save('removed', b'data'); save('f', b'data'); chdir('/')"]);
    // The server reaches a file through its descriptor until the release has arrived.
    await until(
      async () =>
        !(await run('ls', ['-l', `/proc/${process.pid}/fd`])).stdout.includes(`${root}/f`),
    );
    fs.renameSync(`${root}/f`, `${root}/moved`);
    fs.unlinkSync(`${root}/removed`);
    child.kill('SIGTERM');
    t.strictSame(outcomeOf(await ended), QUIET);
    await disk.preview((copy) => {
      t.equal(fs.readFileSync(`${copy}/export/moved`, 'utf8'), 'data');
    });
  });

  await t.test('cp says when it cannot keep a mode, or sync a name', async (t) => {
    const { at, path, text } = await local(t, { a: 'a', 'drop/other': '' });
    fs.chownSync(path('a'), 1234, 1234);
    t.strictSame(outcomeOf(await dafsWithout('-fowner', 'cp', '-p', at('a'), at('b'))), {
      status: 0,
      stderr: `dafs: ${at('b')}: cannot set its mode: operation not permitted\n`,
    });
    fs.chmodSync(path('drop'), 0o300);
    const copied = await dafsWithout('-dac_override,-dac_read_search', 'cp', at('a'), at('drop'));
    t.match(copied, { status: 0, stderr: /drop\/a: its name is not synced/ });
    t.strictSame([text('b'), text('drop/a')], ['a', 'a']);
  });

  await t.test('help that a full disk has taken is a failure', async (t) => {
    t.equal((await shell('dafs --help >/dev/full')).status, 1);
  });

  await t.test('lock says when it cannot guard its command', async (t) => {
    const { at } = await remote(t);
    const hide = 'mount --bind /dev/null "$(realpath /bin/sh)" && exec "$@"';
    const lock = [process.execPath, CLI, 'lock', at('f'), '--', 'true'];
    t.match(await run('unshare', ['--mount', 'bash', '-c', hide, 'bash', ...lock]), {
      status: 0,
      stderr: /sh cannot be started \(EACCES\), so the command will go on/,
    });
  });
});
