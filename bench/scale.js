// What becomes of the rate with many clients, a large file, many idle sessions, and references.
import { rmSync } from 'node:fs';

import { USUAL_FILE_BYTES } from '../dist/cli/bench/blocks.js';
import { figure, quantile } from '../dist/cli/bench/meter.js';
import { compare, startContestant, startWorker } from './contestants.js';
import { writeDataFile } from './data-file.js';
import { startScript, startServer } from './processes.js';
import { printTable } from './report.js';

/** @import { Contestant } from './contestants.js' */
/** @import { Setting } from './main.js' */
/** @import { Target } from './report.js' */

const CLIENTS = 8;
const IDLE_SESSIONS = 1000;

/**
 * Compares 4 KiB reads with the usual ones on shm, and ends `other`.
 * @param {Setting} setting
 * @param {string} what
 * @param {Contestant} other
 * @param {(inFlight: number) => number | undefined} boundAt
 * @returns {Promise<Target[]>}
 */
async function besideTheUsual(setting, what, other, boundAt) {
  const usual = await startContestant(setting, 'shm');
  const table = [['In flight', 'Reads/s', 'Usual reads/s', 'Ratio', 'Median µs']];
  /** @type {Target[]} */
  const targets = [];
  for (const inFlight of [1, 32]) {
    const work = { blockBytes: 4096, inFlight };
    const results = await compare(setting, { usual, other }, { op: 'read', ...work });
    const [before = NaN, now = NaN] = [results.usual?.perSecond, results.other?.perSecond];
    const figures = [inFlight, now, before, now / before, results.other?.medianUs ?? NaN];
    table.push(figures.map(figure));
    const bound = boundAt(inFlight);
    if (bound === undefined) continue;
    const measured = now / before;
    const name = `${what}, ${inFlight} in flight`;
    targets.push({ what: name, measured, must: 'at least', bound, unit: 'x usual' });
  }
  await Promise.all([usual.end(), other.end()]);
  printTable(`4 KiB reads on shm: ${what}`, table);
  return targets;
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
async function manyClients(setting) {
  /** @type {Contestant[]} */
  const clients = [];
  for (let count = 0; count < CLIENTS; count++) {
    const client = await startContestant(setting, 'shm');
    // One at a time, or eight compilers would still be at work in the measurement.
    for (const inFlight of [1, 32])
      await client.measure({
        op: 'read',
        blockBytes: 4096,
        inFlight,
        seconds: 0.1,
        warmUpSeconds: 0,
      });
    clients.push(client);
  }
  let leastShare = 1;
  /** @type {Contestant} */
  const together = {
    async measure(order) {
      const results = await Promise.all(clients.map(({ measure }) => measure(order)));
      const rates = results.map(({ perSecond }) => perSecond);
      const perSecond = rates.reduce((sum, rate) => sum + rate);
      leastShare = Math.min(leastShare, (Math.min(...rates) * CLIENTS) / perSecond);
      const latencies = results.map(({ medianUs }) => medianUs);
      return { perSecond, medianUs: quantile(latencies, 0.5), p99Us: NaN, cpuUs: NaN };
    },
    end: () => Promise.all(clients.map(({ end }) => end())),
  };
  const targets = await besideTheUsual(setting, `${CLIENTS} clients together`, together, () => 0.5);
  const what = `the slowest of ${CLIENTS} clients in any round`;
  return [
    ...targets,
    { what, measured: leastShare, must: 'at least', bound: 0.5, unit: 'x an equal share' },
  ];
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
async function largeFile(setting) {
  writeDataFile(`${setting.directory}/large`, 10 * USUAL_FILE_BYTES);
  const client = await startContestant(setting, 'shm', 'large');
  const targets = await besideTheUsual(setting, 'a file of ten times the size', client, () => 0.7);
  rmSync(`${setting.directory}/large`);
  return targets;
}

/**
 * A second server on the same files, so that the two can take turns.
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
async function idleSessions(setting) {
  const server = await startServer(setting.directory, `${setting.work}/crowded`);
  const crowd = await startScript('crowd.js', server.line, String(IDLE_SESSIONS));
  const client = await startWorker('shm', server.line, 'data');
  const what = `${figure(IDLE_SESSIONS)} idle sessions`;
  const targets = await besideTheUsual(setting, what, client, () => 0.9);
  await crowd.end();
  await server.end();
  return targets;
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchScale(setting) {
  const targets = [];
  for (const part of [manyClients, largeFile, idleSessions]) targets.push(...(await part(setting)));
  return targets;
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchOptimistic(setting) {
  const server = await startServer(setting.directory, `${setting.work}/optimistic`, '--optimistic');
  const client = await startWorker('shm', server.line, 'data');
  /** @type {Contestant['measure']} */
  const measure = async (order) => {
    const result = await client.measure(order);
    if ((result.optimisticReads ?? 0) < 0.9 * result.perSecond * order.seconds)
      throw new Error('the reads of the optimistic export have sent requests');
    return result;
  };
  const targets = await besideTheUsual(
    setting,
    'optimistic reads',
    { ...client, measure },
    (inFlight) => (inFlight === 1 ? 1.5 : undefined),
  );
  await server.end();
  return targets;
}
