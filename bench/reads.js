// The paper's benchmark: random reads of a cached file, through us and through each peer. And the
// same for unstable writes.
import { rmSync } from 'node:fs';

import { figure, sizeName } from '../dist/cli/bench/meter.js';
import { compareAll } from './contestants.js';
import { writeDataFile } from './data-file.js';
import { drawLines } from './plots.js';
import { printTable } from './report.js';

/** @import { Target } from './report.js' */
/** @import { Setting } from './main.js' */
/** @typedef {Awaited<ReturnType<typeof compareAll>>[number]} Row */
/** @typedef {[peer: string, blockBytes: number, inFlight: number, bound: number, rival?: string]} Goal */

const KIB = 1024;
const MIB = 1024 * KIB;
const READ_PEERS = ['shm', 'tcp', 'nfs', 'nginx', 'node:fs', 'pread', 'memcpy'];
const PLOTTED = { shm: 'DAFS, shm', tcp: 'DAFS, tcp', nfs: 'NFS', nginx: 'nginx and undici' };

/** @type {Goal[]} */
const READ_GOALS = [
  ['shm', 4 * KIB, 1, 8],
  ['shm', 4 * KIB, 32, 25],
  ['shm', 4 * KIB, 32, 1, 'pread'],
  ['shm', MIB, 32, 0.6, 'memcpy'],
  ['tcp', 4 * KIB, 1, 1.5],
  ['tcp', 4 * KIB, 32, 5],
  ['tcp', MIB, 1, 1.5],
];
/** @type {Goal[]} */
const CPU_GOALS = [
  ['shm', 16 * KIB, 32, 1 / 5],
  ['shm', MIB, 32, 1 / 10],
];
/** @type {Goal[]} */
const WRITE_GOALS = [1, 32].flatMap((inFlight) => [
  ['shm', 4 * KIB, inFlight, 5],
  ['shm', MIB, inFlight, 2],
  ['tcp', 4 * KIB, inFlight, 1],
  ['tcp', MIB, inFlight, 1],
]);

/**
 * The row of the same work, or for a local loop of the same block size.
 * @param {Row[]} rows
 * @param {string} peer
 * @param {Pick<Row, 'blockBytes' | 'inFlight'>} work
 * @returns {Row | undefined}
 */
function rowOf(rows, peer, { blockBytes, inFlight }) {
  const own = rows.filter((row) => row.peer === peer && row.blockBytes === blockBytes);
  return own.find((row) => row.inFlight === inFlight) ?? own[0];
}

/**
 * @param {Row[]} rows
 * @param {Goal[]} goals
 * @param {'perSecond' | 'cpuUs'} quantity
 * @returns {Target[]}
 */
function targetsOf(rows, goals, quantity) {
  return goals.flatMap(([peer, blockBytes, inFlight, bound, rival = 'nfs']) => {
    const [ours, theirs] = [peer, rival].map((each) => rowOf(rows, each, { blockBytes, inFlight }));
    if (!ours || !theirs) return [];
    const work = `${peer}, ${sizeName(blockBytes)} ${ours.op}s, ${inFlight} in flight`;
    return {
      what: quantity === 'cpuUs' ? `client CPU, ${work}` : work,
      measured: ours[quantity] / theirs[quantity],
      must: quantity === 'cpuUs' ? 'at most' : 'at least',
      bound,
      unit: `x ${rival === 'nfs' ? 'NFS' : rival}`,
    };
  });
}

/**
 * @param {string} title
 * @param {Row[]} rows
 * @returns {void}
 */
function printRows(title, rows) {
  const heading = ['Block, peer', 'Calls/s', 'MB/s', 'x NFS', 'Median µs', 'p99 µs', 'CPU µs'];
  for (const inFlight of [1, 32]) {
    const body = rows
      .filter((row) => row.inFlight === inFlight)
      .map((row) => {
        const { peer, blockBytes, perSecond, medianUs, p99Us, cpuUs } = row;
        const ratio = perSecond / (rowOf(rows, 'nfs', row)?.perSecond ?? NaN);
        const figures = [perSecond, (perSecond * blockBytes) / 1e6, ratio, medianUs, p99Us, cpuUs];
        return [`${sizeName(blockBytes)}, ${peer}`, ...figures.map(figure)];
      });
    printTable(`${title}, ${inFlight} in flight`, [heading, ...body]);
  }
}

/**
 * The paper's figures 4 to 7.
 * @param {Setting} setting
 * @param {Row[]} rows
 * @returns {void}
 */
function drawReads({ plots, blocks }, rows) {
  if (plots === undefined) return;
  for (const inFlight of [1, 32]) {
    /** @param {(row: Row) => number} valueOf */
    const seriesOf = (valueOf) =>
      Object.entries(PLOTTED).map(([peer, name]) => ({
        name,
        values: rows.filter((row) => row.peer === peer && row.inFlight === inFlight).map(valueOf),
      }));
    const [kind, manner] = inFlight === 1 ? ['sync', 'one at a time'] : ['async', '32 in flight'];
    const labels = blocks.map(sizeName);
    drawLines(`${plots}/${kind}-cpu.svg`, {
      title: `Client CPU for each read, ${manner}`,
      unit: 'µs',
      labels,
      series: seriesOf(({ cpuUs }) => cpuUs),
    });
    drawLines(`${plots}/${kind}-throughput.svg`, {
      title: `Throughput of reads, ${manner}`,
      unit: 'MB/s',
      labels,
      series: seriesOf(({ perSecond, blockBytes }) => (perSecond * blockBytes) / 1e6),
    });
  }
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchReads(setting) {
  const { blocks } = setting;
  const rows = await compareAll(setting, { op: 'read', file: 'data', peers: READ_PEERS, blocks });
  printRows('Random cached reads', rows);
  drawReads(setting, rows);
  return [...targetsOf(rows, READ_GOALS, 'perSecond'), ...targetsOf(rows, CPU_GOALS, 'cpuUs')];
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchOverwrites(setting) {
  const file = 'overwritten';
  writeDataFile(`${setting.directory}/${file}`);
  const rows = await compareAll(setting, {
    op: 'write',
    file,
    peers: ['shm', 'tcp', 'nfs', 'pwrite'],
    blocks: [4 * KIB, MIB].filter((bytes) => setting.blocks.includes(bytes)),
  });
  rmSync(`${setting.directory}/${file}`);
  printRows('Random unstable writes', rows);
  return targetsOf(rows, WRITE_GOALS, 'perSecond');
}
