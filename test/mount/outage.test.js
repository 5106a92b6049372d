// A mount whose server is killed, cut off or out of power, and one that is itself frozen or fenced.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { Disk } from '../crash/disk.js';
import { MortalServer } from '../crash/mortal-server.js';
import { needsLinux } from '../support/environment.js';
import { startClient, startServer, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import {
  agent,
  expectAll,
  isPending,
  mount,
  mountSuite,
  openDirectory,
  PRELOADED,
  startMount,
} from './setting.js';

const WAYS = Object.entries({ plain: {}, preloaded: PRELOADED });

const isBlocked = ({ child }) =>
  /request_wait|fuse/.test(readFileSync(`/proc/${child.pid}/wchan`, 'utf8'));

await mountSuite(import.meta.filename, { e2fsprogs: 'mkfs.ext4' }, async () => {
  // On older kernels the server cannot tell a kill from a power cut, and reports lost writes.
  const skip = needsLinux('6.8');
  await t.test('programs ride out a kill of the server', { skip }, async (t) => {
    const server = await new MortalServer(t, { root: openDirectory(t, 0o777) }).start();
    const mounted = await mount(t, server.url, ['--allow-other']);
    const calls = await Promise.all(
      WAYS.map(([, env], index) => agent(t, mounted.path, { env, user: 1000 + index })),
    );
    for (const [index, call] of calls.entries()) {
      await expectAll(t, call, [
        `makedirs('${index}/deep/er'); chdir('${index}/deep/er'); save('closed', b'data')`,
        "f = open('f', O_RDWR | O_CREAT); log = open('log', O_WRONLY | O_CREAT | O_APPEND)",
        "lockf(f, LOCK_EX); rename('f', '../moved'); listing = scandir(); count = 0",
      ]);
    }
    const work = `
while not path.exists('../../../stop'):
    write(f, b'%d\\n' % count); write(log, b'%d\\n' % count); mkdir('d'); rmdir('d'); count += 1`;
    const working = calls.map((call) => call(work));
    const read = (index, name) => readFileSync(`${server.root}/${index}/deep/${name}`, 'utf8');
    for (let kills = 0; kills < 3; kills++) {
      const before = [0, 1].map((index) => read(index, 'moved').length);
      await Promise.all([
        kills < 2 && server.prepare(),
        until(() => before.every((length, index) => read(index, 'moved').length > length + 20)),
      ]);
      if (kills === 2) break;
      await server.kill();
      await server.start();
    }
    writeFileSync(`${server.root}/stop`, '');
    t.strictSame(await Promise.all(working), [null, null]);
    for (const [index, call] of calls.entries()) {
      const lines = Array.from({ length: await call('count') }, (_, line) => `${line}\n`).join('');
      t.strictSame([read(index, 'moved'), read(index, 'er/log')], [lines, lines], 'once each');
      await expectAll(t, call, [
        'fsync(f)',
        ["load('closed'), sorted(e.name for e in listing)", ['data', ['closed', 'log']]],
      ]);
    }
    t.equal((await (await server.connect()).listLocks('/')).length, 2, 'with their locks');
    t.match(mounted.log, /waiting for the server.*\n.*the server is back/);
  });

  await t.test('while the server is away', async (t) => {
    const server = await new MortalServer(t).start();
    const { path, child, ended } = await mount(t, server.url);
    const [reader, maker, holder, patient] = await Promise.all(
      [0, 1, 2, 3].map(() => agent(t, path)),
    );
    await holder("f = open('f', O_RDWR | O_CREAT); lockf(f, LOCK_EX); d = open('.', O_RDONLY)");
    await maker("mkdir('sub'); chdir('sub'); g = open('g', O_WRONLY | O_CREAT)");
    await patient('signal.signal(signal.SIGUSR1, lambda *_: None); pass');
    await Promise.all([server.kill(), server.prepare()]);

    const blocked = [
      reader("stat('x')"),
      maker('ftruncate(g, 9)'),
      holder("pwrite(f, b'x', 0)"),
      patient("libc.access(b'f', R_OK)"),
    ];
    await until(() => [reader, maker, holder, patient].every(isBlocked));
    reader.child.kill('SIGINT');
    maker.child.kill('SIGINT');
    holder.child.kill('SIGKILL');
    patient.child.kill('SIGUSR1');
    t.strictSame(await Promise.all(blocked.slice(0, 3)), [
      'KeyboardInterrupt',
      'KeyboardInterrupt',
      'SIGKILL',
    ]);
    t.ok(await isPending(blocked[3]), 'other signals cut nothing short');
    await server.start();
    t.equal(await blocked[3], 0);
    t.equal(
      await reader("lockf(open('f', O_RDWR), LOCK_EX)"),
      null,
      'the lock went with its holder',
    );
    t.strictSame(
      ['f', 'sub/g'].map((name) => readFileSync(`${server.root}/${name}`, 'utf8')),
      ['', ''],
    );

    await maker("write(g, b'unsynced')");
    await server.kill();
    const cutOff = reader("stat('y')");
    await until(() => isBlocked(reader));
    child.kill('SIGTERM');
    await until(() => !readFileSync('/proc/self/mounts', 'utf8').includes(path));
    child.kill('SIGTERM');
    t.match(await ended, {
      status: 1,
      stderr: /sub\/g: what was written is not known to be on the server's disk/,
    });
    t.equal(await cutOff, 'ENOTCONN');
  });

  await t.test('with --server-timeout, calls fail instead, and work again later', async (t) => {
    const server = await new MortalServer(t).start();
    const call = await agent(t, (await mount(t, server.url, ['--server-timeout', '2'])).path);
    await Promise.all([server.kill(), server.prepare()]);
    t.equal(await call("stat('x')"), 'ETIMEDOUT');
    await server.start();
    await until(async () => (await call("save('x', b'again')")) === 5);
  });

  await t.test('writes that a power cut has taken are reported by fsync', async (t) => {
    const disk = new Disk(t);
    mkdirSync(`${disk.path}/export`);
    const server = await new MortalServer(t, {
      root: `${disk.path}/export`,
      stateDir: `${disk.path}/state`,
    }).start();
    const mounted = await mount(t, server.url);
    const calls = await Promise.all(WAYS.map(([, env]) => agent(t, mounted.path, { env })));
    for (const [index, call] of calls.entries()) {
      await expectAll(t, call, [
        `mkdir('${index}'); chdir('${index}'); safe, lost = [open(name, O_RDWR | O_CREAT) for name in 'ab']`,
        "save('closed', b''); synced = open('synced', O_WRONLY | O_CREAT | O_SYNC); write(synced, b'sync')",
        "write(safe, b'safe'); fsync(safe)",
      ]);
    }
    for (const call of calls) await call("write(lost, b'lost'); save('closed', b'lost', 0)");
    t.equal((await calls[1]("direct('..')")).writes, 3);
    await server.prepare();
    await server.kill();
    disk.cutPower();
    await server.start();
    for (const call of calls) {
      await expectAll(t, call, [
        ["load('a'), load('synced'), load('b'), load('closed')", ['safe', 'sync', '', '']],
        'fsync(safe); fsync(synced)',
        ['close(dup(lost))', 'EIO'],
        ['fsync(lost)', 'EIO'],
        "pwrite(lost, b'anew', 0); fsync(lost); close(lost)",
        ["fsync(open('closed', O_RDONLY))", 'EIO'],
      ]);
    }
    t.match(mounted.log, /0\/closed: writes may be lost/);
    await server.kill();
  });

  for (const [way, env] of WAYS) {
    await t.test(
      `a frozen mount's lock is lost, and no write lands under it: ${way}`,
      async (t) => {
        const mounted = await startMount(t, [], { leaseMs: 1500 });
        const client = await startClient(t, mounted.url);
        const call = await agent(t, mounted.path, { env });
        await call(
          "f = open('f', O_RDWR | O_CREAT); flock(open('f', O_RDONLY), LOCK_EX); holder = f + 1",
        );
        t.equal(
          await call("pwrite(f, b'mine', 0), direct()['writes']").then(String),
          `4,${Number(way === 'preloaded')}`,
        );
        mounted.child.kill('SIGSTOP');
        const file = await client.open('f', 'r+');
        const lock = await file.lock({ wait: true });
        await file.write('next', 0);
        const late = call("pwrite(f, b'late', 0)");
        await until(() => isBlocked(call));
        mounted.child.kill('SIGCONT');
        t.equal(await late, 'EIO');
        await expectAll(t, call, [
          ["save('f', b'late', 0)", 'EIO'],
          ["save('f', b'late', O_APPEND)", 'EIO'],
          ["truncate('f', 0)", 'EIO'],
          ["save('f', b'')", 'EIO'],
          ['flock(holder, LOCK_SH)', 'ENOLCK'],
          ["load('f')", 'next'],
        ]);
        t.match(mounted.log, new RegExp(`/f: process ${call.child.pid} has lost its lock`));
        await lock.release();
        await expectAll(t, call, [
          'flock(holder, LOCK_UN); flock(holder, LOCK_EX)',
          ["pwrite(f, b'anew', 0)", 4],
        ]);
        t.equal(readFileSync(`${mounted.root}/f`, 'utf8'), 'anew');
      },
    );

    await t.test(`a fence stops writes: ${way}`, async (t) => {
      const { url, path, root } = await startMount(t, ['--fence-id', 'node-a']);
      const client = await startClient(t, url);
      const call = await agent(t, path, { env });
      await call("f = open('f', O_RDWR | O_CREAT)");
      await client.fence('f', { allow: ['node-a'] });
      t.equal(await call("write(f, b'before')"), 6);
      await client.fence('f', { deny: ['node-a'] });
      await expectAll(t, call, [
        ["write(f, b'after')", 'EACCES'],
        ['lseek(f, 0, SEEK_CUR)', 6],
      ]);
      t.equal(readFileSync(`${root}/f`, 'utf8'), 'before');
    });
  }

  await t.test(
    'a write of the library that is stuck in the network cannot land later',
    async (t) => {
      const { url, root } = await startServer(t);
      const proxy = await startProxy(t, url);
      const call = await agent(t, (await mount(t, proxy.url, ['--transport', 'tcp'])).path, {
        env: PRELOADED,
      });
      await call("f = open('f', O_RDWR | O_CREAT); pwrite(f, b'one', 0)");
      t.equal(proxy.links.length, 2);
      proxy.links[1].setHolding(true);
      await expectAll(t, call, [["pwrite(f, b'two', 0), pwrite(f, b'3rd', 0)", [3, 3]]]);
      proxy.links[1].setHolding(false);
      await isPending(new Promise(() => {}));
      t.equal(readFileSync(`${root}/f`, 'utf8'), '3rd');
    },
  );

  await t.test('a full disk gives ENOSPC, and nothing hangs', async (t) => {
    const { url } = await startServer(t, { memory: { maxBytes: 2 ** 20 } });
    const { path, child, ended } = await mount(t, url);
    for (const [, env] of WAYS) {
      await expectAll(t, await agent(t, path, { env }), [
        "f = open('f', O_WRONLY | O_CREAT)",
        ["[write(f, b'x' * 300_000) for _ in range(9)]", 'ENOSPC'],
        ['lseek(f, 0, SEEK_CUR) == fstat(f).st_size > 0', true],
        "ftruncate(f, 0); pwrite(f, b'room', 0); close(f)",
      ]);
    }
    const call = await agent(t, path);
    await call("f = open('f', O_RDWR); ftruncate(f, 2 << 20); m = Map(f, 0); m[:] = b'x' * len(m)");
    call.child.kill('SIGKILL');
    await call.ended;
    child.kill('SIGTERM');
    t.match(await ended, { status: 1, stderr: /f: writes may be lost: no space/ }, 'of a mapping');
  });
});
