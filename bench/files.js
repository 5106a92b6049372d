// stat and readFile of cached 4 KiB files, through us and through node:fs/promises.
import { figure, medianFigures } from '../dist/cli/bench/meter.js';
import { outputOf } from './processes.js';
import { printTable } from './report.js';
import { writeSmallFiles } from './small-file.js';

/** @import { Figures } from '../dist/cli/bench/meter.js' */
/** @import { Target } from './report.js' */
/** @import { Setting } from './main.js' */

const CALLER = `${import.meta.dirname}/caller.js`;
const PEERS = ['shm', 'tcp', 'node:fs'];

/**
 * The peers take turns within each round, so that noise falls on all of them alike.
 * @param {Setting} setting
 * @param {string} call
 * @param {number} depth
 * @returns {Promise<(Figures & { peer: string })[]>}
 */
async function compare({ url, directory, rounds, seconds }, call, depth) {
  const results = PEERS.map((peer) => ({ peer, measured: /** @type {Figures[]} */ ([]) }));
  for (let round = 0; round < rounds; round++) {
    for (const { peer, measured } of results) {
      const target = peer === 'node:fs' ? directory : url;
      const output = await outputOf(process.execPath, CALLER, peer, target, call, depth, seconds);
      measured.push(JSON.parse(output));
    }
  }
  return results.map(({ peer, measured }) => ({ peer, ...medianFigures(measured) }));
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchFiles(setting) {
  writeSmallFiles(setting.directory);
  /** @type {Target[]} */
  const targets = [];
  const table = [['Call, peer', 'Calls/s', 'x node:fs', 'Median µs', 'p99 µs', 'Client CPU µs']];
  for (const call of ['stat', 'readFile']) {
    for (const depth of [1, 32]) {
      const rows = await compare(setting, call, depth);
      const local = rows.find(({ peer }) => peer === 'node:fs')?.perSecond ?? NaN;
      for (const { peer, perSecond, medianUs, p99Us, cpuUs } of rows) {
        const what = `${call}, ${depth} at a time, ${peer}`;
        const measured = perSecond / local;
        table.push([what, ...[perSecond, measured, medianUs, p99Us, cpuUs].map(figure)]);
        if (peer === 'shm') {
          targets.push({ what, measured, must: 'at least', bound: 1, unit: 'x node:fs' });
        }
      }
    }
  }
  printTable('Cached files of 4 KiB', table);
  return targets;
}
