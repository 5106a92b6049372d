// The code blocks of the manual. JavaScript is type-checked, and each `dafs` command is parsed by the
// real parser. The README's first program, and the way from one server to three, are run.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, resolve } from 'node:path';

import t from 'tap';

import { programFor } from '../../dist/cli/program.js';
import { readConfigFile } from '../../dist/cli/serve/config-file.js';
import { parseServeOptions } from '../../dist/server/options.js';
import { CLI, PROJECT } from '../support/environment.js';
import { freePort, run, runModule, temporaryDirectory } from '../support/fixtures.js';

const PAGES = [
  'README.md',
  ...fs.readdirSync(`${PROJECT}docs`).map((name) => `docs/${name}`),
  ...fs.readdirSync(`${PROJECT}examples`).map((name) => `examples/${name}/README.md`),
].filter((page) => page.endsWith('.md') && fs.existsSync(PROJECT + page));

const textOf = (page) => fs.readFileSync(PROJECT + page, 'utf8');
const BLOCK = /^```(.*)\n([^]*?)^```$/gm;
const BLOCKS = PAGES.flatMap((page) =>
  [...textOf(page).matchAll(BLOCK)].map(([, language, code]) => ({ page, language, code })),
);
const blocksOf = (language, page) =>
  BLOCKS.filter((each) => each.language === language && (!page || each.page === page));

/** What a block may take from the text around it. */
const GIVEN = `import type * as dafs from 'dafs-native';
declare global {
  const connect: typeof dafs.connect, serve: typeof dafs.serve;
  const client: dafs.Client, file: dafs.DafsFile, group: dafs.CompletionGroup;
  const cert: string, key: string, ca: string, password: string, record: Buffer, positions: number[];
  function use(...values: unknown[]): void;
  function sign(challenge: Buffer): Buffer;
  function isSigned(challenge: Buffer, signature: Buffer): boolean;
}`;

t.jobs = 2;

t.test('every block is of a kind that is checked here, or is output', async (t) => {
  t.same([...new Set(BLOCKS.map(({ language }) => language))].sort(), [
    'js',
    'jsonc',
    'sh',
    'text',
    'ts',
  ]);
});

t.test('JavaScript and TypeScript', async (t) => {
  const work = temporaryDirectory(t);
  fs.mkdirSync(`${work}/node_modules`);
  fs.symlinkSync(PROJECT, `${work}/node_modules/dafs-native`);
  fs.writeFileSync(`${work}/given.d.mts`, GIVEN);
  const files = [...blocksOf('js'), ...blocksOf('ts')].map(({ page, code }, index) => {
    const name = `${page.replaceAll('/', '-')}-${index}.mts`;
    fs.writeFileSync(`${work}/${name}`, code);
    return name;
  });
  const types = [
    '--typeRoots',
    `${PROJECT}node_modules/@types`,
    '--types',
    'node',
    '--skipLibCheck',
  ];
  const flags = ['--noEmit', '--strict', '--module', 'nodenext', '--lib', 'es2023', ...types];
  const checked = await run(
    `${PROJECT}node_modules/.bin/tsc`,
    [...flags, 'given.d.mts', ...files],
    { cwd: work },
  );
  t.same([checked.status, checked.stdout], [0, '']);
});

t.test('shell commands', async (t) => {
  const cwd = temporaryDirectory(t);
  // The shell splits the words, and finds no program to run.
  const prelude = String.raw`PATH=/nowhere; command_not_found_handle() { :; }; kill() { :; }; wait() { :; }
    dafs() { printf -v words '%s\1' "$@"; printf '%s\0' "$words" >&3; }
    npx() { shift; dafs "$@"; }; node() { if [[ $1 == dist/cli/main.js ]]; then npx "$@"; fi; }
    exec 3>&1 >/dev/null 2>&1`;
  const stop = (command) =>
    command.commands.length > 0 ? command.commands.forEach(stop) : command.action(() => {});
  let count = 0;
  for (const { page, code } of blocksOf('sh')) {
    execFileSync('bash', ['-n', '-c', code]);
    for (const [path] of code.matchAll(/(?<=^| )(scripts|test|examples)\/[\w./-]+/gm))
      t.ok(fs.existsSync(PROJECT + path), `${page}: ${path}`);
    const { stdout } = await run('bash', ['-c', `${prelude}\n${code}`], { cwd });
    for (const words of stdout
      .split('\0')
      .slice(0, -1)
      .map((line) => line.split('\x01').slice(0, -1))) {
      const program = programFor(words);
      stop(program);
      const { exitCode = 0 } = await program
        .parseAsync(words, { from: 'user' })
        .catch((error) => ({ exitCode: error.exitCode ?? error }));
      t.equal(exitCode, 0, `${page}: ${words.join(' ')}`);
      count++;
    }
  }
  t.ok(count > 50, `${count} commands`);
});

t.test('configuration files', async (t) => {
  const path = `${temporaryDirectory(t)}/server.json`;
  for (const { code } of blocksOf('jsonc')) {
    fs.writeFileSync(path, code);
    t.doesNotThrow(() => parseServeOptions({ ...readConfigFile(path), tls: undefined }));
  }
});

t.test('links lead somewhere', async (t) => {
  const anchorsOf = (path) =>
    [
      ...fs
        .readFileSync(path, 'utf8')
        .replace(BLOCK, '')
        .matchAll(/^#+ (.*)/gm),
    ].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = PAGES.flatMap((page) =>
    [...textOf(page).matchAll(/\]\((?!https:)([^)#]*)#?([^)]*)\)/g)].flatMap(
      ([link, to, anchor]) => {
        const path = to ? resolve(dirname(PROJECT + page), to) : PROJECT + page;
        return fs.existsSync(path) && (!anchor || anchorsOf(path).includes(anchor))
          ? []
          : page + link;
      },
    ),
  );
  t.same(broken, []);
});

t.test("the README's first program", async (t) => {
  const root = temporaryDirectory(t);
  const { stdout, stderr } = await runModule(
    blocksOf('js', 'README.md')[0].code.replace('/srv/data', root),
  );
  t.same([stdout, stderr], ['shm hello\n', '']);
});

t.test('from one server to three', async (t) => {
  const ports = [await freePort(), await freePort(), await freePort()].sort();
  const withPorts = (text) => text.replace(/700([123])/g, (_, number) => ports[number - 1]);
  const [files, servers, filesets, copies] = blocksOf('sh', 'docs/federation.md').map(
    ({ code }) => code,
  );
  const cwd = temporaryDirectory(t);
  fs.symlinkSync(CLI, `${cwd}/dafs`);
  const script = `set -e; trap 'kill $(jobs -p); wait' EXIT
    ${files}{ ${servers}} >urls
    until (($(wc -l <urls) == 3)); do sleep 0.1; done
    ${filesets}${copies}`;
  const { status, stdout } = await run('bash', ['-c', withPorts(script)], {
    cwd,
    env: { PATH: `${cwd}:${process.env.PATH}` },
  });
  const plain = (text) => text.replace(/\d+ s$/gm, 'AGE').replace(/ +/g, ' ');
  t.equal(status, 0);
  t.match(stdout, /^plan\nmirror: 1 file.*\nprojects: 1 file.*\nplan\n/);
  t.equal(
    plain(stdout.slice(stdout.indexOf('cell acme'))),
    plain(withPorts(blocksOf('text', 'docs/federation.md')[0].code)),
  );
});
