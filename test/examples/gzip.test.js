import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';

import t from 'tap';

import { needs, PROJECT } from '../support/environment.js';
import {
  finished,
  plainEnvironment,
  run,
  seededBytes,
  spawnServer,
  startServer,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';

const GZIP = `${PROJECT}examples/gzip/gzip.js`;
const BUFFER_BYTES = 256 * 1024;
const TEXT = Buffer.from(Array.from({ length: 20_000 }, (_, index) => index ** 2).join(' '));
/** Goes round all the buffers more than once, compressed or not. */
const NOISE = seededBytes(10 * BUFFER_BYTES + 17);

const gzip = (args, options) => run(process.execPath, [GZIP, ...args], options);
const outcomeOf = ({ status, stderr }) => ({ status, stderr });
const QUIET = { status: 0, stderr: '' };

/** Runs a shell command in which `"$@"` is the example with these arguments. */
const shell = (command, ...args) =>
  run('sh', ['-c', command, 'sh', process.execPath, GZIP, ...args]);

function startGzip(t, args) {
  const child = spawn(process.execPath, [GZIP, ...args], { env: plainEnvironment() });
  t.teardown(() => child.kill('SIGKILL'));
  return { child, ended: finished(child) };
}

/** A directory with these files. `at(name)` is how gzip is told of one. */
function place(root, prefix, files) {
  const path = (name) => join(root, name);
  for (const [name, data] of Object.entries(files)) fs.writeFileSync(path(name), data);
  return {
    path,
    at: (name) => `${prefix}/${name}`,
    read: (name) => fs.readFileSync(path(name)),
    list: () => fs.readdirSync(root).sort(),
  };
}

async function local(t, files = {}) {
  const root = temporaryDirectory(t);
  return place(root, root, files);
}

async function remote(t, files = {}) {
  const { root, url } = await startServer(t);
  return place(root, url, files);
}

/** Starts on a sparse file that is too large ever to finish, and waits until there is output. */
async function startEndless(t, { path, at }, ...more) {
  fs.writeFileSync(path('big'), '');
  fs.truncateSync(path('big'), 2 ** 40);
  const started = startGzip(t, ['-1', at('big'), ...more]);
  await until(() => fs.statSync(path('big.gz'), { throwIfNoEntry: false })?.size > 0);
  return started;
}

function flip(data, position) {
  const copy = Buffer.from(data);
  copy[position] ^= 0xff;
  return copy;
}

for (const [where, make] of Object.entries({ local, remote })) {
  t.test(`${where}: every size comes back, with its mode`, async (t) => {
    const sizes = [0, 1, BUFFER_BYTES - 1, BUFFER_BYTES, 4 * BUFFER_BYTES, NOISE.length];
    const files = Object.fromEntries(sizes.map((size) => [size, NOISE.subarray(0, size)]));
    const names = Object.keys(files);
    const { at, path, read } = await make(t, files);
    const modeOf = (name) => [0o666, 0o400, 0o751][names.indexOf(name) % 3];
    for (const name of names) fs.chmodSync(path(name), modeOf(name));

    t.same(outcomeOf(await gzip(['-k', ...names.map(at)])), QUIET);
    for (const name of names) {
      t.ok(gunzipSync(read(`${name}.gz`)).equals(files[name]));
      fs.rmSync(path(name));
    }
    t.same(outcomeOf(await gzip(['-dk', ...names.map((name) => at(`${name}.gz`))])), QUIET);
    for (const name of names) {
      t.ok(read(name).equals(files[name]));
      t.equal(fs.statSync(path(name)).mode & 0o777, modeOf(name));
    }
  });

  t.test(
    `${where}: exchanges files with GNU gzip`,
    { skip: needs({ gzip: 'gzip' }) },
    async (t) => {
      const { at, path } = await make(t, { text: TEXT, noise: NOISE, empty: '' });
      const names = ['text', 'empty', 'noise'];
      const all = Buffer.concat([TEXT, NOISE]);
      const ours = await gzip(['-c', ...names.map(at)]);
      const unpacked = await run('gzip', ['-d'], { input: ours.bytes });
      t.same(outcomeOf(unpacked), QUIET);
      t.ok(unpacked.bytes.equals(all));
      fs.writeFileSync(path('all.gz'), (await run('gzip', ['-c', ...names.map(path)])).bytes);
      t.ok((await gzip(['-dc', at('all.gz')])).bytes.equals(all));
    },
  );

  t.test(`${where}: members and padding may end anywhere in a buffer`, async (t) => {
    const stored = (length) => gzipSync(NOISE.subarray(0, length), { level: 0 });
    let length = BUFFER_BYTES;
    while (stored(length).length > BUFFER_BYTES) length--;
    t.equal(stored(length).length, BUFFER_BYTES);
    const { at } = await make(t, {
      a: Buffer.concat([stored(length), gzipSync(TEXT), Buffer.alloc(3 * BUFFER_BYTES)]),
      b: Buffer.concat([stored(length - 1), gzipSync(TEXT)]),
      c: Buffer.concat([stored(length), Buffer.alloc(1)]),
    });
    const result = await gzip(['-dc', at('a'), at('b'), at('c')]);
    t.same(outcomeOf(result), QUIET);
    const first = NOISE.subarray(0, length);
    t.ok(result.bytes.equals(Buffer.concat([first, TEXT, first.subarray(0, -1), TEXT, first])));
  });

  t.test(`${where}: damaged input stays, and the next file is still treated`, async (t) => {
    const good = gzipSync(NOISE);
    const followedBy = (...parts) => Buffer.concat([good, ...parts]);
    const cases = {
      'empty.gz': [Buffer.alloc(0), 'unexpected end of file'],
      'cut.gz': [good.subarray(0, good.length >> 1), 'unexpected end of file'],
      'no-trailer.gz': [good.subarray(0, -1), 'unexpected end of file'],
      'cut-member.gz': [followedBy(good.subarray(0, 1)), 'unexpected end of file'],
      'plain.gz': [TEXT, 'not in gzip format'],
      'flipped.gz': [flip(good, 1000), 'invalid compressed data: incorrect data check'],
      'garbage.gz': [followedBy(TEXT), 'trailing garbage'],
      'near.gz': [followedBy(Buffer.alloc(1), good), 'trailing garbage'],
      'far.gz': [followedBy(Buffer.alloc(2 * BUFFER_BYTES), good), 'trailing garbage'],
    };
    const { at, path, read, list } = await make(t, { 'good.gz': good });
    const names = Object.keys(cases);
    for (const name of names) fs.writeFileSync(path(name), cases[name][0]);
    const { status, stderr } = await gzip(['-d', ...names.map(at), at('good.gz')]);
    t.equal(status, 1);
    for (const [name, [data, message]] of Object.entries(cases)) {
      t.match(stderr, `gzip: ${at(name)}: ${message}`);
      t.ok(read(name).equals(data));
    }
    t.match(stderr, /^(gzip: .*\n)+$/, 'no stack trace');
    t.ok(read('good').equals(NOISE));
    t.same(list(), [...names, 'good'].sort(), 'no incomplete output');
  });

  t.test(`${where}: overwrites only with -f, and never for a damaged archive`, async (t) => {
    const bad = gzipSync(TEXT).subarray(0, -4);
    const { at, read } = await make(t, { a: TEXT, 'a.gz': NOISE, b: TEXT, 'b.gz': bad });
    t.match(await gzip([at('a')]), { status: 2, stderr: /a\.gz already exists; not overwritten/ });
    t.ok(read('a.gz').equals(NOISE));
    t.same(outcomeOf(await gzip(['-fk', at('a')])), QUIET);
    t.ok(read('a.gz').length < TEXT.length && gunzipSync(read('a.gz')).equals(TEXT));
    t.match(await gzip(['-df', at('b.gz'), at('a.gz')]), {
      status: 1,
      stderr: /b\.gz: unexpected/,
    });
    t.ok(read('b').equals(TEXT) && read('a').equals(TEXT));
  });

  t.test(`${where}: -f destroys nothing through a link`, async (t) => {
    const { at, path, read } = await make(t, { a: TEXT, b: 'b', c: 'c', x: TEXT, y: TEXT });
    fs.symlinkSync('a', path('a.gz'));
    fs.symlinkSync('x', path('b.gz'));
    fs.linkSync(path('y'), path('c.gz'));
    t.match(await gzip(['-f', ...['a', 'b', 'c'].map(at)]), { status: 1, stderr: /the same file/ });
    for (const name of ['a', 'x', 'y']) t.ok(read(name).equals(TEXT), name);
    for (const name of ['b', 'c']) t.equal(String(gunzipSync(read(`${name}.gz`))), name);
  });

  t.test(`${where}: leaves alone what GNU gzip does`, async (t) => {
    const { at, path, list } = await make(t, { a: TEXT, 'b.gz': TEXT, linked: TEXT });
    fs.mkdirSync(path('directory'));
    fs.symlinkSync('a', path('symlink'));
    fs.linkSync(path('linked'), path('linked-too'));
    fs.writeFileSync(path('set-id'), TEXT, { mode: 0o4600 });
    const before = list();
    for (const [args, status, stderr] of [
      [[at('directory'), at('linked')], 2, /is a directory -- ignored\n.*has other links/],
      [[at('set-id')], 2, /has a set-ID or sticky bit -- ignored/],
      [[at('symlink')], 1, /is a symbolic link/],
      [[at('b.gz')], 0, /already has \.gz suffix -- unchanged/],
      [['-d', at('a')], 2, /unknown suffix -- ignored/],
      [[at('missing'), at('directory')], 1, /missing: no such file or directory\n/],
    ]) {
      t.match(await gzip(args), { status, stderr });
    }
    t.same(list(), before);
  });

  t.test(`${where}: -d supplies .gz, and makes .tar of .tgz`, async (t) => {
    const { at, list } = await make(t, { 'a.gz': gzipSync(TEXT), 'b.tgz': gzipSync(TEXT) });
    t.same(outcomeOf(await gzip(['--decompress', '--keep', at('a'), at('b.tgz')])), QUIET);
    t.same(list(), ['a', 'a.gz', 'b.tar', 'b.tgz']);
  });

  t.test(`${where}: control characters are escaped`, async (t) => {
    const { at } = await make(t, { ab: TEXT });
    const { status, stderr } = await gzip([at('\x1b[2J\x9b'), at('a\nb')]);
    t.equal(status, 1);
    t.match(stderr, /^gzip: .*\/\\x1b\[2J\\x9b: no such.*\ngzip: .*\/a\\x0ab: no such.*\n$/);
  });

  t.test(`${where}: ends quietly when its reader goes`, async (t) => {
    const { at } = await make(t, { a: NOISE });
    const { child, ended } = startGzip(t, ['-c', at('a')]);
    await once(child.stdout, 'data');
    child.stdout.destroy();
    t.same(outcomeOf(await ended), { status: 141, stderr: '' });
  });

  t.test(`${where}: a signal keeps the input`, async (t) => {
    const directory = await make(t);
    const { child, ended } = await startEndless(t, directory);
    child.kill('SIGINT');
    t.match(await ended, { signal: 'SIGINT', stderr: /^$/ });
    t.same(directory.list(), ['big']);
  });

  t.test(`${where}: the input is replaced, and its time and owner kept`, async (t) => {
    const { at, path, read, list } = await make(t, { a: TEXT });
    if (process.getuid() === 0) fs.chownSync(path('a'), 1234, 5678);
    fs.utimesSync(path('a'), 1e9, 1e9);
    const { uid, gid } = fs.statSync(path('a'));
    t.same(outcomeOf(await gzip([at('a')])), QUIET);
    t.same(list(), ['a.gz']);
    t.same(outcomeOf(await gzip(['-d', at('a.gz')])), QUIET);
    t.same(list(), ['a']);
    t.ok(read('a').equals(TEXT));
    t.has(fs.statSync(path('a')), { mtimeMs: 1e12, uid, gid });
  });
}

t.test('syncs before it removes', { skip: needs({ strace: 'strace' }) }, async (t) => {
  const { at } = await local(t, { a: TEXT });
  const { stderr } = await shell('strace -fy -e trace=fsync,unlink,unlinkat "$@"', at('a'));
  t.match(stderr, /fsync\(\d+<[^>]*\/a\.gz>.*fsync\(\d+<[^>]*\/dafs-test-\w+>.*unlink.*\/a"/s);
});

t.test('an input that changes meanwhile is kept', async (t) => {
  const directory = await local(t);
  const { ended } = await startEndless(t, directory);
  fs.truncateSync(directory.path('big'), 1);
  t.match(await ended, { status: 2, stderr: /changed while it was read -- kept/ });
  t.same(directory.list(), ['big', 'big.gz']);
});

t.test('an output that cannot be written is an error, and the input stays', async (t) => {
  const { at, list } = await local(t, { a: NOISE, small: NOISE.subarray(0, 5000) });
  t.match(await shell('ulimit -f 1; "$@"', at('a')), {
    status: 1,
    stderr: /a\.gz: file too large/,
  });
  t.same(list(), ['a', 'small']);
  t.match(await shell('"$@" >/dev/full', '-c', at('a')), { status: 1, stderr: /stdout: no space/ });
  const shortWrite = await shell(`ulimit -f 1; "$@" >'${at('out')}'`, '-c', at('small'));
  t.match(shortWrite, { status: 1, stderr: /stdout: file too large/ });
});

t.test('a read-only server is an error', async (t) => {
  const { root, url } = await startServer(t, { readOnly: true });
  const { at } = place(root, url, { a: TEXT });
  t.match(await gzip([at('a')]), { status: 1, stderr: /^gzip: .*a\.gz: .*read-only.*\n$/ });
});

t.test('goes on with another server after one dies', async (t) => {
  const { root, url, child: server } = await spawnServer(t);
  const other = await remote(t, { a: TEXT });
  const more = ['--timeout', '5', `${url}/next`, other.at('a')];
  const { ended } = await startEndless(t, place(root, url, {}), ...more);
  server.kill('SIGKILL');
  const { status, stderr } = await ended;
  t.equal(status, 1);
  t.match(stderr, /^(gzip: .*\n)+$/);
  t.match(stderr, `${url}/next: `);
  t.ok(fs.existsSync(join(root, 'big')));
  t.ok(gunzipSync(other.read('a.gz')).equals(TEXT));
});

t.test('a URL may escape any byte', async (t) => {
  const { at, list } = await remote(t, { 'é 100%': TEXT });
  t.same(outcomeOf(await gzip(['-k', at('é%20100%25')])), QUIET);
  t.same(list(), ['é 100%', 'é 100%.gz']);
});

t.test('filters standard input, at the last level given', async (t) => {
  for (const [args, level] of [
    [[], 6],
    [['-'], 6],
    [['-9c1'], 1],
    [['-3'], 3],
    [['--fast', '--best'], 9],
  ]) {
    const { bytes } = await gzip(args, { input: TEXT });
    t.equal(bytes[8], { 1: 4, 9: 2 }[level] ?? 0, 'the header tells of the fastest and the best');
    const distance = (other) => Math.abs(bytes.length - gzipSync(TEXT, { level: other }).length);
    t.ok(distance(level) < distance(level > 3 ? 1 : 9));
    t.ok(gunzipSync(bytes).equals(TEXT));
  }
  t.ok((await gzip(['-d'], { input: gzipSync(NOISE) })).bytes.equals(NOISE));
});

t.test('reports bad standard input without waiting for its end', async (t) => {
  const { child, ended } = startGzip(t, ['-d']);
  child.stdin.write(flip(gzipSync('a'), 2));
  t.match(await ended, { status: 1, stderr: /^gzip: stdin: invalid compressed data.*\n$/ });
});

t.test('spares a terminal', { skip: needs({ bsdutils: 'script' }) }, async (t) => {
  const onTerminal = (flags) =>
    run('script', ['-qec', `'${process.execPath}' '${GZIP}' ${flags}`, '/dev/null']);
  t.match(await onTerminal(''), { status: 1, stdout: /not written to a terminal/ });
  t.match(await onTerminal('-d'), { status: 1, stdout: /not read from a terminal/ });
});

t.test('explains its command line', async (t) => {
  t.match(await gzip(['--help']), { status: 0, stdout: /^Usage: .*--transport/s });
  for (const [args, message] of [
    [['-kx'], "unknown option '-x'"],
    [['--force=no'], "'--force' takes no value"],
    [['--transport', 'udp'], '--transport must be shm, tcp or rdma'],
    [['--timeout', 'soon'], '--timeout must be a positive number of seconds'],
    [['--transport'], '--transport must be shm, tcp or rdma'],
  ]) {
    t.same(outcomeOf(await gzip(args)), { status: 1, stderr: `gzip: ${message}; try --help\n` });
  }
});
