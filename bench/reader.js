// One measurement of random cached reads from Node, in a process of its own. Prints one JSON line.
//
//   node reader.js shm|tcp|rdma URL BLOCK DEPTH SECONDS [--timer]
//   node reader.js node:fs FILE BLOCK DEPTH SECONDS
//
// With --timer, a 1 ms timer runs beside the reads, and the longest it took is reported too.
import { open } from 'node:fs/promises';

import { connect } from 'dafs-native';

import { measure, quantile } from './meter.js';
import { readOneAtATime, readThroughGroup } from './read-loops.js';

const [peer = '', target = '', ...numbers] = process.argv.slice(2);
const [blockBytes = 0, depth = 0, seconds = 0] = numbers.map(Number);

/** @returns {Promise<(meter: import('./meter.js').Meter) => Promise<unknown>>} */
async function prepare() {
  if (peer === 'node:fs') {
    const file = await open(target);
    const buffers = Array.from({ length: depth }, () => Buffer.alloc(blockBytes));
    process.once('beforeExit', () => void file.close());
    return (meter) => Promise.all(buffers.map((buffer) => readOneAtATime(file, buffer, meter)));
  }
  const transport = /** @type {import('dafs-native').Transport} */ (peer);
  const client = await connect(target, { transport });
  const file = await client.open('data');
  const buffers = Array.from({ length: depth }, () => client.allocate(blockBytes));
  const [only] = buffers;
  if (only && depth === 1) return (meter) => readOneAtATime(file, only, meter);
  return (meter) => readThroughGroup(client, file, buffers, meter);
}

const work = await prepare();
/** @type {number[][]} Of the warm-up, and of the measurement. */
const timersMs = [];
const figures = await measure(seconds, (meter) => {
  /** @type {number[]} */
  const timerMs = [];
  timersMs.push(timerMs);
  /** @returns {void} */
  const setTimer = () => {
    const setAt = performance.now();
    setTimeout(() => {
      timerMs.push(performance.now() - setAt);
      if (meter.running) setTimer();
    }, 1);
  };
  if (process.argv.includes('--timer')) setTimer();
  return work(meter);
});
const [warmUp = [], measured = []] = timersMs;
const timer = [quantile(measured, 0.99), Math.max(...measured), Math.max(...warmUp)];
console.log(JSON.stringify({ ...figures, ...(measured.length > 0 && { timer }) }));
