// stat has a quick way, the STAT extension, and a general one. Both must give what node:fs does.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs/promises';

import t from 'tap';

import { needsRoot } from '../support/environment.js';
import { startPair, temporaryDirectory } from '../support/fixtures.js';

/** Without the fields that are the client's own. */
const comparable = (stats) => ({
  ...stats,
  dev: 0,
  blksize: 0,
  atime: stats.atime,
  mtime: stats.mtime,
  ctime: stats.ctime,
  birthtime: stats.birthtime,
});

for (const byteOrder of ['little', 'big']) {
  await t.test(`in ${byteOrder}-endian order`, async (t) => {
    const root = temporaryDirectory(t);
    const { client } = await startPair(
      t,
      { byteOrder },
      { exports: { disk: root, memory: { memory: true } } },
    );
    await fs.writeFile(`${root}/huge`, 'x');
    await fs.truncate(`${root}/huge`, 2 ** 40 + 1);
    await fs.utimes(`${root}/huge`, new Date(-1_000_000_500), 2 ** 32 + 0.25);
    await fs.symlink('huge', `${root}/link`);
    if (needsRoot()) execFileSync('mkfifo', [`${root}/special`]);
    else execFileSync('mknod', [`${root}/special`, 'c', '300', '70000']);

    for (const name of ['huge', 'link', 'special']) {
      const expected = comparable(await fs.lstat(`${root}/${name}`));
      const before = client.stats().requests;
      const quick = await client.lstat(`/disk/${name}`);
      t.equal(client.stats().requests - before, 1, 'one request');
      const general = await client.lstat(`/disk/./${name}`);
      t.strictSame(comparable(quick), expected, name);
      t.strictSame(general, quick);
      t.strictSame(
        comparable(await client.lstat(`/disk/${name}`, { bigint: true })),
        comparable(await fs.lstat(`${root}/${name}`, { bigint: true })),
      );
    }
    t.equal((await client.stat('/disk/link')).size, 2 ** 40 + 1);
    await client.writeFile('/memory/file', 'abc');
    t.strictSame(await client.stat('/memory/file'), await client.stat('/memory/./file'));
    await t.rejects(client.stat('/disk/none'), {
      code: 'ENOENT',
      syscall: 'stat',
      path: '/disk/none',
    });
    await t.rejects(client.stat('/a'.repeat(2000)), { code: 'ENAMETOOLONG' });
  });
}
