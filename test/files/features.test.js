// What a client can do beyond node:fs.
import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, startPair } from '../support/fixtures.js';

const MiB = 1024 * 1024;
/** The RDMA guest is emulated, and slow. */
const REPLACEMENTS = TRANSPORTS.includes('rdma') ? 5 : 40;
const STORES = [
  ['a directory', {}],
  ['memory', { memory: true }],
];

for (const transport of TRANSPORTS) {
  for (const [store, options] of STORES) {
    await t.test(`on ${transport} and ${store}`, async (t) => {
      const { client, url } = await startPair(
        t,
        { transport, checksums: store === 'memory' },
        options,
      );

      await t.test(
        'appends from two clients never overlap, and tell where they landed',
        async (t) => {
          const other = await startClient(t, url, { transport });
          const files = [await client.open('/log', 'a'), await other.open('/log', 'r+')];
          const records = Array.from({ length: 24 }, (_, index) =>
            seededBytes(index % 4 === 3 ? 50_000 : 1 + index, index),
          );
          const places = await Promise.all(
            records.map((record, index) => files[index % 2].append(record)),
          );
          const log = await client.readFile('/log');
          t.equal(log.length, Buffer.concat(records).length);
          t.ok(
            places.every(({ position }, index) =>
              records[index].equals(log.subarray(position, position + records[index].length)),
            ),
          );
          await t.rejects(files[0].append(Buffer.alloc(MiB + 1)), { code: 'EMSGSIZE' });
          await t.rejects((await client.open('/log')).append('x'), { code: 'EBADF' });
          await client.appendFile('/log', seededBytes(MiB + 1));
          t.ok((await client.readFile('/log')).subarray(log.length).equals(seededBytes(MiB + 1)));
        },
      );

      await t.test('an unlinked file appears whole, or not at all', async (t) => {
        await client.mkdir('/spool');
        const [kept, dropped] = [
          await client.openUnlinked('/spool', { mode: 0o600 }),
          await client.openUnlinked('/spool'),
        ];
        await kept.writeFile('whole');
        await dropped.writeFile('half');
        t.strictSame(await client.readdir('/spool'), []);
        t.match(await kept.stat(), { nlink: 0, size: 5, mode: 0o100600 });
        await t.rejects(kept.link('/log'), { code: 'EEXIST', syscall: 'link' });
        await kept.link('/spool/kept');
        await Promise.all([kept.close(), dropped.close()]);
        t.strictSame(await client.readdir('/spool'), ['kept']);
        t.equal(await client.readFile('/spool/kept', 'utf8'), 'whole');
        await t.rejects(client.openUnlinked('/log'), { code: 'ENOTDIR' });
      });

      await t.test('extended attributes', async (t) => {
        if (transport === 'rdma' && !options.memory) {
          // The guest's tmpfs keeps none.
          await t.rejects(client.setXattr('/log', 'user.a', 'x'), { code: 'ENOTSUP' });
          return;
        }
        const value = seededBytes(2000);
        await client.symlink('log', '/alias');
        await client.setXattr('/alias', 'user.a/b', value);
        await client.setXattr('/log', 'user.empty', 'longer at first');
        await client.setXattr('/log', 'user.empty', '');
        await client.setXattr('/spool', Buffer.from('user.\xff', 'latin1'), 'é');
        t.strictSame(await client.listXattr('/log'), ['user.a/b', 'user.empty']);
        t.strictSame(await client.listXattr('/spool', 'latin1'), ['user.\xff']);
        t.ok(value.equals(await client.getXattr('/log', 'user.a/b')));
        t.equal((await client.getXattr('/log', 'user.empty')).length, 0);
        await client.removeXattr('/log', 'user.empty');
        await t.rejects(client.getXattr('/log', 'user.empty'), {
          code: 'ENODATA',
          syscall: 'getxattr',
        });
        await t.rejects(client.removeXattr('/log', 'user.empty'), { code: 'ENODATA' });
        await t.rejects(client.setXattr('/log', 'user.a/b', Buffer.alloc(65_537)), {
          code: 'E2BIG',
        });
        await t.rejects(client.setXattr('/log', 'plain', 'x'), { code: 'ENOTSUP' });
        await t.rejects(client.getXattr('/log', ''), { code: 'ERANGE' });
        await t.rejects(client.listXattr('/none'), { code: 'ENOENT' });
        t.ok(
          value.equals(await client.getXattr('/log', 'user.a/b')),
          'a refused value replaces nothing',
        );
      });

      await t.test('a listing of several pages brings attributes along', async (t) => {
        await client.mkdir('/many');
        const names = Array.from({ length: 120 }, (_, index) => String(index).padStart(200, '0'));
        await Promise.all(
          names.map((name, index) => client.writeFile(`/many/${name}`, 'x'.repeat(index))),
        );
        const before = client.stats().requests;
        const entries = await client.readdir('/many', { withStats: true });
        t.ok(client.stats().requests - before < 10);
        t.strictSame(
          entries.map(({ name, parentPath, stats }) => [name, parentPath, stats.size]),
          names.map((name, index) => [name, '/many', index]),
        );
        const directory = await client.opendir('/many');
        const read = await Promise.all([...names, 'end'].map(() => directory.read()));
        t.strictSame(read.map((entry) => entry?.name).sort(), [...names, undefined]);
        await directory.close();
        await t.rejects(directory.read(), { code: 'ERR_DIR_CLOSED' });
      });

      await t.test('a name that is replaced again and again is always found', async (t) => {
        await client.writeFile('/busy', 'v');
        let isDone = false;
        const replacing = (async () => {
          for (let round = 0; round < REPLACEMENTS; round++) {
            await client.writeFile('/next', 'v');
            await client.rename('/next', '/busy');
          }
        })().finally(() => (isDone = true));
        const seen = new Set();
        while (!isDone)
          seen.add(
            `${await client.readFile('/busy')} ${(await client.stat('/busy')).size} ${await client.chmod('/busy', 0o644)}`,
          );
        await replacing;
        t.strictSame([...seen], ['v 1 undefined']);
      });

      await t.test('methods work when taken off the client', async (t) => {
        const { writeFile, readFile, unlink, mkdtemp, statfs } = client;
        const directory = await mkdtemp('/tmp-');
        t.match(directory, /^\/tmp-\w{6}$/);
        await writeFile(`${directory}/f`, 'x');
        t.equal(await readFile(`${directory}/f`, 'utf8'), 'x');
        await client.access(directory, client.constants.W_OK);
        t.match(await Promise.all([`${directory}/f`].map(client.stat)), [{ size: 1 }]);
        await Promise.all([`${directory}/f`].map(unlink));
        await t.rejects(readFile(`${directory}/f`), { code: 'ENOENT', syscall: 'open' });
        const { blocks, bfree } = await statfs('/', { bigint: true });
        t.ok(bfree > 0n && blocks > bfree);
      });
    });
  }
}
