// A call by path that races with a change of that path gives the result from before or after.
// RACE_ROUNDS makes a soak of it.
import { readdirSync, readFileSync } from 'node:fs';

import t from 'tap';

import { connect } from 'dafs-native';

import { provide, startCell } from '../federation/cells.js';
import { needs } from '../support/environment.js';
import { spawnServer, startClient, startPair } from '../support/fixtures.js';
import { PYTHON, startRival } from './rival.js';

const ROUNDS = Number(process.env.RACE_ROUNDS ?? 6);
const FILES = ['link/f', 'file', 'either', 'directory/f'];
const DIRECTORIES = ['link', 'directory'];
const skip = needs({ python3: PYTHON });

const oneOrTwo = (text) => {
  if (!/(one|two)$/.test(text)) throw new Error(`found '${text}'`);
};
const unlessAbsent = (error) => {
  if (error.code !== 'ENODATA') throw error;
};

const ON_FILES = {
  readFile: async (client, path) => oneOrTwo(await client.readFile(path, 'utf8')),
  open: async (client, path) => (await client.open(path, 'r+')).close(),
  stat: (client, path) => client.stat(path),
  bigStat: (client, path) => client.stat(path, { bigint: true }),
  statfs: (client, path) => client.statfs(path),
  access: (client, path) => client.access(path, 6),
  realpath: (client, path) => client.realpath(path),
  chmod: (client, path) => client.chmod(path, 0o644),
  utimes: (client, path) => client.utimes(path, 1, 2),
  truncate: (client, path) => client.truncate(path, 3),
  getXattr: (client, path) => client.getXattr(path, 'user.a').catch(unlessAbsent),
  setXattr: (client, path) => client.setXattr(path, 'user.a', 'b'),
  listXattr: (client, path) => client.listXattr(path),
  listLocks: (client, path) => client.listLocks(path),
  getFence: (client, path) => client.getFence(path),
  copyFile: (client, path) => client.copyFile(path, 'copy'),
};
/** Each makes the entry `name`. Made twice, it would be in both directories, or fail with EEXIST. */
const CREATIONS = {
  mkdir: (client, name) => client.mkdir(name),
  mkdirAll: (client, name) => client.mkdir(name, { recursive: true }),
  symlink: (client, name) => client.symlink('f', name),
  link: (client, name) => client.link('one/f', name),
  writeFile: (client, name) => client.writeFile(name, 'x', { flag: 'wx' }),
  appendFile: (client, name) => client.appendFile(name, 'x'),
  rename: (client, name) => client.mkdir('moving').then(() => client.rename('moving', name)),
};

async function race(t, url, root) {
  const client = await startClient(t, url);
  const stop = await startRival(t, root);
  const failures = {};
  const made = [];
  const attempt = (name, promise) =>
    promise.catch((error) => {
      const key = `${name}: ${error.code ?? error.message}`;
      failures[key] = (failures[key] ?? 0) + 1;
    });
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, call] of Object.entries(ON_FILES))
      for (const path of FILES) await attempt(`${name} ${path}`, call(client, path));
    await attempt('readlink', client.readlink('link').then(oneOrTwo));
    await attempt('lutimes', client.lutimes('link', 1, 2));
    await attempt(
      'connect',
      connect(`${url}/link`).then((other) => other.close()),
    );
    for (const path of DIRECTORIES) {
      await attempt(`readdir ${path}`, client.readdir(path));
      await attempt(`mkdir ${path}`, client.mkdir(path, { recursive: true }));
      for (const [kind, make] of Object.entries(CREATIONS)) {
        made.push(`${kind}-${path}-${round}`);
        await attempt(`${kind} in ${path}`, make(client, `${path}/${made.at(-1)}`));
      }
    }
  }
  t.ok((await stop()) > ROUNDS, 'the names have changed meanwhile');
  t.strictSame(failures, {});
  const entries = ['one', 'two', 'directory', 'spare'].flatMap((directory) =>
    readdirSync(`${root}/${directory}`).map((name) => ({ directory, name })),
  );
  const names = entries.map(({ name }) => name).filter((name) => name !== 'f');
  t.strictSame(names.sort(), made.sort(), 'each entry was made once');
  const appended = entries
    .filter(({ name }) => name.startsWith('appendFile'))
    .map(({ directory, name }) => readFileSync(`${root}/${directory}/${name}`, 'utf8'));
  t.strictSame(new Set(appended), new Set(['x']));
}

await t.test("against a program on the server's disk", { skip }, async (t) => {
  const { url, root } = await spawnServer(t);
  await race(t, url, root);
});

await t.test('in a cell', { skip }, async (t) => {
  const { cell, servers } = await startCell(t, 2);
  await provide(cell, servers[0], 'data');
  await race(t, `${servers[1].url}/acme/data`, servers[0].path('data'));
});

await t.test('against a client that replaces a link between any two requests', async (t) => {
  const { client, url } = await startPair(t, {}, { memory: true });
  const rival = await startClient(t, url);
  for (const name of ['one', 'two']) {
    await client.mkdir(name);
    await client.writeFile(`${name}/f`, name);
  }
  await client.symlink('one', 'link');
  let isDone = false;
  const replace = async (name) => {
    while (!isDone) {
      await rival.symlink(name, `to-${name}`);
      await rival.rename(`to-${name}`, 'link');
    }
  };
  const replacing = Promise.all([replace('one'), replace('two')]);
  const seen = new Set();
  try {
    for (let round = 0; round < 20 * ROUNDS; round++) {
      seen.add(await client.readFile('link/f', 'utf8'));
      seen.add((await client.realpath('link')).slice(1));
    }
  } finally {
    isDone = true;
    await replacing;
  }
  t.strictSame([...seen].sort(), ['one', 'two']);
});
