import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';

import t from 'tap';

import { needs, TRANSPORTS } from '../support/environment.js';
import { seededBytes, startClient, startServer } from '../support/fixtures.js';
import {
  dafs,
  failedWith,
  local,
  onTerminal,
  outcomeOf,
  QUIET,
  remote,
  shell,
  SIDES,
} from './setting.js';

const MIB = 2 ** 20;
const NOISE = seededBytes(9 * MIB + 17);
const ODD_NAME = Buffer.from('/tree/caf\xe9\n%41', 'latin1');

t.jobs = 2;

for (const [from, makeSource] of SIDES) {
  for (const [to, makeTarget] of SIDES) {
    t.test(`${from} to ${to}: -a keeps data, holes, links, names and attributes`, async (t) => {
      const files = { 'tree/big': NOISE, 'tree/empty': '', 'tree/closed/deep/small': 'small' };
      for (let index = 0; index < 20; index++)
        files[`tree/many/${index}`] = seededBytes(5000, index);
      const source = await makeSource(t, files);
      const target = await makeTarget(t);
      const sparse = fs.openSync(source.path('tree/sparse'), 'w');
      for (const position of [3 * MIB + 5, 20 * MIB])
        fs.writeSync(sparse, NOISE, 0, 5000, position);
      fs.ftruncateSync(sparse, 32 * MIB);
      fs.closeSync(sparse);
      fs.writeFileSync(Buffer.concat([Buffer.from(source.root), ODD_NAME]), 'odd');
      fs.symlinkSync('../nowhere', source.path('tree/link'));
      if (process.getuid() === 0) fs.chownSync(source.path('tree/big'), 1234, 5678);
      fs.chmodSync(source.path('tree/big'), 0o4751);
      fs.chmodSync(source.path('tree/closed'), 0o710);
      const times = {
        tree: '1000000000',
        'tree/big': '1700000000.123456',
        'tree/closed': '-86400',
        'tree/link': '5',
      };
      for (const [name, time] of Object.entries(times))
        execFileSync('touch', ['-hd', `@${time}`, source.path(name)]);

      t.same(outcomeOf(await dafs('cp', '-a', source.at('tree'), target.at(''))), QUIET);
      t.same(target.tree(), source.tree());
      t.same(
        [...Object.keys(files), 'tree/sparse'].filter(
          (name) => !target.read(name).equals(source.read(name)),
        ),
        [],
      );
      t.ok(target.stat('tree/sparse').blocks * 512 < MIB, 'the holes are holes');
      t.equal(fs.readFileSync(Buffer.concat([Buffer.from(target.root), ODD_NAME]), 'utf8'), 'odd');
      t.equal(fs.readlinkSync(target.path('tree/link')), '../nowhere');
      for (const name of Object.keys(times)) {
        const { mode, uid, gid, mtimeMs } = source.stat(name);
        t.has(target.stat(name), { mode, uid, gid, mtimeMs }, name);
      }
    });
  }
}

for (const [where, make] of SIDES) {
  t.test(
    `${where}: replaces a file and keeps its mode, unless -n; goes on after a failure`,
    async (t) => {
      const { at, path, text, stat, list } = await make(t, {
        a: 'a',
        b: 'b',
        c: 'c',
        'other/b': 'other',
        'to/a': 'older',
        real: 'real',
      });
      fs.chmodSync(path('to/a'), 0o640);
      fs.chmodSync(path('b'), 0o4777);
      fs.symlinkSync('../real', path('to/c'));
      const kept = await dafs('cp', '-nv', at('a'), at('b'), at('to'));
      t.has(kept, { ...QUIET, stdout: `${at('b')} -> ${at('to/b')}\n` });
      t.equal(text('to/a'), 'older');
      t.equal(stat('to/b').mode & 0o7777, 0o777 & ~process.umask());

      t.same(
        outcomeOf(await dafs('cp', ...['gone', 'other', 'a', 'b', 'other/b', 'c', 'to'].map(at))),
        failedWith(
          `${at('gone')}: no such file or directory`,
          `${at('other')}: is a directory; use -r`,
          `${at('other/b')}: would overwrite ${at('to/b')}, which another source has just become`,
        ),
      );
      t.same(['to/a', 'to/b', 'real'].map(text), ['a', 'b', 'c']);
      t.equal(stat('to/a').mode & 0o7777, 0o640);
      t.ok(stat('to/c').isSymbolicLink());
      t.same(list('to'), ['a', 'b', 'c']);
    },
  );
}

