// The recursive and copying calls, each beside node:fs on the same tree.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs/promises';
import { isDeepStrictEqual } from 'node:util';

import t from 'tap';

import { sideOf, treeOf } from '../parity/sides.js';
import { seededBytes, startPair, temporaryDirectory } from '../support/fixtures.js';

const MiB = 1024 * 1024;

async function plant({ fs: each, text }) {
  await each.mkdir(text('tree/sub/deep'), { recursive: true });
  await each.writeFile(text('tree/file'), 'one', { mode: 0o640 });
  await each.writeFile(text('tree/sub/big'), seededBytes(3 * MiB + 5));
  await each.symlink('../file', text('tree/sub/link'));
  await each.chmod(text('tree/sub'), 0o750);
  await each.mkdir(text('other'));
  await each.writeFile(text('other/file'), 'two');
  await each.symlink('tree', text('alias'));
}

const verbatim = { recursive: true, verbatimSymlinks: true };
const CASES = {
  'cp of a tree': ['cp', 'tree', 'new/copy', verbatim],
  'cp into a directory that exists': ['cp', 'tree', 'other', verbatim],
  'cp without force': ['cp', 'tree', 'other', { ...verbatim, force: false }],
  'cp with errorOnExist': ['cp', 'tree/file', 'other/file', { force: false, errorOnExist: true }],
  'cp with dereference': ['cp', 'alias', 'copy', { recursive: true, dereference: true }],
  'cp with a filter': [
    'cp',
    'tree',
    'copy',
    { ...verbatim, filter: (path) => !path.endsWith('sub') },
  ],
  'cp of a directory without recursive': ['cp', 'tree', 'copy'],
  'cp of a directory over a file': ['cp', 'tree', 'other/file', verbatim],
  'cp of a file over a directory': ['cp', 'tree/file', 'other'],
  'cp of a file onto itself': ['cp', 'tree/file', 'alias/file'],
  'cp of a directory into itself': ['cp', 'tree', 'tree/sub/copy', verbatim],
  'cp into itself through a link': ['cp', 'tree', 'alias/sub/copy', verbatim],
  'cp of nothing': ['cp', 'none', 'copy'],
  'cp with options that exclude each other': [
    'cp',
    'tree',
    'copy',
    { ...verbatim, dereference: true },
  ],
  'copyFile over a longer file': ['copyFile', 'tree/file', 'tree/sub/big'],
  'copyFile onto itself': ['copyFile', 'tree/file', 'tree/sub/link'],
  'rm of a tree': ['rm', 'tree', undefined, { recursive: true }],
  'rm of a link to a tree': ['rm', 'alias', undefined, { recursive: true }],
  'rm of a directory without recursive': ['rm', 'tree'],
};

for (const [store, options] of [
  ['a directory', {}],
  ['memory', { memory: true }],
]) {
  await t.test(`on ${store}`, async (t) => {
    const { client } = await startPair(t, {}, options);

    for (const [name, [method, from, to, settings]] of Object.entries(CASES)) {
      const outcomes = [];
      for (const side of [
        sideOf(client, await client.mkdtemp('/case-')),
        sideOf(fs, temporaryDirectory(t)),
      ]) {
        await plant(side);
        const paths = [from, to].filter(Boolean).map(side.text);
        const code = await side.fs[method](...paths, settings).catch(
          (error) => error.code ?? error,
        );
        outcomes.push({ code, tree: await treeOf(side) });
      }
      t.ok(
        isDeepStrictEqual(...outcomes),
        `${name}: ${outcomes[0].code}, and ${outcomes[1].code} locally`,
      );
    }

    await plant(sideOf(client, ''));
    await client.utimes('/tree/file', 1000, 2000.5);
    await client.cp('/tree', '/kept', { recursive: true, preserveTimestamps: true });
    t.equal((await client.stat('/kept/file')).mtimeMs, 2_000_500, 'cp can keep times');
    t.equal(
      await client.readlink('/kept/sub/link'),
      '/tree/file',
      'a copied link leads where it did',
    );
    t.strictSame(await client.readdir('/tree', { recursive: true }), [
      'file',
      'sub',
      'sub/big',
      'sub/deep',
      'sub/link',
    ]);

    await t.rejects(client.copyFile('/tree', '/other/file'), {
      code: 'EISDIR',
      syscall: 'copyfile',
      dest: '/other/file',
    });
    t.equal(
      await client.readFile('/other/file', 'utf8'),
      'two',
      'a refused copy leaves the destination',
    );
    await t.rejects(client.rm('/', { recursive: true }), { code: 'EBUSY' });
    await t.rejects(client.rm('/tree/sub/..', { recursive: true }), { code: 'ENOTEMPTY' });
    t.equal(
      await client.readFile('/tree/file', 'utf8'),
      'one',
      "rm of the root or of '..' removes nothing",
    );

    const sparse = await client.open('/sparse', 'w');
    await sparse.write('middle', 40 * MiB);
    await sparse.truncate(90 * MiB);
    await sparse.close();
    await client.copyFile('/sparse', '/sparse-copy');
    const copy = await client.stat('/sparse-copy');
    t.ok((await client.readFile('/sparse-copy')).equals(await client.readFile('/sparse')));
    t.ok(copy.size === 90 * MiB && copy.blocks * 512 <= 2 * MiB, 'copyFile keeps holes');
  });
}

await t.test('cp refuses a FIFO, and a listing names its type', async (t) => {
  const { client, root } = await startPair(t);
  execFileSync('mkfifo', [`${root}/pipe`]);
  await t.rejects(client.cp('/pipe', '/copy'), { code: 'ERR_FS_CP_FIFO_PIPE' });
  t.ok((await client.readdir('/', { withFileTypes: true }))[0].isFIFO());
  await t.rejects(client.readFile('/pipe'), { name: 'DafsError' });
});
