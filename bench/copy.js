// `dafs cp` of one large file without holes: how much memory it takes, and how long.
import { execFileSync } from 'node:child_process';
import { closeSync, fsyncSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';

import { figure, sizeName } from '../dist/cli/bench/meter.js';
import { outputOf } from './processes.js';
import { printTable } from './report.js';

/** @import { Target } from './report.js' */
/** @import { Setting } from './main.js' */

const CLI = `${import.meta.dirname}/../dist/cli/main.js`;
const PEAK_MEMORY = `${import.meta.dirname}/peak-memory.js`;
const LARGE_BYTES = 4 * 2 ** 30;

/**
 * Repeats the data file, with a different start each time.
 * @param {string} path
 * @param {string} dataFile
 * @returns {void}
 */
function writeLargeFile(path, dataFile) {
  const data = readFileSync(dataFile);
  const file = openSync(path, 'w');
  for (let position = 0; position < LARGE_BYTES; position += data.length) {
    data.writeDoubleLE(position);
    writeFileSync(file, data);
  }
  fsyncSync(file);
  closeSync(file);
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchCopy({ directory, url }) {
  const [original, copy] = [`${directory}/large`, `${directory}/copy`];
  writeLargeFile(original, `${directory}/data`);
  /** @type {Target[]} */
  const targets = [];
  const table = [['Direction', 'MB/s, with sync', 'Peak memory, MB']];
  for (const { direction, from, to } of [
    { direction: 'to a server', from: directory, to: url },
    { direction: 'from a server', from: url, to: directory },
    { direction: 'within a server', from: url, to: url },
  ]) {
    const command = ['--import', PEAK_MEMORY, CLI, 'cp', `${from}/large`, `${to}/copy`];
    const start = performance.now();
    const measured = Number(await outputOf(process.execPath, ...command)) / 1e6;
    const seconds = (performance.now() - start) / 1000;
    execFileSync('cmp', [original, copy], { stdio: 'inherit' });
    rmSync(copy);
    table.push([direction, ...[LARGE_BYTES / 1e6 / seconds, measured].map(figure)]);
    const what = `memory of dafs cp, ${sizeName(LARGE_BYTES)} ${direction}`;
    targets.push({ what, measured, must: 'under', bound: 150, unit: ' MB' });
  }
  rmSync(original);
  printTable(`dafs cp of ${sizeName(LARGE_BYTES)}`, table);
  return targets;
}
