// cp and mv lose nothing, and leave nothing half written.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { open } from 'node:fs/promises';

import t from 'tap';

import { CLI, needsRoot } from '../support/environment.js';
import {
  run,
  seededBytes,
  spawnServer,
  startClient,
  startServer,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';
import { mountSlowDisk, needsSlowDisk } from '../support/slow-disk.js';
import {
  dafs,
  failedWith,
  local,
  outcomeOf,
  place,
  remote,
  shell,
  SIDES,
  start,
} from './setting.js';

const NOISE = seededBytes(3 * 2 ** 20);

t.jobs = 2;

/** Other ways to the directory that `served` exports. */
const WAYS = {
  'the same URL': (t, served) => served.prefix,
  'another name of the server': (t, served) => served.prefix.replace('127.0.0.1', 'localhost'),
  'another server': async (t, served) =>
    (await startServer(t, { root: served.root, stateDir: temporaryDirectory(t) })).url,
  'the local path': (t, served) => served.root,
};

for (const [way, reach] of Object.entries(WAYS)) {
  t.test(`onto or into itself, through ${way}`, async (t) => {
    const served = await remote(t, {
      'dir/file': 'file',
      'dir/sub/deep': 'deep',
      'links/keep': '',
    });
    fs.symlinkSync('../dir/file', served.path('links/file'));
    const other = place(served.root, await reach(t, served));
    const before = served.tree();
    for (const command of [['cp', '-r'], ['mv']]) {
      const sources = ['dir/file', 'links/file', 'dir/sub', 'dir'].map(other.at);
      t.same(
        outcomeOf(await dafs(...command, ...sources, served.at('dir'))),
        failedWith(
          `${sources[0]}: is the same file as ${served.at('dir/file')}`,
          `${sources[1]}: is the same file as ${served.at('dir/file')}`,
          `${sources[2]}: is the same file as ${served.at('dir/sub')}`,
          `${sources[3]}: cannot go into itself, at ${served.at('dir/dir')}`,
        ),
      );
    }
    t.same([served.tree(), served.text('dir/file')], [before, 'file']);
  });
}

t.test('into an export that lies below the source', async (t) => {
  const { at, path, tree, text } = await local(t, {
    'dir/file': 'file',
    'dir/export/kept': 'kept',
  });
  const { url } = await startServer(t, { root: path('dir/export') });
  const before = tree();
  t.match(await dafs('mv', at('dir'), url), {
    status: 1,
    stderr: /cannot go into itself.*\n.*not moved/,
  });
  t.same(tree(), before);
  t.match(await dafs('cp', '-r', at('dir'), url), { status: 1, stderr: /cannot go into itself/ });
  t.same(['dir/file', 'dir/export/dir/file', 'dir/export/dir/export/kept'].map(text), [
    'file',
    'file',
    'kept',
  ]);
});

/** Starts a copy from a pipe, and returns when most of `NOISE` has gone through it. */
async function startStuckCopy(t, ...args) {
  const pipe = (await local(t)).path('pipe');
  execFileSync('mkfifo', [pipe]);
  const started = start(t, 'cp', pipe, ...args);
  const writer = await open(pipe, 'w');
  t.teardown(() => writer.close());
  await writer.writeFile(NOISE);
  return { ...started, writer };
}

for (const [where, make] of SIDES) {
  for (const signal of ['SIGINT', 'SIGKILL']) {
    t.test(`${where}: ${signal} leaves the target as it was`, async (t) => {
      const { at, text, list } = await make(t, { file: 'older' });
      const { child, ended } = await startStuckCopy(t, at('file'));
      t.equal(text('file'), 'older');
      child.kill(signal);
      t.has(await ended, { signal, stderr: '' });
      t.equal(text('file'), 'older');
      const leavesDraft = make === local && signal === 'SIGKILL';
      t.match(list().join(' '), leavesDraft ? /^\.dafs-\w+\.part file$/ : /^file$/);
    });
  }

  t.test(`${where}: -n spares a file that appears meanwhile`, async (t) => {
    const { at, path, text, list } = await make(t);
    const { ended, writer } = await startStuckCopy(t, '-n', at('file'));
    fs.writeFileSync(path('file'), 'theirs');
    await writer.close();
    t.has(await ended, { status: 0, stderr: '' });
    t.same([list(), text('file')], [['file'], 'theirs']);
  });
}

t.test('a full store leaves both ends as they were', async (t) => {
  const source = await local(t, { file: NOISE, 'dir/file': NOISE, small: 'small' });
  const { url } = await startServer(t, { memory: { maxBytes: 2 ** 20 } });
  const client = await startClient(t, url);
  await client.writeFile('file', 'older');
  t.match(await dafs('mv', ...['file', 'dir', 'small'].map(source.at), url), {
    status: 1,
    stderr: /^dafs: dafs:.*\/file: no space.*\n.*no space.*\n.*dir: not moved.*\n$/,
  });
  t.same(await client.readdir('/'), ['file', 'small']);
  t.equal(await client.readFile('file', 'utf8'), 'older');
  t.same(source.tree(), ['dir', 'dir/file', 'file']);
});

t.test('a full local disk does too', { skip: needsRoot() }, async (t) => {
  const source = await remote(t, { file: NOISE });
  const { root } = await local(t);
  const inside =
    'mount -t tmpfs -o size=1m tmpfs "$2" && echo older >"$2/file" && ! dafs mv "$1" "$2" && ls -A "$2" && cat "$2/file"';
  t.has(
    await shell(
      `export -f dafs; unshare -m bash -c '${inside}' bash "$@"`,
      source.at('file'),
      root,
    ),
    {
      stdout: 'file\nolder\n',
      stderr: `dafs: ${root}/file: no space left on device\n`,
    },
  );
  t.ok(source.read('file').equals(NOISE));
});

t.test('a server that dies is one line', async (t) => {
  const { root, url, child: server } = await spawnServer(t);
  const { ended, writer } = await startStuckCopy(t, '--server-timeout', '3', `${url}/file`);
  server.kill('SIGKILL');
  await writer.close();
  t.match(await ended, { status: 1, stderr: /^dafs: dafs:.*\/file: .*\n$/ });
  t.same(fs.readdirSync(root), []);
});

t.test('a source that changes while it is moved is kept', { skip: needsSlowDisk() }, async (t) => {
  const disk = await mountSlowDisk(t);
  const target = await remote(t);
  fs.writeFileSync(`${disk.backing}/slow`, 'first');
  disk.setStalling(true);
  const { ended } = start(t, 'mv', `${disk.root}/slow`, target.at(''));
  await until(() => disk.stalled.length > 0);
  fs.appendFileSync(`${disk.backing}/slow`, ' and more');
  disk.setStalling(false);
  t.same(
    outcomeOf(await ended),
    failedWith(`${disk.root}/slow: changed while it was copied, and is kept`),
  );
  t.equal(fs.readFileSync(`${disk.backing}/slow`, 'utf8'), 'first and more');
});

t.test('a source stays if its copy cannot be synced', { skip: needsSlowDisk() }, async (t) => {
  const disk = await mountSlowDisk(t);
  const source = await remote(t, { file: 'data' });
  disk.setSyncsFailing(true);
  t.same(
    outcomeOf(await dafs('mv', source.at('file'), disk.root)),
    failedWith(
      `${disk.root}/file: cannot set its times: function not implemented`,
      `${disk.root}/file: cannot set its mode: function not implemented`,
      `${disk.root}/file: i/o error`,
    ),
  );
  t.equal(source.text('file'), 'data');
  t.notOk(fs.existsSync(`${disk.backing}/file`));
});

await t.test('rm and mv leave the root of an export alone', async (t) => {
  const { url } = await startServer(t, { exports: { a: { memory: true }, b: { memory: true } } });
  const client = await startClient(t, url);
  await client.writeFile('/a/file', 'kept');
  for (const args of [
    ['rm', '-rf', `${url}/a/`],
    ['mv', `${url}/a`, `${url}/b/moved`],
  ]) {
    t.match(await run(process.execPath, [CLI, ...args]), {
      status: 1,
      stderr: /the root of an export/,
    });
  }
  t.strictSame(await client.readdir('/', { recursive: true }), ['a', 'b', 'a/file']);
});
