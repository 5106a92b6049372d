// Named, read-only and in-memory exports, and stores that fill up.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, statfsSync, writeFileSync } from 'node:fs';

import { serve } from 'dafs-native';
import t from 'tap';

import { needsRoot } from '../support/environment.js';
import {
  seededBytes,
  startClient,
  startPair,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';

const MiB = 1024 * 1024;

await t.test('named exports', async (t) => {
  const [data, archive] = [temporaryDirectory(t), temporaryDirectory(t)];
  writeFileSync(`${archive}/old`, 'old');
  const { client, url } = await startPair(
    t,
    {},
    { exports: { data, archive: { root: archive, readOnly: true }, scratch: { memory: true } } },
  );

  t.strictSame(await client.readdir('/'), ['archive', 'data', 'scratch']);
  await client.cp('/archive', '/scratch/copy', { recursive: true });
  await client.copyFile('/scratch/copy/old', '/data/new');
  t.equal(readFileSync(`${data}/new`, 'utf8'), 'old');
  t.equal(
    new Set(
      await Promise.all(
        ['/data', '/archive', '/scratch'].map(async (path) => (await client.stat(path)).dev),
      ),
    ).size,
    3,
  );
  t.equal((await client.statfs('/data')).files, statfsSync(data).files);
  await t.rejects(client.rename('/data/new', '/scratch/new'), { code: 'EXDEV' });
  await t.rejects(client.link('/data/new', '/scratch/new'), { code: 'EXDEV' });
  await t.rejects(client.mkdir('/more'), { code: 'EROFS' });
  await t.rejects(client.rm('/data', { recursive: true }), { code: 'EROFS' });

  const inside = await startClient(t, `${url}/data`);
  t.strictSame(
    await inside.readdir('/..'),
    ['new'],
    'a client that connects to one export sees no other',
  );

  const changes = {
    writeFile: ['/archive/old', 'x'],
    appendFile: ['/archive/new', 'x'],
    open: ['/archive/old', 'r+'],
    openUnlinked: ['/archive'],
    truncate: ['/archive/old'],
    chmod: ['/archive/old', 0o600],
    utimes: ['/archive/old', 1, 1],
    unlink: ['/archive/old'],
    mkdir: ['/archive/new'],
    symlink: ['old', '/archive/new'],
    link: ['/archive/old', '/archive/new'],
    rename: ['/archive/old', '/archive/new'],
    setXattr: ['/archive/old', 'user.a', 'x'],
  };
  for (const [method, parameters] of Object.entries(changes))
    await t.rejects(client[method](...parameters), { code: 'EROFS' }, method);
  await t.rejects(client.access('/archive/old', 2), { code: 'EACCES' });
  t.strictSame([readdirSync(archive), readFileSync(`${archive}/old`, 'utf8')], [['old'], 'old']);
});

await t.test('what to export must be clear', async (t) => {
  const cases = [
    [{ root: '/', memory: true }, /exactly one/],
    [{ exports: {} }, /at least one/],
    [{ exports: { 'a/b': { memory: true } } }, /must be a file name/],
    [{ exports: { a: { memory: true, readonly: true } } }, /exports\.a\.readonly/],
    [{ memory: { maxBytes: 5 } }, /maxBytes/],
    [{ exports: { a: { memory: true }, b: '/no/such/directory' } }, /no\/such\/directory/],
  ];
  for (const [options, message] of cases)
    await t.rejects(serve({ port: 0, ...options }), { message });
});

async function fillAndRecover(t, client) {
  const data = seededBytes(6 * MiB);
  await client.writeFile('/log', 'start');
  await t.rejects(client.writeFile('/big', data), { code: 'ENOSPC', syscall: 'write' });
  const file = await client.open('/big', 'r+');
  await t.rejects(file.submitWrite(data, 6 * MiB, { latencyMs: 1 }).wait(), { code: 'ENOSPC' });
  file.submitWrite(data, 6 * MiB);
  await t.rejects(
    file.close(),
    { code: 'ENOSPC' },
    'a write that nobody waited for fails the close',
  );
  await t.rejects(client.appendFile('/log', data.subarray(0, MiB)), {
    code: 'ENOSPC',
    syscall: 'write',
  });
  t.equal(await client.readFile('/log', 'utf8'), 'start', 'an append is whole or absent');
  await t.rejects(
    async () => {
      for (let index = 0; ; index++)
        await client.writeFile(`/small-${index}`, data.subarray(0, 8000));
    },
    { code: 'ENOSPC' },
  );

  await client.unlink('/big');
  await until(async () => (await client.statfs('/')).bavail * 4096 > 2 * MiB);
  await client.writeFile('/after', data.subarray(0, MiB));
  t.ok((await client.readFile('/after')).equals(data.subarray(0, MiB)), 'the session goes on');
}

for (const transport of ['shm', 'tcp']) {
  await t.test(`a full memory store, on ${transport}`, async (t) => {
    await fillAndRecover(
      t,
      (await startPair(t, { transport }, { memory: { maxBytes: 4 * MiB } })).client,
    );
  });

  await t.test(`a full file system, on ${transport}`, { skip: needsRoot() }, async (t) => {
    const root = temporaryDirectory(t);
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=4m', 'dafs-test', root]);
    t.teardown(() => execFileSync('umount', ['--lazy', root]));
    await fillAndRecover(t, (await startPair(t, { transport }, { root })).client);
  });
}

await t.test('the memory store keeps a removed file until its last close', async (t) => {
  const { client } = await startPair(t, {}, { memory: { maxBytes: 8 * MiB } });
  const free = async () => (await client.statfs('/')).bfree * 4096;
  await client.writeFile('/file', seededBytes(4 * MiB));
  const file = await client.open('/file');
  await client.unlink('/file');
  t.ok((await file.readFile()).equals(seededBytes(4 * MiB)));
  t.ok((await free()) <= 4 * MiB);
  await file.close();
  await until(async () => (await free()) > 7 * MiB);
});
