// What is set on a file after a store through a mapping must outlast the write-back of that page.
import { readFileSync, statSync } from 'node:fs';

import t from 'tap';

import { needsLinux } from '../support/environment.js';
import { agent, expectAll, mountSuite, openDirectory, startMount } from './setting.js';

const USER = 1000;
/** Revision 2, with CAP_NET_RAW permitted. */
const CAPABILITY = "struct.pack('<5I', 0x02000000, 1 << 13, 0, 0, 0)";
const dirty = (name) =>
  `f = open('${name}', O_RDWR | O_CREAT); ftruncate(f, 8192); m = Map(f, 0); m[:5] = b'hello'`;
const FINISH = 'm.close(); close(f)';

await mountSuite(import.meta.filename, {}, async () => {
  for (const flags of [[], ['--no-cache']]) {
    // Older kernels cannot map a file as shared if it is not cached.
    const skip = flags.includes('--no-cache') && needsLinux('6.6');
    await t.test(`a dirty mapping ${flags}`, { skip }, async (t) => {
      const root = openDirectory(t, 0o777);
      const { path } = await startMount(t, ['--allow-other', ...flags], { root });
      const [call, asRoot] = [await agent(t, path, { user: USER }), await agent(t, path)];
      const timeOf = (name) => statSync(`${root}/${name}`).mtimeMs;

      await expectAll(t, call, [dirty('a'), 'utime(f, (1, 2))', FINISH]);
      t.equal(timeOf('a'), 2000, 'keeps a time that is set through the descriptor');
      t.equal(readFileSync(`${root}/a`, 'latin1').slice(0, 5), 'hello');

      await expectAll(t, call, [dirty('b'), 'close(f)']);
      await expectAll(t, asRoot, ["utime('b', (1, 2))"]);
      await expectAll(t, call, ['m.close()']);
      t.equal(timeOf('b'), 2000, 'and one that another process sets by path');

      await expectAll(t, call, [dirty('c'), 'utime(f, (1, 2))', "m[:5] = b'later'", FINISH]);
      t.ok(timeOf('c') > 2000, 'a later store changes the time again');
      t.equal(readFileSync(`${root}/c`, 'latin1').slice(0, 5), 'later');

      await expectAll(t, call, [dirty('d'), 'fchmod(f, 0o4755)', FINISH]);
      t.equal(statSync(`${root}/d`).mode & 0o7777, 0o4755, 'keeps a set-user-id bit');

      await expectAll(t, asRoot, [
        dirty('e'),
        `setxattr(f, 'security.capability', ${CAPABILITY})`,
        FINISH,
        [`listxattr('${root}/e')`, ['security.capability']],
      ]);

      await expectAll(t, call, [dirty('g'), 'ftruncate(f, 3)', FINISH, ["load('g')", 'hel']]);
    });
  }
});
