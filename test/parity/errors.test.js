// Compares the errors of a client with the kernel's, for every pair of a set of awkward paths.
import fs from 'node:fs/promises';

import t from 'tap';

import { startPair, temporaryDirectory } from '../support/fixtures.js';
import { isEitherError } from './either-error.js';
import { outcomeOf } from './operations.js';
import { sideOf } from './sides.js';

const TOO_LONG = 'n'.repeat(256);
const PRESENT = ['full', 'full/directory', 'empty', 'full/file', 'full/link', 'dangling', 'loop'];
const ABSENT = ['none', 'full/directory/none', 'none/none', 'full/file/none', 'loop/none'];
const PATHS = [...PRESENT, ...ABSENT, TOO_LONG, `full/directory/${TOO_LONG}`]
  .flatMap((path) => [path, `${path}/`])
  .concat('full/.', 'full/directory/..', 'full/file/.', 'none/.');

const STEPS = PATHS.flatMap((path) => [
  ...PATHS.flatMap((other) => ['rename', 'link'].map((kind) => [kind, path, other])),
  ...['rmdir', 'unlink', 'readlink', 'readFile', 'readdir'].map((kind) => [kind, path]),
  ...['w', 'wx', 'r+'].map((flag) => ['writeFile', path, { length: 1, seed: 1 }, flag]),
  ['mkdir', path, 0o755],
  ['symlink', 'target', path],
  ['truncate', path, 0],
]);

async function plantTree(files, root) {
  await files.mkdir(`${root}/full/directory`, { recursive: true });
  await files.mkdir(`${root}/empty`);
  await files.writeFile(`${root}/full/file`, 'data');
  await files.symlink('directory', `${root}/full/link`);
  await files.symlink('none', `${root}/dangling`);
  await files.symlink('loop', `${root}/loop`);
  return sideOf(files, root);
}

await t.test('a client fails as the kernel does', async (t) => {
  const { client } = await startPair(t, {}, { memory: true });
  const reference = temporaryDirectory(t);
  const differences = [];
  let local, remote;
  for (const [index, step] of STEPS.entries()) {
    local ??= await plantTree(fs, `${reference}/${index}`);
    remote ??= await plantTree(client, `/${index}`);
    const [expected, found] = [await outcomeOf(local, step), await outcomeOf(remote, step)];
    if (found.code !== expected.code && !(await isEitherError(local, step, expected, found)))
      differences.push({ step, expected, found });
    if (!expected.code || !found.code) local = remote = undefined;
  }
  t.strictSame(differences, []);
});

await t.test('a second error is accepted only where it applies', async (t) => {
  const side = await plantTree(fs, temporaryDirectory(t));
  const accepts = (from, to, first, second) =>
    isEitherError(side, ['rename', from, to], { code: first }, { code: second });
  t.ok(await accepts('full/link', 'full/', 'ENOTEMPTY', 'ENOTDIR'));
  t.ok(await accepts('full/file/', 'full', 'ENOTDIR', 'ENOTEMPTY'));
  t.ok(await accepts('empty', 'full', 'EEXIST', 'ENOTEMPTY'));
  t.notOk(await accepts('full/link', 'full', 'ENOTEMPTY', 'ENOTDIR'), 'without a slash');
  t.notOk(await accepts('dangling', 'full/', 'ENOTEMPTY', 'ENOTDIR'), 'from outside the target');
  t.notOk(await accepts('full/none', 'full/', 'ENOTEMPTY', 'ENOTDIR'), 'without a source');
  t.notOk(await accepts('full/directory', 'empty', 'EEXIST', 'ENOTEMPTY'), 'onto an empty one');
  t.notOk(await accepts('full/link', 'full/', 'ENOTEMPTY', 'EIO'), 'with another error');
  t.notOk(await accepts('full/link', 'full/', 'ENOTEMPTY', undefined), 'with success');
});
