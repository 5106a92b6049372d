// One measurement of locking, appending or writing small files, in a process of its own. It works
// in a new directory NAME, checks what it has written, and prints one JSON line.
//
//   node changer.js shm|tcp|rdma URL NAME WORK DEPTH SECONDS [synced]
//   node changer.js node:fs|proper-lockfile DIRECTORY NAME WORK DEPTH SECONDS [synced]
import { deepStrictEqual, strictEqual } from 'node:assert';
import * as nodeFs from 'node:fs/promises';

import { connect } from 'dafs-native';
import lockfile from 'proper-lockfile';

import { measure } from '../dist/cli/bench/meter.js';

/**
 * @typedef {object} Work
 * @property {(worker: number) => Promise<unknown>} once
 * @property {(count: number) => Promise<void>} [check] Is told how often `once` has run.
 */

const RECORD = Buffer.alloc(128, 'r');
const SMALL_FILE = Buffer.alloc(4096, 'f');
const OVERWRITTEN_FILES = 64;
/** On two cores, V8 takes over a second to compile the lock path, and polling gives way to it. */
const LOCK_WARM_UP_SECONDS = 3;

const [peer = '', target = '', name = '', work = '', ...rest] = process.argv.slice(2);
const [depth = 0, seconds = 0] = rest.map(Number);
const flush = rest.includes('synced');

const isLocal = !target.startsWith('dafs:');
if (isLocal) process.chdir(target);
const transport = /** @type {import('dafs-native').Transport} */ (peer);
const client = isLocal ? undefined : await connect(target, { transport });
const fs = /** @type {typeof nodeFs} */ (client ?? nodeFs);

/** @returns {Promise<Work>} */
async function locking() {
  const path = `${name}/file`;
  await fs.writeFile(path, '');
  if (!client) return { once: async () => (await lockfile.lock(path))() };
  if (work === 'open+lock') {
    return {
      async once() {
        const file = await client.open(path, 'r+');
        await file.lock();
        await file.close();
      },
    };
  }
  const file = await client.open(path, 'r+');
  const persistent = work === 'persistent-lock';
  return { once: async () => (await file.lock({ persistent })).release() };
}

/** @returns {Promise<Work>} Each appender has the one log open for itself. */
async function appending() {
  const path = `${name}/log`;
  const files = await Promise.all(Array.from({ length: depth }, () => fs.open(path, 'a')));
  return {
    async once(worker) {
      await files[worker]?.write(RECORD);
      if (isLocal) await files[worker]?.datasync(); // ours is on the disk when it returns
    },
    async check(count) {
      strictEqual((await fs.stat(path)).size, count * RECORD.length);
      await Promise.all(files.map((file) => file.close()));
    },
  };
}

/** @returns {Promise<Work>} */
async function creating() {
  // Our server syncs a new name by itself.
  const directory = isLocal && flush ? await fs.open(name) : undefined;
  let next = 0;
  return {
    async once() {
      await fs.writeFile(`${name}/${next++}`, SMALL_FILE, { flush });
      await directory?.sync();
    },
    async check(count) {
      strictEqual((await fs.readdir(name)).length, count);
      deepStrictEqual(await fs.readFile(`${name}/${count - 1}`), SMALL_FILE);
      await directory?.close();
    },
  };
}

/** @returns {Promise<Work>} */
async function overwriting() {
  const paths = Array.from({ length: OVERWRITTEN_FILES }, (_, index) => `${name}/${index}`);
  await Promise.all(paths.map((path) => fs.writeFile(path, 'older', { flush: true })));
  const each = OVERWRITTEN_FILES / depth;
  const turns = new Array(depth).fill(0);
  return {
    once: (worker) =>
      fs.writeFile(`${name}/${worker * each + (turns[worker]++ % each)}`, SMALL_FILE, { flush }),
    check: async () => deepStrictEqual(await fs.readFile(`${name}/0`), SMALL_FILE),
  };
}

await fs.mkdir(name);
const prepare = { append: appending, create: creating, overwrite: overwriting }[work] ?? locking;
const { once, check } = await prepare();
let count = 0;
const figures = await measure(
  seconds,
  (meter) =>
    Promise.all(
      Array.from({ length: depth }, async (_, worker) => {
        while (meter.running) {
          const startedAt = meter.begin();
          await once(worker);
          meter.finish(startedAt);
          count++;
        }
      }),
    ),
  work === 'lock' ? LOCK_WARM_UP_SECONDS : undefined,
);
await check?.(count);
await client?.close();
console.log(JSON.stringify({ ...figures, count }));