t.test('DIR/. merges, and writes through no link below the target', async (t) => {
  const source = await local(t, { a: 'new', 'sub/b': 'b', 'linked/c': 'c' });
  const target = await remote(t, { 'to/sub/kept': '', 'outside/a': 'outside' });
  fs.symlinkSync('../outside/a', target.path('to/a'));
  fs.symlinkSync('../outside', target.path('to/linked'));
  execFileSync('mkfifo', [source.path('pipe')]);
  t.same(
    outcomeOf(await dafs('cp', '-R', source.at('.'), target.at('to'))),
    failedWith(
      `${source.at('./pipe')}: cannot copy a fifo`,
      `${target.at('to/./linked')}: not a directory`,
    ),
  );
  t.same(['to/a', 'outside/a'].map(target.text), ['new', 'outside']);
  t.same([target.list('to/sub'), target.list('outside')], [['b', 'kept'], ['a']]);
});

t.test('-L follows links, and stops at a circle; -T names the target', async (t) => {
  const { at, path, stat, list } = await remote(t, { 'tree/file': 'data', 'copy/kept': '' });
  fs.symlinkSync('file', path('tree/link'));
  fs.symlinkSync('.', path('tree/circle'));
  t.same(
    outcomeOf(await dafs('cp', '-rLT', at('tree'), at('copy'))),
    failedWith(`${at('tree/circle')}: leads back to ${at('tree')}`),
  );
  t.same(list('copy'), ['file', 'kept', 'link']);
  t.ok(stat('copy/link').isFile());
});

t.test(
  'pipes and the files of /proc are read to their end, and a pipe is written into',
  async (t) => {
    const { at, path, text, read, stat } = await remote(t, { noise: NOISE });
    execFileSync('mkfifo', [path('pipe')]);
    const command =
      'cat "$2/noise" | dafs cp /dev/stdin /proc/version "$1"; cat "$2/pipe" >"$2/drained" & dafs cp "$1noise" "$2/pipe"; wait';
    t.same(outcomeOf(await shell(command, at(''), path())), QUIET);
    t.ok(read('stdin').equals(NOISE));
    t.equal(text('version'), fs.readFileSync('/proc/version', 'utf8'));
    t.ok(read('drained').equals(NOISE));
    t.ok(stat('pipe').isFIFO());
  },
);

for (const transport of TRANSPORTS) {
  t.test(`between two stores over ${transport}`, async (t) => {
    const source = await remote(t, { noise: NOISE });
    const { url } = await startServer(t, { memory: true });
    t.same(outcomeOf(await dafs('cp', '--transport', transport, source.at('noise'), url)), QUIET);
    t.ok((await (await startClient(t, url)).readFile('noise')).equals(NOISE));
  });
}

t.test('a target that cannot be one', async (t) => {
  const { at, list } = await local(t, { a: 'a', b: 'b' });
  t.same(
    outcomeOf(await dafs('cp', at('a'), at('a'), at('b'))),
    failedWith(`${at('b')}: not a directory`),
  );
  t.same(
    outcomeOf(await dafs('cp', at('a'), at('new/'))),
    failedWith(`${at('new/')}: not a directory`),
  );
  t.same(list(), ['a', 'b']);
});

t.test(
  'a terminal gets a progress bar that fits',
  { skip: needs({ bsdutils: 'script' }) },
  async (t) => {
    const name = `\x1b[2J${'long'.repeat(20)}`;
    const { at } = await remote(t, { [name]: NOISE });
    const { status, stdout } = await onTerminal('cp', at(name), at('copy'));
    t.equal(status, 0);
    t.match(stdout, /\[#*-+\] +\d+% of 9\.1M .*\/s \\x1b\[2Jlong/);
    t.match(stdout, '[####################] 100%');
    t.ok(stdout.endsWith('\r\x1b[K'), 'and it is cleared');
    t.same(
      stdout
        .replaceAll('\x1b[K', '')
        .split('\r')
        .filter((line) => line.length >= 60),
      [],
    );
    t.has(await onTerminal('cp', '-q', at(name), at('copy')), { status: 0, stdout: '' });
  },
);

t.test('a file that may not be written is replaced only with -f', async (t) => {
  const { at, path, text, stat } = await local(t, { a: 'a', b: 'b' });
  fs.chmodSync(path('b'), 0o444);
  // Root may write anything, unless it gives that up.
  const wrapper = process.getuid() === 0 ? 'setpriv --bounding-set=-dac_override' : '';
  const cp = (...args) =>
    shell(`export -f dafs; ${wrapper} bash -c 'dafs cp "$@"' bash "$@"`, ...args);
  t.same(outcomeOf(await cp(at('a'), at('b'))), failedWith(`${at('b')}: permission denied`));
  t.equal(text('b'), 'b');
  t.same(outcomeOf(await cp('-f', at('a'), at('b'))), QUIET);
  t.same([text('b'), stat('b').mode & 0o777], ['a', 0o444]);
});
