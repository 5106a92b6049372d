// A root server gives each caller what the kernel gives a real process of that user, on a twin
// directory. KERNEL_ROUNDS and KERNEL_SEED make a soak of it.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import fs from 'node:fs/promises';

import t from 'tap';

import { needsRoot } from '../support/environment.js';
import { plainEnvironment, seededBytes } from '../support/fixtures.js';
import { essence, PROGRAM, STEPS, take } from './kernel-steps.js';
import { AUDIT, sharedDirectory, STAFF, startSite, USERS } from './users.js';

const ROUNDS = Number(process.env.KERNEL_ROUNDS ?? 20);
const SEED = process.env.KERNEL_SEED ?? 1;
const STEPS_PER_ROUND = 60;

const CALLERS = ['alice', 'bob', 'carol'];
const UIDS = [0, ...CALLERS.map((name) => USERS[name].uid)];
const GIDS = [...UIDS, STAFF, STAFF, AUDIT];
const DIRECTORIES = ['d', 'e', 'd/s', 'e/empty'];
const FILES = ['d/f', 'd/g', 'e/f', 'd/s/f'];
const LINK = 'e/l';
const OTHERS = [LINK, LINK, 'd/n', 'e/n', 'd/s/n', 'd/s/../f', 'e/.'];
const PATHS = [...DIRECTORIES, ...FILES, ...FILES, ...OTHERS];
const DIRECTORY_MODES = [0o777, 0o1777, 0o2777, 0o3777, 0o2775, 0o770, 0o755, 0o733, 0o744, 0o711];
const FILE_MODES = [0o666, 0o644, 0o660, 0o602, 0o066, 0o444, 0o4777, 0o2777, 0o2766, 0o6775];

/** The memory store always protects hard links, and never files or links in sticky directories. */
const setting = (name) => readFileSync(`/proc/sys/fs/protected_${name}`, 'latin1').trim();
const UNLIKE = [
  ...(setting('hardlinks') === '0' ? ['link'] : []),
  ...(setting('symlinks') === '0' ? [] : ['symlink', 'readlink']),
];
const STICKY = setting('regular') === '0' ? 0 : 0o1000;
const NAMES = Object.keys(STEPS).filter((name) => !UNLIKE.includes(name));

function* stepsOf(round) {
  const dice = seededBytes(4096, `${SEED} ${round}`).values();
  const pick = (choices) => choices[dice.next().value % choices.length];
  const modeOf = (path) =>
    pick(DIRECTORIES.includes(path) ? DIRECTORY_MODES : FILE_MODES) & ~STICKY;
  for (const path of [...DIRECTORIES, ...FILES]) {
    yield { user: 'root', name: FILES.includes(path) ? 'writeFile' : 'mkdir', path };
    yield { user: 'root', name: 'chown', path, uid: pick(UIDS), gid: pick(GIDS) };
    yield { user: 'root', name: 'chmod', path, mode: modeOf(path) };
  }
  if (NAMES.includes('symlink')) yield { user: 'root', name: 'symlink', path: LINK };
  for (let count = 0; count < STEPS_PER_ROUND; count++) {
    const [user, name, path, other] = [CALLERS, NAMES, PATHS, PATHS].map(pick);
    const ids = { uid: pick([USERS[user].uid, ...UIDS]), gid: pick(GIDS) };
    yield { user, name, path, other, mode: modeOf(path), wanted: pick([0, 1, 2, 4, 6]), ...ids };
  }
}

async function treeOf(files, root, path = '.', tree = {}) {
  const stats = await files.lstat(`${root}/${path}`);
  tree[path] = essence(stats);
  for (const name of stats.isDirectory() ? await files.readdir(`${root}/${path}`) : [])
    await treeOf(files, root, `${path}/${name}`, tree);
  return tree;
}

/** A client needs no right to read a directory for that. */
async function opensDirectory(root, { name, path }) {
  if (name !== 'readFile' && name !== 'fchmod') return false;
  return (await fs.stat(`${root}/${path}`).catch(() => {}))?.isDirectory();
}

function startProcess(t, account) {
  const child = fork(PROGRAM, [JSON.stringify(account)], { env: plainEnvironment(), execArgv: [] });
  t.teardown(() => child.kill());
  return async (root, step) => {
    child.send({ root, step });
    return (await once(child, 'message'))[0];
  };
}

await t.test('callers fare as processes do', { skip: needsRoot() }, async (t) => {
  process.umask(0o002);
  const twin = sharedDirectory(t);
  const exports = { directory: sharedDirectory(t), memory: { memory: true } };
  const { join } = await startSite(t, { exports });
  const clients = { root: await join('root') };
  const processes = { root: (root, step) => take(fs, root, step) };
  for (const [index, name] of CALLERS.entries()) {
    clients[name] = await join(name, { transport: index === 0 ? 'tcp' : 'shm' });
    processes[name] = startProcess(t, USERS[name]);
  }

  const seen = new Set();
  /** Only the first of a round, since the trees may have parted then. */
  async function differenceIn(round) {
    const [reference, roots] = [`${twin}/${round}`, [`/directory/${round}`, `/memory/${round}`]];
    await fs.mkdir(reference);
    for (const root of roots) await clients.root.mkdir(root);
    for (const step of stepsOf(round)) {
      if (await opensDirectory(reference, step)) continue;
      const outcome = await processes[step.user](reference, step);
      const isTried = step.user !== 'root';
      if (isTried) seen.add(`${step.name} ${outcome.split(' ')[0]}`);
      const stateOf = async (files, root) =>
        isTried && outcome === 'ok ' ? treeOf(files, root) : {};
      const expected = { outcome, ...(await stateOf(fs, reference)) };
      for (const root of roots) {
        const outcome = await take(clients[step.user], root, step);
        const found = { outcome, ...(await stateOf(clients.root, root)) };
        const key = Object.keys({ ...expected, ...found }).find((at) => found[at] !== expected[at]);
        if (key)
          return `${root} ${JSON.stringify(step)}: ${key} is ${found[key]}, not ${expected[key]}`;
      }
    }
    return undefined;
  }

  const differences = [];
  for (let round = 0; round < ROUNDS; round++) differences.push(await differenceIn(round));
  t.strictSame(differences.filter(Boolean), []);
  const isRefused = (name) => seen.has(`${name} EACCES`) || seen.has(`${name} EPERM`);
  const oneSided = NAMES.filter((name) => !seen.has(`${name} ok`) || !isRefused(name));
  t.strictSame(oneSided, [], 'each step has been allowed, and refused');
});
