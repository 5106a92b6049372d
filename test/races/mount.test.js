// A system call on a mount that races with a change of its path gives the result from before or
// after. RACE_ROUNDS makes a soak of it.
import { mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { provide, startCell } from '../federation/cells.js';
import { agent, expectAll, mount, mountSuite, openDirectory } from '../mount/setting.js';
import { spawnServer, startServer } from '../support/fixtures.js';
import { startRival } from './rival.js';

const ROUNDS = Number(process.env.RACE_ROUNDS ?? 4);

const RACE = `
import collections
failures, made = collections.Counter(), []
def known(text):
    if text not in (b'one', b'two'): raise OSError(errno.EBADMSG, text)
def attribute(name):
    try: getxattr(name, 'user.a')
    except OSError as error:
        if error.errno != errno.ENODATA: raise
def exists(name):
    try: mkdir(name)
    except FileExistsError: pass
def name_again(name):
    # As on a local disk, a file that is replaced at the last moment has no name to add to.
    try: link(name, 'again-%f-%d' % (random.random(), threading.get_ident()))
    except FileNotFoundError: pass
def move(name): mkdir(path.basename(name)); rename(path.basename(name), name)
on_files = dict(
    read=lambda name: known(load(name)), write=lambda name: close(open(name, O_RDWR | O_CREAT)),
    link=name_again, mkdir=exists, stat=stat, statvfs=statvfs, chmod=lambda name: chmod(name, 0o644),
    access=lambda name: known(access(name, R_OK) and b'one'), utime=lambda name: utime(name, (1, 2)),
    truncate=lambda name: truncate(name, 3), getxattr=attribute, listxattr=listxattr,
    setxattr=lambda name: setxattr(name, 'user.a', b'b'))
creations = dict(
    mkdir=mkdir, mkfifo=mkfifo, symlink=lambda name: symlink('f', name), rename=move,
    link=lambda name: link('one/f', name), create=lambda name: save(name, b'x', O_EXCL))
def run(kind, call, name):
    try: call(name)
    except OSError as error: failures[kind + ': ' + errno.errorcode[error.errno]] += 1
def work(thread):
    for round in range(${ROUNDS}):
        for kind, call in on_files.items():
            for name in ['link/f', 'file', 'either', 'directory/f']: run(kind + ' ' + name, call, name)
        run('readlink', lambda name: known(readlink(name)), b'link')
        run('lchown', lambda name: lchown(name, 0, 0), 'link')
        for directory in ['link', 'directory']:
            run('opendir ' + directory, lambda name: close(open(name, O_DIRECTORY)), directory)
            for kind, call in creations.items():
                name = '%s-%s-%d-%d' % (kind, directory, thread, round)
                made.append(name)
                run(kind + ' in ' + directory, call, directory + '/' + name)
threads = [threading.Thread(target=work, args=[index]) for index in range(2)]
for thread in threads: thread.start()
for thread in threads: thread.join()
`;

/** The rival works in `rivalPath`, and the calls go through `path`. */
async function race(t, rivalPath, path) {
  const stop = await startRival(t, rivalPath);
  const call = await agent(t, path);
  t.equal(await call(RACE), null);
  t.ok((await stop()) > ROUNDS, 'the names have changed meanwhile');
  t.strictSame(await call('failures'), {});
  const names = await call("sum(map(listdir, ['one', 'two', 'directory', 'spare']), [])");
  t.strictSame(
    names.filter((name) => name !== 'f').sort(),
    await call('sorted(made)'),
    'each entry was made once',
  );
}

await mountSuite(import.meta.filename, {}, async () => {
  for (const flags of [[], ['--allow-other'], ['--cache-names']]) {
    await t.test(`against a program on the server's disk ${flags}`, async (t) => {
      const { url, root } = await spawnServer(t, { root: openDirectory(t) });
      await race(t, root, (await mount(t, url, flags)).path);
    });
  }

  await t.test('against another mount of an export in memory', async (t) => {
    const { url } = await startServer(t, { memory: true });
    const [first, second] = await Promise.all([mount(t, url), mount(t, url)]);
    await race(t, first.path, second.path);
  });

  await t.test('in a cell', async (t) => {
    const { cell, servers } = await startCell(t, 2);
    await provide(cell, servers[0], 'data');
    const { path } = await mount(t, servers[1].url);
    await race(t, servers[0].path('data'), `${path}/acme/data`);
  });

  await t.test('what is removed as soon as it is made has been made once', async (t) => {
    const { url, root } = await spawnServer(t, { root: openDirectory(t) });
    const [maker, remover] = [await agent(t, (await mount(t, url)).path), await agent(t, root)];
    const removing = remover(`
removed = []
while not path.exists('stop'):
    for name in listdir():
        if name != 'stop': (rmdir if name[0] == 'd' else unlink)(name); removed.append(name)`);
    await expectAll(t, maker, [
      "[(mkdir('d%d' % n), symlink('t', 's%d' % n), mkfifo('p%d' % n)) for n in range(40)]",
    ]);
    writeFileSync(`${root}/stop`, '');
    await removing;
    const all = [...(await remover('removed')), ...readdirSync(root)];
    t.strictSame([all.length, new Set(all).size], [121, 121]);
  });

  await t.test(
    'a descriptor never comes to mean the directory that replaces its own',
    async (t) => {
      const { url, root } = await startServer(t, { root: openDirectory(t) });
      const call = await agent(t, (await mount(t, url)).path);
      await call("mkdir('d'); fd = open('d', O_PATH); chdir('d')");
      renameSync(`${root}/d`, `${root}/old`);
      mkdirSync(`${root}/d`);
      writeFileSync(`${root}/d/precious`, 'kept');
      const attempts = ["unlink('precious', dir_fd=fd)", "save('precious', b'x')", "mkdir('new')"];
      for (const code of attempts)
        for (let tries = 0; tries < 3; tries++) t.match(await call(code), /^(ESTALE|ENOENT)$/);
      t.strictSame(readdirSync(`${root}/d`), ['precious']);
      t.equal(readFileSync(`${root}/d/precious`, 'utf8'), 'kept');
    },
  );
});
