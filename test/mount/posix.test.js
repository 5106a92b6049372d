// What programs ask of a file system, on one mount.
import * as fs from 'node:fs';

import t from 'tap';

import { needsLinux } from '../support/environment.js';
import { startServer } from '../support/fixtures.js';
import { agent, expectAll, mount, mountSuite, openDirectory, startMount } from './setting.js';

const AS_LOCAL = {
  'hard links': [
    "save('a', b'one'); link('a', 'b')",
    ["stat('a').st_ino == stat('b').st_ino, stat('a').st_nlink", [true, 2]],
    ["link('a', 'b')", 'EEXIST'],
    "unlink('b')",
    ["load('a'), stat('a').st_nlink", ['one', 1]],
    "link('a', 'c'); unlink('a'); chmod('c', 0o600)",
    ["load('c')", 'one'],
  ],
  'symbolic links': [
    "symlink('x' * 4095, 'long'); symlink('loop', 'loop'); symlink(b'\\xff', b'\\xfe')",
    ["len(readlink('long')), lstat('long').st_size, readlink(b'\\xfe')", [4095, 4095, '\xff']],
    ["stat('loop')", 'ELOOP'],
    "chown('loop', 5, 6, follow_symlinks=False)",
    ["lstat('loop')[4:6]", [5, 6]],
  ],
  'FIFOs, sockets and devices': [
    "mkfifo('p', 0o640); mknod('s', 0o140600); mknod('r', 0o100604)",
    "mknod('c', 0o20600, makedev(1, 3)); mknod('b', 0o60660, makedev(259, 70000))",
    [
      "[oct(stat(name).st_mode) for name in 'psrcb']",
      ['0o10640', '0o140600', '0o100604', '0o20600', '0o60640'],
    ],
    ["major(stat('b').st_rdev), minor(stat('b').st_rdev)", [259, 70000]],
    "p = open('p', O_RDWR); write(p, b'through')",
    ['read(p, 10)', 'through'],
  ],
  'times in nanoseconds': [
    "save('a', b''); utime('a', ns=(1234567891234567891, -1999999999))",
    [
      "str(stat('a').st_atime_ns), str(stat('a').st_mtime_ns)",
      ['1234567891234567891', '-1999999999'],
    ],
    "utime('a')",
    ["stat('a').st_mtime > 1e9", true],
  ],
  'extended attributes': [
    "save('a', b''); setxattr('a', 'user.k', b'\\0v'); setxattr('a', 'user.empty', b'')",
    ["getxattr('a', 'user.k'), getxattr('a', 'user.empty')", ['\0v', '']],
    ["sorted(listxattr('a'))", ['user.empty', 'user.k']],
    ["setxattr('a', 'user.k', b'', XATTR_CREATE)", 'EEXIST'],
    ["setxattr('a', 'user.no', b'', XATTR_REPLACE)", 'ENODATA'],
    "setxattr('a', 'user.k', b'x' * 2000, XATTR_REPLACE); removexattr('a', 'user.empty')",
    ["len(getxattr('a', 'user.k')), listxattr('a')", [2000, ['user.k']]],
    ["getxattr('a', 'user.empty')", 'ENODATA'],
    ["getxattr('a', 'security.mine')", 'ENODATA'],
    "setxattr('a', 'security.mine', b'1')",
    ["getxattr('a', 'security.mine')", '1'],
  ],
  'sparse and large files': [
    "f = open('a', O_RDWR | O_CREAT); pwrite(f, b'A' * 4096, 1 << 31); pwrite(f, b'B', 1 << 32)",
    ['fstat(f).st_size - (1 << 32), fstat(f).st_blocks < 100', [1, true]],
    ['pread(f, 2, (1 << 31) - 1), pread(f, 9, (1 << 32) - 1)', ['\0A', '\0B']],
    [
      'lseek(f, 0, SEEK_DATA), lseek(f, 0, SEEK_HOLE), lseek(f, 1 << 31, SEEK_HOLE)',
      [2 ** 31, 0, 2 ** 31 + 4096],
    ],
    ['lseek(f, 1 << 33, SEEK_DATA)', 'ENXIO'],
    ['pread(f, 1, 1 << 60)', ''],
    'posix_fallocate(f, 1 << 32, 9000); fsync(f); fdatasync(f)',
    ['fstat(f).st_size - (1 << 32)', 9000],
  ],
  'a file that is removed while it is open': [
    "f = open('a', O_RDWR | O_CREAT); write(f, b'kept'); unlink('a')",
    ["listdir('.'), fstat(f).st_nlink, pread(f, 9, 0)", [[], 0, 'kept']],
    'ftruncate(f, 3); fchmod(f, 0o600); flock(f, LOCK_EX); fsync(f)',
    ["load(f'/proc/self/fd/{f}'), fstat(f).st_mode & 0o777", ['kep', 0o600]],
    "save('b', b'old'); g = open('b', O_RDONLY); save('c', b'new'); rename('c', 'b')",
    ["read(g, 9), load('b')", ['old', 'new']],
    "mkdir('d'); d = open('d', O_RDONLY); rmdir('d')",
    ['fstat(d).st_nlink, listdir(d)', [0, []]],
  ],
  directories: [
    "makedirs('a/b'); save('a/b/f', b'1'); inode = stat('a/b/f').st_ino; d = open('a/b', O_RDONLY)",
    ["rmdir('a')", 'ENOTEMPTY'],
    "rename('a', 'z'); fsync(d)",
    ["stat('f', dir_fd=d).st_ino == stat('z/b/f').st_ino == inode", true],
    ["mkdir('n' * 256)", 'ENAMETOOLONG'],
    "[(mkdir('d' * 200), chdir('d' * 200)) for _ in range(25)]; save('deep', b'2')",
    ["load('deep')", '2'],
    "unlink('deep'); [(chdir('..'), rmdir('d' * 200)) for _ in range(25)]",
  ],
  'a mapping of a file that appends': [
    "f = open('a', O_RDWR | O_CREAT | O_APPEND); write(f, b'abc'); m = Map(f, 3); m[1:2] = b'X'; m.flush()",
    "pwrite(f, b'd', 0); m.close()",
    ["load('a')", 'aXcd'],
  ],
};

