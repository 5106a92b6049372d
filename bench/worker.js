// A Node client that measures what its parent asks for. It lasts, as a service does, so that V8
// compiles it once.
//
//   fork('worker.js', ['shm' | 'tcp' | 'rdma', URL, FILE])
//   fork('worker.js', ['node:fs', DIRECTORY, FILE])
//   fork('worker.js', ['nginx', HTTP_URL, FILE])
import { open } from 'node:fs/promises';

import { connect } from 'dafs-native';

import { Blocks } from '../dist/cli/bench/blocks.js';
import { measure, medianFigures } from '../dist/cli/bench/meter.js';
import { measureWorkload, readOneAtATime } from '../dist/cli/bench/workloads.js';

/** @import { Figures } from '../dist/cli/bench/meter.js' */
/** @import { Timing, Workload } from '../dist/cli/bench/workloads.js' */
/** @typedef {Workload & Timing & { withTimer?: boolean }} Order */
/** @typedef {Figures & { optimisticReads?: number, timerMs?: number[] }} Result */
/** @typedef {(order: Order) => Promise<Result>} Measurer */

const [peer = '', target = '', name = ''] = process.argv.slice(2);

/** @returns {Promise<Measurer>} */
async function throughDafs() {
  const transport = /** @type {import('dafs-native').Transport} */ (peer);
  const client = await connect(target, { transport });
  const file = await client.open(name, 'r+');
  const subject = { client, file, blocks: new Blocks((await file.stat()).size) };
  return async (order) => {
    const before = client.stats().optimisticReads;
    const figures = medianFigures(await measureWorkload(subject, order, order));
    return { ...figures, optimisticReads: client.stats().optimisticReads - before };
  };
}

/** @returns {Promise<Measurer>} */
async function throughNodeFs() {
  const file = await open(`${target}/${name}`);
  const blocks = new Blocks((await file.stat()).size);
  return ({ blockBytes, inFlight, seconds, warmUpSeconds }) => {
    const buffers = Array.from({ length: inFlight }, () => Buffer.alloc(blockBytes));
    return measure(
      seconds,
      (meter) => Promise.all(buffers.map((each) => readOneAtATime(file, blocks, each, meter))),
      warmUpSeconds,
    );
  };
}

/**
 * Also runs a 1 ms timer, and tells how long it took each time.
 * @param {() => Promise<Result>} work
 * @returns {Promise<Result>}
 */
async function withTimer(work) {
  /** @type {number[]} */
  const timerMs = [];
  let setAt = performance.now();
  const timer = setTimeout(() => {
    timerMs.push(performance.now() - setAt);
    setAt = performance.now();
    timer.refresh();
  }, 1);
  const result = await work();
  clearTimeout(timer);
  return { ...result, timerMs };
}

const measurer = await (peer === 'nginx'
  ? (await import('./peers/http-client.js')).throughHttp(target, name)
  : peer === 'node:fs'
    ? throughNodeFs()
    : throughDafs());
process.on('message', async (/** @type {Order} */ order) => {
  process.send?.(await (order.withTimer ? withTimer(() => measurer(order)) : measurer(order)));
});
process.on('disconnect', () => process.exit());
process.send?.('ready');
