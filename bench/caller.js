// One measurement of a call on random small files, in a process of its own. Prints one JSON line.
//
//   node caller.js shm|tcp|rdma URL stat|readFile DEPTH SECONDS
//   node caller.js node:fs DIRECTORY stat|readFile DEPTH SECONDS
import * as nodeFs from 'node:fs/promises';

import { connect } from 'dafs-native';

import { measure } from '../dist/cli/bench/meter.js';
import { checkContents, checkStats, SMALL_FILES } from './small-file.js';

const [peer = '', target = '', call = '', ...numbers] = process.argv.slice(2);
const [depth = 0, seconds = 0] = numbers.map(Number);

// Both sides look up the same two names.
if (peer === 'node:fs') process.chdir(target);
const transport = /** @type {import('dafs-native').Transport} */ (peer);
/** @type {{ stat(path: string): Promise<import('node:fs').Stats>, readFile(path: string): Promise<Buffer> }} */
const fs = peer === 'node:fs' ? nodeFs : await connect(target, { transport });

/**
 * @param {import('../dist/cli/bench/meter.js').Meter} meter
 * @returns {Promise<void>}
 */
async function callOneAtATime(meter) {
  while (meter.running) {
    const index = Math.floor(Math.random() * SMALL_FILES.length);
    const path = SMALL_FILES[index] ?? '';
    const startedAt = meter.begin();
    if (call === 'stat') checkStats(await fs.stat(path), index);
    else checkContents(await fs.readFile(path), index);
    meter.finish(startedAt);
  }
}

const figures = await measure(seconds, (meter) =>
  Promise.all(Array.from({ length: depth }, () => callOneAtATime(meter))),
);
console.log(JSON.stringify(figures));