async function compareWithLocal(t, path) {
  for (const [index, [name, steps]] of Object.entries(AS_LOCAL).entries()) {
    for (const [where, directory] of Object.entries({ locally: openDirectory(t), mounted: path })) {
      const call = await agent(t, directory);
      await call(`mkdir('${index}'); chdir('${index}')`);
      // Older kernels cannot map a file as shared if it is not cached.
      const skip = steps.flat().join().includes('Map(') && needsLinux('6.6');
      await t.test(`${name}, ${where}`, { skip }, (t) => expectAll(t, call, steps));
      call.child.stdin.end();
      await call.ended;
    }
  }
}

await mountSuite(import.meta.filename, { acl: 'setfacl' }, async () => {
  for (const flags of [[], ['--no-cache']]) {
    await t.test(`as on a local disk ${flags}`, async (t) => {
      const mounted = await startMount(t, flags);
      await compareWithLocal(t, mounted.path);
    });
  }

  await t.test('space can be reserved, and no byte changes by it', async (t) => {
    const { root, path } = await startMount(t);
    const allocating = (mode) =>
      `libc.fallocate(f, ${mode}, ctypes.c_long(0), ctypes.c_long(1 << 21)) and errno.errorcode[ctypes.get_errno()]`;
    await expectAll(t, await agent(t, path), [
      "f = open('f', O_WRONLY | O_CREAT | O_APPEND); write(f, b'x' * 10000)",
      ['posix_fallocate(f, 0, 100), fstat(f).st_size', [null, 10_000]],
      ['posix_fallocate(f, 5000, 995000), fstat(f).st_size', [null, 1_000_000]],
      [allocating(1), 0],
      [allocating(3), 'ENOTSUP'],
      ['posix_fallocate(f, 1 << 60, 1)', 'EFBIG'],
      ["load('f') == b'x' * 10000 + bytes(990000)", true],
    ]);
    t.ok(fs.statSync(`${root}/f`).blocks * 512 >= 2 ** 21);
  });

  await t.test('listings, inode numbers and statfs are those of the server', async (t) => {
    const { root, path, server } = await startMount(t, ['--cache-names']);
    const names = Array.from({ length: 700 }, (_, index) =>
      `${index}`.padEnd(1 + (index % 200), '.'),
    );
    for (const name of names) fs.writeFileSync(`${root}/${name}`, name);
    const call = await agent(t, path);
    const before = server.stats().requests;
    const listed = await call(
      '[(e.name, e.inode(), e.stat().st_ino, e.stat().st_size) for e in scandir()]',
    );
    t.ok(server.stats().requests - before < names.length / 2, 'attributes come with the listing');
    const rowOf = (name) => [
      name,
      ...Array(2).fill(fs.statSync(`${root}/${name}`).ino),
      name.length,
    ];
    t.strictSame(listed.sort(), names.map(rowOf).sort());
    const { blocks, bsize, files } = fs.statfsSync(root);
    await expectAll(t, call, [
      "v = statvfs('.')",
      ['v.f_blocks * v.f_frsize, v.f_files, v.f_namemax', [blocks * bsize, files, 255]],
      ['len([unlink(e.name) for e in scandir() if e.name < "2"]) + len(listdir())', names.length],
      ["pwrite(open('big', O_WRONLY | O_CREAT), b'x', 1 << 60)", 'EFBIG'],
    ]);
  });

  await t.test('a mount with a small heap has the kernel forget files', async (t) => {
    const { root, url } = await startServer(t);
    for (let index = 0; index < 40_000; index++) fs.closeSync(fs.openSync(`${root}/${index}`, 'w'));
    const { path } = await mount(t, url, ['--cache-names'], {
      env: { NODE_OPTIONS: '--max-old-space-size=40' },
    });
    const call = await agent(t, path);
    t.equal(await call('sum(entry.stat().st_nlink for entry in scandir())'), 40_000);
  });

  await t.test('named exports, in memory too, keep their inode numbers apart', async (t) => {
    const exports = {
      one: { memory: true },
      two: { memory: true },
      fixed: { root: openDirectory(t), readOnly: true },
    };
    const { path } = await mount(t, (await startServer(t, { exports })).url);
    await expectAll(t, await agent(t, path), [
      ['sorted(listdir())', ['fixed', 'one', 'two']],
      "save('one/a', b'1'); save('two/a', b'2')",
      ["len({stat(name).st_ino for name in ['.', 'one', 'two', 'one/a', 'two/a']})", 5],
      ["rename('one/a', 'two/b')", 'EXDEV'],
      ["save('fixed/a', b'')", 'EROFS'],
    ]);
  });

  await t.test('with --allow-other, each user is itself', async (t) => {
    const { root, path } = await startMount(t, ['--allow-other']);
    const [boss, ann, bob] = await Promise.all(
      [{}, { user: 1001, groups: [77] }, { user: 1002 }].map((who) => agent(t, path, who)),
    );
    await boss(
      "umask(0); mkdir('all', 0o1777); mkdir('team', 0o770); chown('team', 0, 77); chmod('team', 0o2770)",
    );
    await expectAll(t, ann, [
      "save('all/a', b'ann'); save('team/t', b''); mkdir('all/own', 0o700); save('all/own/s', b'secret')",
      "save('all/x', b''); chmod('all/x', 0o4777); chown('all/a', -1, 77)",
      ["chown('all/a', 1002, -1)", 'EPERM'],
      ["save('top', b'')", 'EACCES'],
      "f = open('all/ro', O_RDWR | O_CREAT, 0o444); write(f, b'mine'); lockf(f, LOCK_EX); ftruncate(f, 2)",
    ]);
    const ownersOf = (name) => ['uid', 'gid'].map((key) => fs.statSync(`${root}/${name}`)[key]);
    t.strictSame(['all/a', 'team/t', 'all/own'].map(ownersOf), [
      [1001, 77],
      [1001, 77],
      [1001, 1001],
    ]);
    await expectAll(t, bob, [
      ["load('all/a')", 'ann'],
      ["save('all/a', b'bob')", 'EACCES'],
      ["load('all/own/s')", 'EACCES'],
      ["listdir('team')", 'EACCES'],
      ["unlink('all/a')", 'EPERM'],
      ["chmod('all/x', 0o777)", 'EPERM'],
      ["flock(open('all/a', O_RDONLY), LOCK_EX)", 'EBADF'],
      ["save('all/x', b'bob', 0), stat('all/x').st_mode & 0o7777", [3, 0o777]],
    ]);
    t.equal(await ann("system('setfacl -m u:1002:rw all/a')"), 0);
    t.equal(await bob("save('all/a', b'bob')"), 3, 'access lists count');
  });

  await t.test('without it, nobody else gets in', async (t) => {
    const { path } = await startMount(t, ['--read-only']);
    await t.rejects(agent(t, path, { user: 1001 }), /EACCES/);
    t.equal(await (await agent(t, path))("save('a', b'')"), 'EROFS');
  });
});
