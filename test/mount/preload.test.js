// The preloaded library, set by hand on an existing mount.
import { readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { makeCertificate } from '../cli/secrets.js';
import { run, startServer } from '../support/fixtures.js';
import {
  agent,
  expectAll,
  LIBRARY,
  mount,
  mountSuite,
  openDirectory,
  PRELOADED,
  startMount,
} from './setting.js';

const CALLING = `
from ctypes import c_long as L
def vector(buffer): return (L * 4)(ctypes.addressof(buffer), 1, ctypes.addressof(buffer) + 1, 2), 2
def counted(name, key, *arguments):
    before = direct()[key]
    lseek(f, 2, SEEK_SET)
    count = getattr(libc, name)(f, *arguments)
    return count, direct()[key] - before, lseek(f, 0, SEEK_CUR)
`;

/** With the arguments after the descriptor, and the offset after a call that starts at 2. */
const FORMS = [
  ['%', 'b, L(3)', 5],
  ['%v', '*vector(b)', 5],
  ...['p%', 'p%64'].map((name) => [name, 'b, L(3), L(2)', 2]),
  ...['p%v', 'p%v64'].map((name) => [name, '*vector(b), L(2)', 2]),
  ['p%v2', '*vector(b), L(2), 0', 2],
  ['p%v64v2', '*vector(b), L(-1), 0', 5],
];
const FORTIFIED = [
  ['__read_chk', 'b, L(3), L(3)', 5],
  ...['__pread_chk', '__pread64_chk'].map((name) => [name, 'b, L(3), L(2), L(3)', 2]),
];

await mountSuite(import.meta.filename, { openssl: 'openssl' }, async () => {
  await import('./direct-suite.js');
  const { root, path, child: mountProcess } = await startMount(t, ['--allow-other']);
  const text = (name) => readFileSync(`${root}/${name}`, 'latin1');
  let files = 0;

  /** A process with the library, which has a file with the ten digits open as `f`. */
  async function start(t, options) {
    const name = `file${++files}`;
    writeFileSync(`${root}/${name}`, '0123456789', { mode: 0o666 });
    const call = await agent(t, path, { env: PRELOADED, ...options });
    await call(`name = '${name}'; f = open(name, ${options?.user ? 'O_RDONLY' : 'O_RDWR'})`);
    return [call, name];
  }

  await t.test('its layouts are those of the TypeScript definitions', async (t) => {
    t.match(await run(process.execPath, ['scripts/layouts.js', '--check']), { status: 0 });
    t.notMatch((await run('readelf', ['-d', LIBRARY])).stdout, /NEEDED.*(node|fuse|verbs|stdc)/);
  });

  await t.test('every form of read and write goes straight to the server', async (t) => {
    const [call, name] = await start(t);
    await call(CALLING);
    for (const [form, args, offset] of [...FORMS, ...FORTIFIED]) {
      const read = `counted('${form.replace('%', 'read')}', 'reads', ${args}), b.raw`;
      await expectAll(t, call, [
        'b = ctypes.create_string_buffer(3)',
        [read, [[3, 1, offset], '234']],
      ]);
    }
    for (const [index, [form, args, offset]] of FORMS.entries()) {
      await call(`b.raw = b'w${index}w'`);
      await expectAll(t, call, [
        [`counted('${form.replace('%', 'write')}', 'writes', ${args})`, [3, 1, offset]],
      ]);
      t.equal(text(name), `01w${index}w56789`);
    }
    t.equal(
      await call('libc.__read_chk(f, b, L(4), L(3))'),
      'SIGABRT',
      'an overflow is still caught',
    );
  });

  await t.test("it goes past the mount's process", async (t) => {
    const [call, name] = await start(t);
    await call("pread(f, 1, 0); pwrite(f, b'a', 0)");
    mountProcess.kill('SIGSTOP');
    const results = await call("write(f, b'AB'), read(f, 3)");
    mountProcess.kill('SIGCONT');
    t.strictSame([results, text(name)], [[2, '234'], 'AB23456789']);
    const [other] = await start(t, { user: 1001 });
    await expectAll(t, other, [
      "before = direct()['reads']",
      ["read(f, 2), direct()['reads'] - before", ['01', 1]],
    ]);
  });

  await t.test('what the kernel would refuse is refused', async (t) => {
    const [call, name] = await start(t);
    await expectAll(t, call, [
      ["write(open(name, O_RDONLY), b'x')", 'EBADF'],
      ['read(open(name, O_WRONLY), 1)', 'EBADF'],
      ['read(open(name, O_PATH), 1)', 'EBADF'],
      ["read(open('.', O_RDONLY), 1)", 'EISDIR'],
      ['pread(f, 1, -1)', 'EINVAL'],
      ["pwrite(f, b'x', 1 << 60)", 'EFBIG'],
      ['libc.read(f, None, 1), ctypes.get_errno() == errno.EFAULT', [-1, true]],
      ["ctypes.set_errno(77) and libc.write(f, b'x', 1), ctypes.get_errno()", [1, 77]],
      'import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (12, 12))',
      ["pwrite(f, b'abcd', 10)", 2],
    ]);
    t.equal(text(name), 'x123456789ab');
  });

  await t.test('the offset is shared across dup, fork and exec', async (t) => {
    const [call, name] = await start(t);
    await expectAll(t, call, [
      ['read(f, 1), read(dup(f), 1), read(fcntl(f, F_DUPFD, 50), 1)', ['0', '1', '2']],
      ["waitpid(fork() or _exit(read(f, 2) != b'34'), 0)[1]", 0],
      ['read(f, 1)', '5'],
      "import subprocess; before = direct()['writes']",
      "subprocess.run(['dd', 'status=none'], input=b'X', stdout=f)",
      ["direct()['writes'] - before", 1],
      "subprocess.run(['printf', 'Y'], stdout=f, env={}); write(f, b'Z')",
      "fcntl(f, F_SETFL, O_APPEND); write(f, b'end')",
    ]);
    t.equal(text(name), '012345XYZ9end');
  });

  await t.test(
    'threads and children that share a descriptor lose and repeat nothing',
    async (t) => {
      const [call, name] = await start(t);
      await call(`
def crowd(work):
    children = []
    for process in range(3):
        children.append(fork())
        if children[-1] > 0: continue
        threads = [threading.Thread(target=work, args=[process * 4 + n]) for n in range(4)]
        [each.start() for each in threads]; [each.join() for each in threads]
        _exit(0)
    return [waitpid(each, 0)[1] for each in children]
def produce(who): [write(f, b'%02d %04d\\n' % (who, n)) for n in range(200)]
def consume(who): save(f'part{who}', b''.join(iter(lambda: read(f, 8), b'')))
ftruncate(f, 20 * 1000); before = direct()['writes']`);
      t.strictSame(await call("crowd(produce), direct()['writes'] - before"), [[0, 0, 0], 2400]);
      await call('ftruncate(f, lseek(f, 0, SEEK_CUR)); lseek(f, 0, SEEK_SET); crowd(consume)');
      const written = text(name).split('\n').sort();
      t.equal(new Set(written).size, 2401);
      const parts = Array.from({ length: 12 }, (_, who) => text(`part${who}`));
      t.strictSame(parts.join('').split('\n').sort(), written);
    },
  );

  await t.test('a number that comes to mean a local file is never misrouted', async (t) => {
    const local = `${openDirectory(t)}/local`;
    const [call, name] = await start(t);
    // The C library's own close, which no hook sees.
    const unseen = "ctypes.CDLL('libc.so.6').close(f)";
    for (const closing of ['close(f)', unseen, 'closerange(f, f + 1)']) {
      writeFileSync(local, 'local');
      await expectAll(t, call, [
        `pread(f, 1, 0); pwrite(f, b'0', 0); kept = dup(f); ${closing}`,
        [`open('${local}', O_RDWR) == f, read(f, 2), write(f, b'!')`, [true, 'lo', 1]],
        "dup2(kept, f); before = direct()['reads']",
        ["pread(f, 2, 0), direct()['reads'] - before", ['01', 1]],
      ]);
      t.strictSame([readFileSync(local, 'utf8'), text(name)], ['lo!al', '0123456789']);
    }
  });

  await t.test(
    "a program cannot close the library's descriptors, and can take their numbers",
    async (t) => {
      const local = `${openDirectory(t)}/local`;
      const [call] = await start(t);
      await expectAll(t, call, [
        "pread(f, 1, 0); own = [int(n) for n in listdir('/proc/self/fd') if int(n) > 255]",
        ['len(own), any(map(get_inheritable, own))', [3, false]],
        ['close(own[0])', 'EBADF'],
        `libc.closefrom(f + 1); g = open('${local}', O_RDWR | O_CREAT); [dup2(g, n) for n in own]`,
        "before = direct()['reads']",
        ["pread(f, 2, 0), direct()['reads'] - before", ['01', 1]],
        ["[write(n, b'x') for n in own], pread(g, 9, 0)", [[1, 1, 1], 'xxx']],
      ]);
    },
  );

  await t.test("it agrees with the kernel's cache", async (t) => {
    const [call, name] = await start(t);
    const plain = await agent(t, path);
    await expectAll(t, plain, [`f = open('${name}', O_RDWR); m = Map(f, 10); m[:1] = b'M'`]);
    await expectAll(t, call, [
      ['pread(f, 2, 0)', 'M1'],
      "pwrite(f, b'L', 1); pwrite(f, b'far', 9000)",
    ]);
    await expectAll(t, plain, [
      ['m[:3], pread(f, 9, 9000), fstat(f).st_size', ['ML2', 'far', 9003]],
      "m[2:3] = b'N'",
    ]);
    await expectAll(t, call, [['pread(f, 3, 0)', 'MLN'], "pwrite(f, b'O', 3)"]);
    t.equal(await plain('m[:4]'), 'MLNO');

    const [writer] = await start(t);
    await expectAll(t, writer, [
      'libc.mmap.restype = ctypes.c_void_p; at = libc.mmap(None, 1 << 20, 1, 1, f, 0)',
      "before = direct()['writes']; pwrite(f, b'beyond', 500_000)",
      ["ctypes.string_at(at + 500_000, 6), direct()['writes'] - before", ['beyond', 1]],
    ]);
  });

  await t.test('signal handlers and cancelled threads may be in the middle of it', async (t) => {
    const program = `${openDirectory(t)}/awkward`;
    const [call, name] = await start(t);
    await run('cc', ['-pthread', '-o', program, `${import.meta.dirname}/awkward.c`]);
    const before = await call("direct()['reads']");
    t.match(await run(program, [`${path}/${name}`], { env: PRELOADED, timeout: 60_000 }), {
      status: 0,
    });
    t.ok((await call("direct()['reads']")) > before, 'some of it went direct');
  });

  await t.test('where it cannot reach the server, the mount does the work', async (t) => {
    const [call] = await start(t);
    await expectAll(t, call, [
      'libc.unshare(0x40000000); before = direct()', // CLONE_NEWNET
      ["write(f, b'ab'), read(f, 2), direct() == before", [2, '23', true]],
    ]);
    const { cert, key } = makeCertificate(openDirectory(t), 'server');
    const { url } = await startServer(t, {
      tls: { cert: readFileSync(cert), key: readFileSync(key) },
    });
    const secure = await mount(t, url, ['--tls-ca', cert, '--transport', 'tcp']);
    await expectAll(t, await agent(t, secure.path, { env: PRELOADED }), [
      ["save('a', b'tls'), load('a'), sum(direct().values())", [3, 'tls', 0]],
    ]);
  });
});
