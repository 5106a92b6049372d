// The changes that must be made exactly once. Each is tried in a directory of its own, and has:
//   before, after  what the directory holds: text for a file, `{ to }` for a symlink, or a directory
//   flags, lock    how the file 'a' is opened and locked first, if it is
//   call, result   the change and what it gives, or `code` for the error that it must give
//   meanwhile      what a rival does before the client is back; a repeat of the call would undo it
//   finish         what remains to be done or checked
// For test/injection, where the call may fail:
//   refused        what else must be unchanged after a refusal
//   partly         what else the directory may hold after a failure, if the call is several changes
//   unfinished     what it holds if the change was made, where `finish` would have changed that
//   abandon        what is done instead of `finish` after a failure
//   isUnstable     whether it writes data that it need not sync
import assert from 'node:assert/strict';

import { seededBytes } from '../support/fixtures.js';

const PAGE = 'x'.repeat(4096);
const MEBIBYTE = seededBytes(2 ** 19).toString('hex');

async function locksOn({ client, at }) {
  const locks = await client.listLocks(at('a'));
  return locks.map(({ clientId, state }) => `${state} by ${clientId}`);
}

async function assertUnlocked(scene) {
  assert.deepEqual(await locksOn(scene), []);
}

async function scribble({ file }) {
  await file.write('one', 0);
  await file.write('two', 4000);
  await file.write('beyond the end', 5000);
  await file.sync();
}

const appending = (data) => ({
  before: { a: PAGE },
  flags: 'a',
  call: ({ file }) => file.append(data),
  result: { position: PAGE.length },
  after: { a: PAGE + data },
});

const truncating = (call, flags) => ({
  before: { a: 'too long' },
  flags,
  call,
  async meanwhile(scene) {
    const { rival, at } = scene;
    if ((await rival.stat(at('a'))).size > 0) return;
    await rival.appendFile(at('a'), 'newer');
    scene.after = { a: 'newer' };
  },
  after: { a: '' },
});

/** A rival takes the name as soon as it is free. A second removal would destroy its `tree`. */
const removing = (name, tree, operation) => ({
  ...operation,
  async meanwhile(scene) {
    const { rival, at } = scene;
    if ((await rival.readdir(at(''))).includes(name)) return;
    await (typeof tree === 'string' ? rival.appendFile(at(name), tree) : rival.mkdir(at(name)));
    scene.after = { ...scene.after, [name]: tree };
  },
});

const locking = (kind) => ({
  refused: assertUnlocked,
  before: { a: PAGE },
  flags: 'r+',
  async call(scene) {
    scene.lock = await scene.file.lock(kind);
  },
  async finish(scene) {
    assert.deepEqual(await locksOn(scene), [`held by ${scene.clientId}`]);
    assert.equal(scene.lock.signal.aborted, false);
    await scene.lock.release();
    await assertUnlocked(scene);
  },
  after: { a: PAGE },
});

const unlocking = (lock) => ({
  before: { a: 'old' },
  flags: 'r+',
  lock,
  prepare: ({ file }) => file.write('newer', 0).then(() => file.sync()),
  call: ({ lock }) => lock.release(),
  finish: assertUnlocked,
  partly: [{ a: 'newer' }],
  after: { a: 'newer' },
});

const undone = (call, result) => ({
  before: { a: PAGE },
  flags: 'r+',
  lock: { autorecover: true },
  call,
  result,
  finish: ({ lock }) => lock.rollback(),
  abandon: ({ lock }) => lock.rollback(),
  after: { a: PAGE },
});

