// Two mounts of one server: locks, appends, and what each sees of the other's changes.
import { readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { startClient, until } from '../support/fixtures.js';
import { agent, expectAll, isPending, mount, mountSuite, startMount } from './setting.js';

await mountSuite(import.meta.filename, {}, async () => {
  const { root, url, path, server } = await startMount(t);
  const [other, uncached] = await Promise.all([mount(t, url), mount(t, url, ['--no-cache'])]);
  const client = await startClient(t, url);
  const statesOf = async (name) => (await client.listLocks(name)).map(({ state }) => state);
  const untilLocks = (name, ...states) =>
    until(async () => `${await statesOf(name)}` === `${states}`);

  /** A process on each mount, with the file open as `f`. */
  async function pair(t, name, contents = '') {
    writeFileSync(`${root}/${name}`, contents);
    const both = await Promise.all([path, other.path].map((each) => agent(t, each)));
    for (const call of both) await call(`name = '${name}'; f = open(name, O_RDWR)`);
    return both;
  }

  await t.test('fcntl locks', async (t) => {
    const [a, b] = await pair(t, 'ranges');
    await expectAll(t, a, ['lock(f, F_SETLK, F_WRLCK, 10, 20); lock(f, F_SETLK, F_RDLCK, 100)']);
    await expectAll(t, b, [
      ['lock(f, F_SETLK, F_RDLCK, 29, 1)', 'EAGAIN'],
      ['lock(f, F_GETLK, F_WRLCK, 0, 50)', ['write', 10, 20, 0]],
      ['lock(f, F_GETLK, F_WRLCK, 1 << 62, 1)', ['read', 100, 0, 0]],
      ['lock(f, F_GETLK, F_RDLCK, 30)[0]', 'none'],
      'lock(f, F_SETLK, F_RDLCK, 30); lock(f, F_SETLK, F_UNLCK)',
    ]);
    await a('lock(f, F_SETLK, F_UNLCK, 15, 5)');
    await expectAll(t, b, [
      'lock(f, F_SETLK, F_WRLCK, 15, 5)',
      ['lock(f, F_SETLK, F_WRLCK, 15, 6)', 'EAGAIN'],
    ]);
    const neighbour = await agent(t, path);
    await expectAll(t, neighbour, [
      ["lock(open('ranges', O_RDONLY), F_GETLK, F_RDLCK, 10, 1)", ['write', 10, 5, a.child.pid]],
    ]);
    await a('close(open(name, O_RDONLY))');
    t.equal(await b('lock(f, F_SETLK, F_WRLCK)'), null, 'any close by the process lets go');
    b.child.kill('SIGKILL');
    t.equal(await a('lock(f, F_SETLKW, F_WRLCK)'), null, 'and so does its death');
  });

  await t.test('the locks of a process are one, through whichever descriptor', async (t) => {
    const [a, b] = await pair(t, 'one');
    await expectAll(t, a, [
      'lock(open(name, O_RDONLY), F_SETLK, F_RDLCK); lock(f, F_SETLK, F_WRLCK, 0, 1)',
    ]);
    await expectAll(t, b, [['lock(f, F_GETLK, F_RDLCK)', ['write', 0, 1, 0]]]);
  });

  for (const [kind, take] of Object.entries({
    flock: (fd) => `flock(${fd}, LOCK_EX | LOCK_NB)`,
    'an open file description': (fd) => `lock(${fd}, F_OFD_SETLK, F_WRLCK)`,
  })) {
    await t.test(`a lock of ${kind} lasts until the last close`, async (t) => {
      const [a, b] = await pair(t, kind);
      await expectAll(t, a, [
        take('f'),
        [take('open(name, O_RDWR)'), 'EAGAIN'],
        'g = dup(f); close(f)',
      ]);
      t.equal(await b(take('f')), 'EAGAIN');
      await expectAll(t, a, [`close(g); f = open(name, O_RDWR); ${take('f')}; close(f)`]);
      await untilLocks(kind);
      t.equal(await b(take('f')), null);
    });
  }

  await t.test("flock shares, converts, and meets the library's own locks", async (t) => {
    const [a, b] = await pair(t, 'whole');
    for (const call of [a, b])
      await expectAll(t, call, ['f = open(name, O_RDONLY); flock(f, LOCK_SH)']);
    const upgrades = [a, b].map((call) => call('flock(f, LOCK_EX); flock(f, LOCK_UN)'));
    t.strictSame(await Promise.all(upgrades), [null, null]);
    const file = await client.open('whole', 'r+');
    await file.lock();
    t.equal(await a('flock(f, LOCK_SH | LOCK_NB)'), 'EAGAIN');
    await file.close();
  });

  await t.test(
    'a wait ends with the lock, or with a signal, and then leaves the queue',
    async (t) => {
      const [a, b] = await pair(t, 'wait');
      await a('lockf(f, LOCK_EX)');
      const interrupted = b('lockf(f, LOCK_EX)');
      await untilLocks('wait', 'held', 'waiting');
      b.child.kill('SIGINT');
      t.equal(await interrupted, 'KeyboardInterrupt');
      await untilLocks('wait', 'held');
      const waiting = b('flock(f, LOCK_EX)');
      await untilLocks('wait', 'held', 'waiting');
      b.child.kill('SIGWINCH');
      t.ok(await isPending(waiting));
      await a('lockf(f, LOCK_UN)');
      t.equal(await waiting, null);
      const killed = a('lockf(f, LOCK_SH)');
      await untilLocks('wait', 'held', 'waiting');
      a.child.kill('SIGKILL');
      t.equal(await killed, 'SIGKILL');
      await untilLocks('wait', 'held');
    },
  );

  await t.test('a lock shows what its last holder wrote, also through a mapping', async (t) => {
    const both = await pair(t, 'counter', '0'.repeat(8));
    await both[0](
      'm = Map(f, 8); get = lambda: m[:]; put = lambda data: m.__setitem__(slice(8), data)',
    );
    await both[1]('get = lambda: pread(f, 8, 0); put = lambda data: pwrite(f, data, 0)');
    const count =
      "for _ in range(150): lockf(f, LOCK_EX); put(b'%08d' % (int(get()) + 1)); lockf(f, LOCK_UN)";
    await Promise.all(both.map((call) => call(count)));
    t.equal(readFileSync(`${root}/counter`, 'utf8'), '00000300');
  });

  await t.test('appends land whole, at the end', async (t) => {
    const both = await pair(t, 'log', 'start\n');
    const lineOf = (who, index) => `${who}${index}`.padEnd(1 + index * 271, '.');
    const appending = both.map((call, who) =>
      call(`f = open(name, O_WRONLY | O_APPEND)
for i in range(60): writev(f, [f'${who}{i}'.ljust(1 + i * 271, '.').encode(), b'\\n'])`),
    );
    await Promise.all(appending);
    const expected = [0, 1].flatMap((who) =>
      Array.from({ length: 60 }, (_, index) => lineOf(who, index)),
    );
    const text = readFileSync(`${root}/log`, 'utf8');
    t.strictSame(text.split('\n').sort(), ['', 'start', ...expected].sort());
    t.equal(await both[0]('load(name)'), text);
    await both[0]('f = open(name, O_WRONLY); fcntl(f, F_SETFL, O_APPEND)');
    await both[1]("write(f, b'1')");
    await both[0]("write(f, b'0')");
    t.equal(readFileSync(`${root}/log`, 'utf8'), `${text}10`, 'also with the flag set later');
  });

  await t.test('an open sees what was closed before it', async (t) => {
    const [a, b] = await pair(t, 'news');
    const changes = [
      "save(name, b'first')",
      "save(name, b'FIRST', 0)",
      "save(name, b'much longer', 0)",
      "save(name, b'cut')",
      "save('next', b'replaced'); rename('next', name)",
      "rename(name, 'old'); save(name, b'rotated')",
      "g = open(name, O_RDWR); m = Map(g, 3); m[:] = b'MAP'; m.close(); close(g)",
    ];
    for (const change of changes) {
      await a(change);
      t.equal(await b('load(name)'), readFileSync(`${root}/news`, 'utf8'), change);
    }
    await a('unlink(name)');
    t.equal(await b('load(name)'), 'ENOENT');
    await a("mkdir(name); save('news/inner', b'in')");
    t.equal(await b("load('news/inner')"), 'in');
  });

  await t.test('a call by path never reaches a file that has been moved away', async (t) => {
    const [a, b] = await pair(t, 'rotated', 'old');
    const rotate = `
for each in 'cur', name: path.exists(each) and rename(each, f'{each}.{random.random()}')
mkdir('cur'); save('cur/f', b'new'); save(name, b'new')`;
    const calls = [
      ["save('cur/f', b'edit')", "load('cur/f')", 'edit'],
      ["save('cur/g', b'made')", "load('cur/g')", 'made'],
      ["unlink('cur/f')", "listdir('cur')", []],
      ['truncate(name, 1)', 'load(name)', 'n'],
      ['chmod(name, 0o600)', 'stat(name).st_mode & 0o777', 0o600],
      [
        "save('same', b'%d' % path.samestat(stat(name), fstat(open(name, 0))))",
        "load('same')",
        '1',
      ],
    ];
    await a(rotate);
    for (const [change, look, expected] of calls) {
      await b("stat('cur/f'), open(name, O_RDONLY)");
      await a(rotate);
      await b(change);
      t.strictSame(await a(look), expected, change);
    }
  });

  await t.test('an open never gets what was opened for an earlier call', async (t) => {
    const [a] = await pair(t, 'journal', 'first');
    const b = await agent(t, (await mount(t, url, ['--cache-names'])).path);
    for (const made of ["save('journal', b'', 0)", "load('journal')"]) {
      await a("save(name, b'a')");
      await b("stat('journal')");
      await a('unlink(name)');
      await b(made);
      await a("path.exists(name) and unlink(name); save(name, b'other')");
      await b("stat('journal')");
      await a('unlink(name)');
      t.equal(await b("load('journal')"), 'ENOENT');
      await b("save('journal', b'kept', 0)");
      t.equal(readFileSync(`${root}/journal`, 'utf8'), 'kept');
    }
  });

  await t.test('an open never fails for a name that keeps being replaced', async (t) => {
    const [a, b] = await pair(t, 'moving', 'whole');
    let isOver = false;
    const replacing = a("for _ in range(150): save('draft', b'whole'); rename('draft', name)");
    void replacing.then(() => (isOver = true));
    const seen = new Set();
    while (!isOver)
      seen.add(`${await b('list({(load(name), stat(name).st_size) for _ in range(50)})')}`);
    t.strictSame([...seen], ['whole,5']);
  });

  await t.test('an unchanged file comes to be read from the cache', async (t) => {
    const [a] = await pair(t, 'still', 'x'.repeat(100_000));
    const readsFromServer = async () => {
      const before = server.stats().bytesRead;
      await a('len(load(name))');
      return server.stats().bytesRead > before;
    };
    await until(async () => !(await readsFromServer()));
    await client.writeFile('still', 'y', { flag: 'r+' });
    t.equal(await a('load(name)[:2]'), 'yx');
  });

  await t.test('with --no-cache, every call sees all', async (t) => {
    const [a] = await pair(t, 'live', 'old');
    const b = await agent(t, uncached.path);
    await expectAll(t, b, [
      "f = open('live', O_RDONLY)",
      ['pread(f, 9, 0), fstat(f).st_size', ['old', 3]],
    ]);
    await a("pwrite(f, b'newer', 0); fchmod(f, 0o600)");
    await expectAll(t, b, [["pread(f, 9, 0), stat('live').st_mode & 0o777", ['newer', 0o600]]]);
    await a('unlink(name)');
    t.equal(await b("stat('live')"), 'ENOENT');
  });
});
