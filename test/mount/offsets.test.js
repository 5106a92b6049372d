// Offsets and sizes on a mount that a JavaScript number cannot hold.
import { execFileSync } from 'node:child_process';

import t from 'tap';

import { MortalServer } from '../crash/mortal-server.js';
import { seededRandom } from '../crash/workload.js';
import { startClient, until } from '../support/fixtures.js';
import { agent, expectAll, mount, mountSuite, openDirectory, startMount } from './setting.js';

/** JSON would round the offsets of a conflict, so they come as text. */
const PRELUDE = `
f = open('f', O_RDWR | O_CREAT)
def conflict(fd, start=0, length=0):
    kind, start, length, _ = lock(fd, F_OFD_GETLK, F_WRLCK, start, length)
    return kind if kind == 'none' else '%s %#x %#x' % (kind, start, length)
`;
const BOUNDS = [1n, 2n ** 53n, 2n ** 60n, 2n ** 63n - 2n].flatMap((at) => [at - 1n, at, at + 1n]);

async function agentsIn(t, ...directories) {
  const calls = await Promise.all(directories.map((each) => agent(t, each)));
  for (const call of calls) await call(PRELUDE);
  return calls;
}

await mountSuite(import.meta.filename, {}, async () => {
  await t.test('locks', async (t) => {
    const server = await new MortalServer(t).start();
    const paths = await Promise.all([0, 1].map(async () => (await mount(t, server.url)).path));

    await t.test('are granted and refused as local ones are', async (t) => {
      const local = openDirectory(t);
      const calls = await agentsIn(t, ...paths, local, local);
      const pick = seededRandom('offsets');
      const [found, expected] = [[], []];
      for (let count = 0; count < 400; count++) {
        const [who, first] = [pick(2), pick(BOUNDS.length)];
        const [start, end] = [BOUNDS[first], BOUNDS[first + 1 + pick(3)]];
        const kind = ['F_RDLCK', 'F_WRLCK', 'F_UNLCK', 'F_UNLCK'][pick(4)];
        const step =
          pick(3) === 0
            ? `str(lock(f, F_GETLK, F_WRLCK, ${start}, 1)[:3])`
            : `lock(f, F_SETLK, ${kind}, ${start}, ${end ? end - start : 0})`;
        found.push([step, await calls[who](step)]);
        expected.push([step, await calls[2 + who](step)]);
      }
      const tidy = (all) => all.map(([step, value]) => [step, value?.replace(/.*none.*/, 'none')]);
      t.strictSame(tidy(found), tidy(expected));
      t.ok(found.filter(([, value]) => value === 'EAGAIN').length > 20, 'many were refused');
      for (const call of calls) await call('close(f)');
    });

    await t.test('are named exactly, waited for, and reclaimed', async (t) => {
      const [a, b] = await agentsIn(t, ...paths);
      const client = await server.connect();
      await expectAll(t, a, [
        'lockf(f, LOCK_EX, 1, (1 << 60) + 1)',
        'lockf(f, LOCK_EX, 1, 1 << 62); lockf(f, LOCK_UN, 1, 1 << 62)',
      ]);
      await server.kill();
      await server.start();
      await expectAll(t, b, [
        ['conflict(f)', 'write 0x1000000000000001 0x1'],
        'lockf(f, LOCK_EX | LOCK_NB, 1, 1 << 60); lockf(f, LOCK_UN)',
        ['lockf(f, LOCK_EX | LOCK_NB, 1, (1 << 60) + 1)', 'EAGAIN'],
      ]);
      const file = await client.open('f', 'r+');
      const shown = { position: Number.MAX_SAFE_INTEGER, length: Infinity };
      t.has(await file.testLock(), shown, 'the API shows a range that covers it');
      t.has(await client.listLocks('f'), [shown]);
      t.equal(await file.testLock({ length: Number.MAX_SAFE_INTEGER }), null);
      const waiting = b('lockf(f, LOCK_EX, 1, (1 << 60) + 1)');
      await until(async () => (await client.listLocks('f')).length === 2);
      await a('close(f)');
      t.equal(await waiting, null);
    });
  });

  await t.test('a file that is longer than 2^53 bytes', async (t) => {
    const root = openDirectory(t);
    execFileSync('mount', ['-t', 'tmpfs', 'none', root]);
    t.teardown(() => execFileSync('umount', ['--lazy', root]));
    const { path, url } = await startMount(t, [], { root });
    const [direct, call] = await agentsIn(t, root, path);
    await direct("pwrite(f, b'far', 1 << 60)");
    const client = await startClient(t, url);
    await t.rejects(client.copyFile('f', 'copy'), { code: 'EFBIG' });
    await t.rejects(client.appendFile('f', 'more'), { code: 'EFBIG' });
    t.equal((await client.stat('f', { bigint: true })).size, 2n ** 60n + 3n);
    t.match(
      await call("pread(open('f', O_RDONLY), 3, 1 << 60)"),
      /^(EOVERFLOW|EIO)$/,
      'through the cache',
    );
    await expectAll(t, call, [
      "f = open('f', O_RDWR | O_DIRECT)",
      ['hex(fstat(f).st_size)', '0x1000000000000003'],
      ['pread(f, 2, 1 << 52)', '\0\0'],
      ['pread(f, 3, 1 << 60)', 'EOVERFLOW'],
      ['pread(f, 8, (1 << 53) - 4)', 'EOVERFLOW'],
      ['lseek(f, 1 << 59, SEEK_DATA)', 'EOVERFLOW'],
      ['lseek(f, 1 << 59, SEEK_HOLE)', 'EOVERFLOW'],
      ['lseek(f, 0, SEEK_DATA)', 'EOVERFLOW'],
      ["pwrite(f, b'x', 1 << 60)", 'EFBIG'],
      ['ftruncate(f, 1 << 60)', 'EFBIG'],
      ['posix_fallocate(f, 0, 1 << 60)', 'EFBIG'],
      'ftruncate(f, 10)',
      ['pread(f, 3, 1 << 60)', ''],
      ['lseek(f, 1 << 59, SEEK_DATA)', 'ENXIO'],
    ]);
  });
});
