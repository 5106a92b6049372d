// fio on the mount and the library, beside bindfs and the local file. No FUSE file is cached.
import { copyFileSync, rmSync } from 'node:fs';

import { figure, quantile } from '../../dist/cli/bench/meter.js';
import { outputOf } from '../processes.js';
import { printTable } from '../report.js';
import { withMounts } from './mounts.js';

/** @import { Setting } from '../main.js' */
/** @import { Target } from '../report.js' */
/** @import { Way } from './mounts.js' */

const JOBS = {
  'random reads, 4 KiB': { rw: 'randread', bs: '4k', file: 'data' },
  'sequential reads, 1 MiB': { rw: 'read', bs: '1m', file: 'data' },
  'random writes, 4 KiB': { rw: 'randwrite', bs: '4k', file: 'written' },
  'sequential writes, 1 MiB': { rw: 'write', bs: '1m', file: 'written' },
};
// The server's cache stays, as does that of the directory beneath bindfs.
const COMMON = [
  '--name=job',
  '--ioengine=psync',
  '--invalidate=0',
  '--fadvise_hint=0',
  '--norandommap',
  '--time_based',
  '--output-format=json',
];

/**
 * @param {Way} way
 * @param {{ rw: string, bs: string, file: string }} job
 * @param {number} seconds
 * @returns {Promise<number>} Calls a second.
 */
async function runFio({ directory, wrapper: [command = '', ...words] }, { rw, bs, file }, seconds) {
  const own = [`--filename=${directory}/${file}`, `--rw=${rw}`, `--bs=${bs}`];
  const times = ['--ramp_time=500ms', `--runtime=${Math.round(seconds * 1000)}ms`];
  const [{ read, write }] = JSON.parse(
    await outputOf(command, ...words, 'fio', ...COMMON, ...own, ...times),
  ).jobs;
  return read.iops + write.iops;
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export function benchMount(setting) {
  const { directory, rounds, seconds } = setting;
  return withMounts(setting, false, async (ways) => {
    /** @type {Map<string, Map<string, number>>} */
    const rates = new Map();
    for (const [title, job] of Object.entries(JOBS)) {
      if (job.file === 'written') copyFileSync(`${directory}/data`, `${directory}/written`);
      const all = Object.entries(ways).map(([name, way]) => ({
        name,
        way,
        rounds: /** @type {number[]} */ ([]),
      }));
      for (const { way } of all) await runFio(way, job, 1); // while V8 compiles
      for (let round = 0; round < rounds; round++)
        for (const each of all) each.rounds.push(await runFio(each.way, job, seconds));
      rates.set(title, new Map(all.map((each) => [each.name, quantile(each.rounds, 0.5)])));
    }
    rmSync(`${directory}/written`);
    const rows = [...rates].map(([title, byWay]) => [title, ...[...byWay.values()].map(figure)]);
    printTable('fio, calls a second', [['', ...Object.keys(ways)], ...rows]);

    /** @type {[keyof typeof JOBS, string, string, number][]} */
    const targets = [
      ['random reads, 4 KiB', 'mount', 'bindfs', 0.7],
      ['random reads, 4 KiB', 'library', 'mount', 4],
      ['sequential reads, 1 MiB', 'library', 'local', 0.5],
    ];
    return targets.map(([title, way, peer, bound]) => ({
      what: `${title}: ${way} against ${peer}`,
      measured: Number(rates.get(title)?.get(way)) / Number(rates.get(title)?.get(peer)),
      must: 'at least',
      bound,
      unit: 'x',
    }));
  });
}
