// `dafs mount` and `dafs run` themselves: starting, ending and refusing.
import { once } from 'node:events';
import * as fs from 'node:fs';

import builds from 'node-gyp-build';
import t from 'tap';

import { asUser, passwordFileOf } from '../auth/setting.js';
import { dafs, failedWith, outcomeOf, QUIET, shell, start } from '../cli/setting.js';
import { CLI, PROJECT } from '../support/environment.js';
import { run, startServer, until } from '../support/fixtures.js';
import { agent, LIBRARY, mount, mountPoint, mountSuite, openDirectory, script } from './setting.js';

const isMounted = (path) => fs.readFileSync('/proc/self/mounts', 'utf8').includes(` ${path} `);

/** `dafs` in a mount namespace that `setUp` has altered. */
function dafsAfter(setUp, ...args) {
  return run('unshare', [
    '--mount',
    'sh',
    '-c',
    `${setUp} && exec "$@"`,
    'sh',
    process.execPath,
    CLI,
    ...args,
  ]);
}

await mountSuite(import.meta.filename, {}, async () => {
  const { url, root } = await startServer(t, { root: openDirectory(t) });
  const text = (name) => fs.readFileSync(`${root}/${name}`, 'utf8');

  await t.test('SIGTERM unmounts, and keeps what a program that stays has written', async (t) => {
    const { path, child, ended } = await mount(t, url);
    const call = await agent(t, path);
    await call(
      "f = open('kept', O_RDWR | O_CREAT); write(f, b'....'); m = Map(f, 4); m[:] = b'kept'",
    );
    child.kill('SIGTERM');
    await until(() => !isMounted(path));
    t.match(await ended, { status: 0, stdout: `${path}\n`, stderr: /still in use/ });
    t.equal(text('kept'), 'kept');
    t.equal(await call("write(f, b'late')"), 'ENOTCONN');
  });

  await t.test(
    '--daemon gives the pid; an unmount ends it; a killed one is cleared away',
    async (t) => {
      const path = mountPoint(t);
      const startDaemon = async () => Number((await dafs('mount', '--daemon', url, path)).stdout);
      const isGone = (pid) =>
        !/^State:\s+[^Z]/m.test(
          fs.existsSync(`/proc/${pid}`) ? fs.readFileSync(`/proc/${pid}/status`, 'utf8') : '',
        );
      const first = await startDaemon();
      t.strictSame(
        outcomeOf(await dafs('mount', url, path)),
        failedWith(`${path}: cannot mount: a server is mounted there already`),
      );
      process.kill(first, 'SIGKILL');
      await until(() => isGone(first));
      const second = await startDaemon();
      t.match(await script(path, 'echo daemon >d; cd /; fusermount3 -u "$0"'), QUIET);
      await until(() => isGone(second));
      t.strictSame([text('d'), isMounted(path)], ['daemon\n', false]);
    },
  );

  await t.test('names stay names', async (t) => {
    fs.mkdirSync(`${root}/a,allow_other b\\`);
    const path = `${openDirectory(t)}/m, \\n`;
    fs.mkdirSync(path);
    const { child, ended } = await mount(t, `${url}/a,allow_other%20b\\`, ['-o', 'noexec'], {
      path,
    });
    const line = fs.readFileSync('/proc/self/mounts', 'utf8').trim().split('\n').at(-1);
    t.match(line, /^dafs:\S+a%2Callow_other\S+ \S+ fuse.dafs rw,nosuid,nodev,noexec,(?!.*allow)/);
    t.match(line, /,max_read=1048576\b/, 'a read fits in staging, whatever the size of a page');
    child.kill('SIGINT');
    t.strictSame(outcomeOf(await ended), QUIET);
    t.strictSame(fs.readdirSync(path), []);
  });

  await t.test('it does without what libfuse 3.2 lacks', async (t) => {
    // To an addon that asks for them by other names, the library has none of these.
    const later = /fuse_(?=reply_lseek\0|set_log_func\0|session_custom_io(_30)?\0)/g;
    const addon = fs.readFileSync(builds.resolve(PROJECT), 'latin1');
    const env = { DAFS_ADDON: `${openDirectory(t)}/dafs.node` };
    fs.writeFileSync(env.DAFS_ADDON, addon.replace(later, 'none_'), 'latin1');
    const { path, child, ended } = await mount(t, url, [], { env });
    const call = await agent(t, path);
    await call("f = open('sparse', O_RDWR | O_CREAT); pwrite(f, b'end', 1 << 20)");
    t.strictSame(await call('lseek(f, 0, SEEK_DATA), pread(f, 9, 1 << 20)'), [0, 'end']);
    await call("close(f); chdir('/')");
    child.kill('SIGINT');
    t.strictSame(outcomeOf(await ended), QUIET);
  });

  await t.test('a user who is not root mounts, and unmounts', async (t) => {
    const served = await startServer(t, { root: openDirectory(t, 0o777), auth: { local: true } });
    const [path, devices] = [mountPoint(t), openDirectory(t)];
    fs.chownSync(path, 65534, 65534);
    const setUp = `mount -t tmpfs devices ${devices} && mknod -m 666 ${devices}/fuse c 10 229 &&
      mount --bind ${devices}/fuse /dev/fuse && exec ${asUser(65534).join(' ')} "$@"`;
    const { status, stderr } = await dafsAfter(
      setUp,
      'run',
      '--stats',
      served.url,
      path,
      '--',
      'cp',
      '--reflink=never',
      CLI,
      path,
    );
    t.match(
      { status, stderr },
      {
        status: 0,
        stderr:
          /^dafs: 0 reads of 0 bytes and 1 writes of \d+ bytes went straight to the server\n$/,
      },
    );
    t.equal(fs.statSync(`${served.root}/main.js`).uid, 65534);
  });

  await t.test('what keeps it from mounting is named', async (t) => {
    const path = mountPoint(t);
    const library = fs.realpathSync(
      (await run('c++', ['-print-file-name=libfuse3.so.3'])).stdout.trim(),
    );
    fs.mkdirSync(`${root}/sub/inner`, { recursive: true });
    const cases = [
      [
        () => dafsAfter('mount -t tmpfs empty /dev', 'mount', url, path),
        1,
        /\/dev\/fuse is missing: load the module/,
      ],
      [
        () => dafsAfter(`mount --bind /dev/null ${library}`, 'mount', url, path),
        1,
        /needs libfuse 3.*install/,
      ],
      [
        () => dafs('mount', '--daemon', url, `${root}/sub/inner`),
        1,
        /inner: cannot mount: it lies inside what the server exports/,
      ],
      [() => dafs('mount', `${url}/sub/inner`, root), 1, /it lies inside what the server exports/],
      [
        () => dafs('mount', url, `${path}/missing`),
        1,
        /missing: cannot mount: no such file or directory/,
      ],
      [
        () => dafs('run', `${url}/missing`, path, '--', 'true'),
        1,
        /missing: cannot mount: no such file or directory/,
      ],
      [
        () => dafs('mount', 'dafs://127.0.0.1:1', path),
        1,
        /:1\/?: cannot connect: Connection refused/,
      ],
      [() => dafs('mount', path, url), 2, /not a URL/],
      [() => dafs('mount', '-o', 'writeback', url, path), 2, /The options are allow_other, ro/],
      [() => dafs('run', url, path, 'true'), 2, /give a command after two dashes/],
    ];
    for (const [attempt, status, message] of cases) {
      const outcome = outcomeOf(await attempt());
      t.match(outcome, { status, stderr: message });
      t.match(outcome.stderr, /^dafs: .*\n$/);
    }
    t.notOk(isMounted(path));
  });

  await t.test(
    'a user whom the server does not trust can share a mount only as itself',
    async (t) => {
      const auth = {
        passwordFile: passwordFileOf(t, { alice: 'secret' }),
        users: { alice: { uid: 1500, gid: 1500 } },
      };
      const served = await startServer(t, { root: openDirectory(t, 0o777), auth });
      const [asAlice, env] = [served.url.replace('//', '//alice@'), { DAFS_PASSWORD: 'secret' }];
      await t.rejects(
        mount(t, asAlice, ['--allow-other'], { env }),
        /does not trust this user.*--as-me/,
      );
      const { path } = await mount(t, asAlice, ['-o', 'allow_other', '--as-me'], { env });
      await (
        await agent(t, path, { user: 1001 })
      )("save('a', b'')");
      t.equal(fs.statSync(`${served.root}/a`).uid, 1500);
    },
  );

  await t.test(
    'dafs run passes on the status, the streams and the working directory',
    async (t) => {
      const path = mountPoint(t);
      fs.writeFileSync(
        `${root}/tool`,
        '#!/bin/sh\ndd of=piped status=none; cat piped; echo "$LD_PRELOAD" >&2; exit 7\n',
        { mode: 0o755 },
      );
      const outcome = await shell(
        'cd "$2"; echo in | dafs run --stats "$1" . -- ./tool',
        url,
        path,
      );
      t.match(outcome, { status: 7, stdout: 'in\n' });
      const [preloaded, stats] = outcome.stderr.split('\n');
      t.equal(preloaded, LIBRARY);
      t.match(stats, /^dafs: [1-9]\d* reads of \d+ bytes and 1 writes of 3 bytes went straight/);
      t.match(await dafs('run', url, path, '--', 'no-such-program'), {
        status: 127,
        stderr: /command not found/,
      });
      t.match(await dafs('run', '--library'), { status: 0, stdout: `${LIBRARY}\n` });
      t.notOk(isMounted(path));
    },
  );

  await t.test(
    'dafs run passes on signals, and leaves nothing behind when it is killed',
    async (t) => {
      const path = mountPoint(t);
      const ending = async (program, signal) => {
        const { child, ended } = start(
          t,
          'run',
          url,
          path,
          '--',
          'sh',
          '-c',
          `cd "$0"; ${program}`,
          path,
        );
        await once(child.stdout, 'data');
        child.kill(signal);
        return ended;
      };
      const trapping =
        'trap "echo last >words; exit 9" TERM; echo ready; while sleep 0.05; do :; done';
      t.match(await ending(trapping, 'SIGTERM'), { status: 9 });
      t.equal(text('words'), 'last\n');
      t.match(await ending('echo ready; exec sleep 600', 'SIGUSR1'), { status: 138 });
      t.match(await ending('echo ready; exec sleep 600', 'SIGKILL'), { signal: 'SIGKILL' });
      t.notOk(isMounted(path));
    },
  );
});
