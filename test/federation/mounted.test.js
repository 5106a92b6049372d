// A cell through the mount and the preloaded library; and what needs a file system of its own.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';

import t from 'tap';

import { Disk } from '../crash/disk.js';
import { agent, expectAll, mount, mountSuite, PRELOADED, script } from '../mount/setting.js';
import { seededBytes, temporaryDirectory } from '../support/fixtures.js';
import { describeTree, provide, startCell, writeOddTree } from './cells.js';
import { expireHandles } from './expiry.js';

await mountSuite(
  import.meta.filename,
  { xfsprogs: 'mkfs.xfs', e2fsprogs: 'mkfs.ext4' },
  async () => {
    await t.test('programs cross junctions', async (t) => {
      const {
        cell,
        servers: [a, b, c],
        connect,
      } = await startCell(t, 3, [{}, { memory: true }, { memory: true }]);
      await provide(cell, a, 'src', { 'main.c': 'main' });
      for (const [name, server] of Object.entries({ b, c })) {
        await (await connect(server)).writeFile('file', name);
        await cell.add(name, server.url);
      }
      await cell.attach('b', 'src/in/b');
      await cell.attach('b', 'b');
      await cell.attach('c', 'c');
      const { path } = await mount(t, c.url);
      const found = await script(path, `find . -printf '%i %p\\n' | sort -k2`);
      const inodes = new Map(
        found.stdout
          .trim()
          .split('\n')
          .map((line) => line.split(' ').reverse()),
      );
      t.equal(found.stderr, '');
      t.strictSame(
        [...inodes.keys()],
        [
          '',
          'acme',
          'acme/b',
          'acme/b/file',
          'acme/c',
          'acme/c/file',
          'acme/src',
          'acme/src/in',
          'acme/src/in/b',
          'acme/src/in/b/file',
          'acme/src/main.c',
          'file',
        ].map((each) => (each ? `./${each}` : '.')),
      );
      const distinct = ['', '/b', '/b/file', '/c', '/c/file', '/src', '/src/in', '/src/main.c'].map(
        (each) => inodes.get(`./acme${each}`),
      );
      t.equal(new Set(distinct).size, distinct.length, 'no two files have one inode number');

      const call = await agent(t, `${path}/acme/src/in/b`);
      expireHandles();
      await expectAll(t, call, [[`listdir('..')`, ['b']]]);
      expireHandles();
      await expectAll(t, call, [
        [`load('../../main.c')`, 'main'],
        [`load('../../../b/file')`, 'b'],
        ['getcwd()', `${path}/acme/src/in/b`],
        [`rename('file', '../file')`, 'EXDEV'],
        [`link('file', '../file')`, 'EXDEV'],
        [`rmdir('../b')`, 'EBUSY'],
        [`mkdir('../../../new')`, 'EROFS'],
        `save('new', b'new')`,
      ]);
      t.match(await script(path, 'mv acme/b/new acme/src/ && ls acme/b'), {
        status: 0,
        stdout: 'file\n',
      });
      t.equal(a.text('src/new'), 'new');
      await cell.detach('src/in/b');
      await expectAll(t, call, [[`stat('${path}/acme/src/in/b')`, 'ENOENT']]);
      await cell.attach('c', 'src/in/b');
      await expectAll(t, call, [[`load('${path}/acme/src/in/b/file')`, 'c']]);
    });

    await t.test(
      'programs go on through a move, with their locks, directories and inode numbers',
      async (t) => {
        const {
          cell,
          servers: [a, b, c],
          connect,
        } = await startCell(t, 3);
        a.write({ 'data/dir/locked': '', 'data/direct': '' });
        const mounted = await mount(t, a.url);
        const call = await agent(t, `${mounted.path}/data/dir`);
        const direct = await agent(t, mounted.path, { env: PRELOADED });
        await cell.add('data', a.at('data'));
        await expectAll(t, call, [
          `fd = open('locked', O_RDWR); lock(fd, F_SETLK, F_WRLCK); write(fd, b'one'); inode = fstat(fd).st_ino`,
          `save('unsynced', b'closed')`,
        ]);
        const writeMany = `[pwrite(fd, b'%d' % turn * 4096, n * 4096) for n in range(64)]`;
        await expectAll(t, direct, [
          `fd = open('data/direct', O_RDWR); turn = 1; ${writeMany}`,
          [`direct()['writes'] > 0`, true],
        ]);
        for (const [turn, server] of [
          [2, b],
          [3, c],
          [4, b],
        ]) {
          await cell.migrate('data', server.at('data'));
          await expectAll(t, call, [
            `write(fd, b'${turn}'); fsync(fd)`,
            [`stat('locked').st_ino == fstat(fd).st_ino == inode`, true],
            [`sorted(listdir('.'))`, ['locked', 'unsynced']],
            ['getcwd()', `${mounted.path}/data/dir`],
          ]);
          await expectAll(t, direct, [`turn = ${turn}; ${writeMany}`]);
        }
        await expectAll(t, direct, ['fsync(fd); close(fd)']);
        await t.rejects((await (await connect(b)).open('data/dir/locked', 'r+')).lock(), {
          code: 'EAGAIN',
        });
        await expectAll(t, call, [
          `close(fd); fd = open('unsynced', O_RDWR); fsync(fd); close(fd); chdir('/')`,
        ]);
        t.strictSame(
          [b.text('data/dir/locked'), b.text('data/direct')],
          ['one234', '4'.repeat(64 * 4096)],
        );
        await expectAll(t, direct, [`chdir('/')`]);
        mounted.child.kill();
        t.equal((await mounted.ended).status, 0);
        t.notMatch(mounted.log, /lost|not known/);
      },
    );

    await t.test('programs go on through updates and a failover', async (t) => {
      const {
        cell,
        servers: [source, ...holders],
      } = await startCell(t, 3);
      const names = Array.from(
        { length: 300 },
        (_, index) => `dir/${String(index).padEnd(200, '.')}`,
      );
      await provide(cell, source, 'data', {
        'dir/file': 'one',
        ...Object.fromEntries(names.map((name) => [name, ''])),
      });
      await cell.replicate(
        'data',
        'copy',
        holders.map((each) => each.at('copy')),
      );
      await cell.attach('copy', 'copy');
      const { path } = await mount(t, `${source.url}/acme`, ['--no-cache']);
      const call = await agent(t, `${path}/copy/dir`);
      await expectAll(t, call, [
        `fd = open('file', O_RDONLY); listing = scandir('.'); seen = [next(listing).name]`,
        [`save('new', b'')`, 'EROFS'],
      ]);
      source.write({ 'data/dir/file': 'two' });
      await cell.update('copy');
      const steps = [
        [`load('file')`, 'two'],
        ['pread(fd, 9, 0)', 'one'],
        ['getcwd()', `${path}/copy/dir`],
        [`listdir('..')`, ['dir']],
      ];
      await expectAll(t, call, steps);
      await holders.find(({ server }) => server.stats().openFiles > 0).stop();
      await expectAll(t, call, [
        ...steps,
        'seen += [each.name for each in listing]',
        ['[len(seen), len(set(seen))]', [301, 301]],
      ]);
    });

    await t.test('on XFS, what changes during an update is kept by reflink', async (t) => {
      const work = temporaryDirectory(t);
      fs.mkdirSync(`${work}/xfs`);
      execFileSync('mkfs.xfs', [
        '-q',
        '-m',
        'reflink=1',
        '-d',
        `file,name=${work}/image,size=320m`,
      ]);
      execFileSync('mount', ['-o', 'loop', `${work}/image`, `${work}/xfs`]);
      t.teardown(() => execFileSync('umount', ['--lazy', `${work}/xfs`]));
      const {
        cell,
        servers: [xfs, other, holder],
        connect,
      } = await startCell(t, 3, [{ root: `${work}/xfs` }, { memory: true }, {}]);
      for (const [server, name, snapshot] of [
        [xfs, 'cloned', 'reflink'],
        [other, 'copied', 'copy'],
      ]) {
        await cell.add(name, server.url);
        const file = await (await connect(server)).open('hot', 'w');
        await file.write(Buffer.alloc(1 << 23));
        let isOver = false;
        const writing = (async () => {
          for (let round = 1; !isOver; round++)
            for (const position of [0, 1 << 22, (1 << 23) - 4])
              await file.write(Uint32Array.of(round), 0, 4, position);
        })();
        t.match(await cell.replicate(name, `${name}-copy`, [holder.at(name)]), { snapshot });
        isOver = true;
        await writing;
        const data = fs.readFileSync(holder.path(`${name}/hot`));
        const [first, middle, last] = [0, 1 << 22, (1 << 23) - 4].map((position) =>
          data.readUint32LE(position),
        );
        t.ok(
          first >= middle && middle >= last && last >= first - 1 && last > 0,
          `rounds ${[first, middle, last]}`,
        );
      }
      t.strictSame(xfs.list(), ['hot'], 'the snapshot has gone');
    });

    await t.test(
      'an update and a move that have returned survive a power cut; a full disk spoils nothing',
      async (t) => {
        const disk = new Disk(t);
        const {
          cell,
          servers: [source, holder],
        } = await startCell(t, 2, [{}, { root: disk.path }]);
        await provide(cell, source, 'data');
        await provide(cell, source, 'moving');
        for (const name of ['data', 'moving']) writeOddTree(source.path(name));
        await cell.replicate('data', 'copy', [holder.at('copy')]);
        source.write({ 'data/new': seededBytes(1 << 20) });
        await cell.update('copy');
        const version = describeTree(source.path('data'));
        await disk.preview((path) => {
          // A server that starts here drops the last version's links to the same files.
          fs.rmSync(`${path}/.dafs-cell`, { recursive: true });
          t.strictSame(describeTree(`${path}/copy`), version);
        });
        await cell.migrate('moving', holder.at('moving'));
        await disk.preview((path) =>
          t.strictSame(describeTree(`${path}/moving`), describeTree(source.path('moving'))),
        );

        source.write({ 'data/huge': Buffer.alloc(80 << 20, 1) });
        await t.rejects(cell.update('copy'), { code: 'ENOSPC', message: new RegExp(holder.url) });
        await t.rejects(cell.migrate('data', holder.at('data')), { code: 'ENOSPC' });
        t.strictSame(describeTree(holder.path('copy')), version);
        t.match((await cell.status()).filesets[1], {
          name: 'data',
          locations: [{ url: source.at('data'), health: 'ok' }],
        });
      },
    );
  },
);