export const OPERATIONS = {
  append: appending('a line\n'),
  'append of 1 MiB': appending(MEBIBYTE),
  appendFile: {
    before: {},
    call: ({ client, at }) => client.appendFile(at('a'), 'a line\n'),
    partly: [{ a: '' }],
    after: { a: 'a line\n' },
  },
  'exclusive writeFile': {
    before: {},
    call: ({ client, at }) => client.writeFile(at('a'), 'new', { flag: 'wx', flush: true }),
    partly: [{ a: '' }, { a: 'new' }],
    after: { a: 'new' },
  },
  'exclusive create': {
    before: {},
    async call(scene) {
      scene.file = await scene.client.open(scene.at('a'), 'wx');
    },
    finish: ({ file }) => file.write('usable'),
    unfinished: [{ a: '' }],
    after: { a: 'usable' },
  },
  mkdir: { before: {}, call: ({ client, at }) => client.mkdir(at('d')), after: { d: {} } },
  symlink: {
    before: {},
    call: ({ client, at }) => client.symlink('there', at('s')),
    after: { s: { to: 'there' } },
  },
  rename: {
    before: { a: 'A', d: {} },
    call: ({ client, at }) => client.rename(at('a'), at('d/b')),
    after: { d: { b: 'A' } },
  },
  'rename over a file': removing('a', 'newer', {
    before: { a: 'A', b: 'B' },
    call: ({ client, at }) => client.rename(at('a'), at('b')),
    after: { b: 'A' },
  }),
  'rename of a directory with an open file': {
    before: { d: { a: 'A' } },
    async prepare(scene) {
      scene.file = await scene.client.open(scene.at('d/a'), 'a');
    },
    call: ({ client, at }) => client.rename(at('d'), at('e')),
    finish: ({ file }) => file.append('B'),
    unfinished: [{ e: { a: 'A' } }],
    after: { e: { a: 'AB' } },
  },
  link: {
    before: { a: 'A' },
    call: ({ client, at }) => client.link(at('a'), at('b')),
    after: { a: 'A', b: 'A' },
  },
  unlink: removing('a', 'newer', {
    before: { a: 'A' },
    call: ({ client, at }) => client.unlink(at('a')),
    after: {},
  }),
  rmdir: removing(
    'd',
    {},
    { before: { d: {} }, call: ({ client, at }) => client.rmdir(at('d')), after: {} },
  ),
  'rmdir that must fail': {
    before: { d: { a: 'A' } },
    call: ({ client, at }) => client.rmdir(at('d')),
    code: 'ENOTEMPTY',
    after: { d: { a: 'A' } },
  },
  truncate: truncating(({ file }) => file.truncate(0), 'r+'),
  "open with 'w'": truncating(async (scene) => {
    scene.file = await scene.client.open(scene.at('a'), 'w');
  }),
  fence: {
    before: { a: 'A' },
    call: ({ client, at }) => client.fence(at('a'), { allow: ['one', 'two'] }),
    async meanwhile(scene) {
      const { rival, at } = scene;
      if ((await rival.getFence(at('a'))) === null) return;
      await rival.fence(at('a'), { deny: ['two'] });
      scene.list = ['one'];
    },
    refused: async ({ client, at }) => assert.equal(await client.getFence(at('a')), null),
    async finish({ client, at, list = ['one', 'two'] }) {
      assert.deepEqual(await client.getFence(at('a')), list);
    },
    after: { a: 'A' },
  },
  'persistent lock': locking({ persistent: true }),
  'autorecovery lock': locking({ autorecover: true }),
  'release of a persistent lock': unlocking({ persistent: true }),
  'release of an autorecovery lock': unlocking({ autorecover: true }),
  'write under an autorecovery lock': {
    ...undone(
      ({ file }) => file.write('across the end', 4090).then(({ bytesWritten }) => bytesWritten),
      14,
    ),
    isUnstable: true,
    async finish({ file, lock }) {
      await file.sync().catch(({ code }) => assert.equal(code, 'EIO')); // a power cut may lose it
      await lock.rollback();
    },
  },
  'append under an autorecovery lock': undone(({ file }) => file.append('more'), {
    position: PAGE.length,
  }),
  'truncate under an autorecovery lock': undone(({ file }) => file.truncate(10)),
  'close with an autorecovery lock': {
    ...unlocking({ autorecover: true }),
    call: ({ file }) => file.close(),
  },
  'write with O_SYNC': {
    before: { a: 'old' },
    flags: 'rs+',
    call: ({ file }) => file.write('newer', 0).then(({ bytesWritten }) => bytesWritten),
    result: 5,
    partly: [{ a: 'newer' }],
    after: { a: 'newer' },
  },
  rollback: {
    before: { a: PAGE },
    flags: 'r+',
    lock: { autorecover: true },
    prepare: scribble,
    call: ({ lock }) => lock.rollback(),
    finish: assertUnlocked,
    after: { a: PAGE },
  },
};
