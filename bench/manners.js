// What polling costs everyone else: processor time when idle, and the application's timers.
import { setTimeout as sleep } from 'node:timers/promises';

import { cpuSecondsOf, startScript } from './processes.js';
import { runReader } from './reads.js';
import { figure, printTable, sizeName } from './report.js';

/** @import { Target } from './report.js' */
/** @import { Setting } from './main.js' */

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchIdle({ url, serverPid, seconds }) {
  const processes = Object.entries({
    client: (await startScript('idler.js', url)).pid,
    server: serverPid,
  });
  // V8 shrinks its heap once, some 8 s after the work ends, for about 80 ms. That is counted in.
  const idleSeconds = 30 * seconds;
  const before = processes.map(([, pid]) => cpuSecondsOf(pid));
  await sleep(idleSeconds * 1000);
  return processes.map(([name, pid], index) => ({
    what: `idle ${name}`,
    measured: ((cpuSecondsOf(pid) - (before[index] ?? NaN)) / idleSeconds) * 100,
    must: 'under',
    bound: 0.5,
    unit: '% of a core',
  }));
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchTimer(setting) {
  const table = [['Load', 'p99 ms', 'Longest ms', 'Longest while warming up']];
  let longestMs = 0;
  for (const peer of ['shm', 'tcp', 'node:fs']) {
    for (const block of [4096, 2 ** 20]) {
      for (const depth of [1, 32]) {
        const output = await runReader(setting, peer, block, depth, setting.seconds, '--timer');
        const { timer } = JSON.parse(output);
        table.push([`${peer}, ${sizeName(block)}, ${depth} in flight`, ...timer.map(figure)]);
        if (peer !== 'node:fs') longestMs = Math.max(longestMs, timer[1]);
      }
    }
  }
  printTable("A 1 ms timer in the client's process", table);
  return [
    {
      what: '1 ms timer under load, longest',
      measured: longestMs,
      must: 'under',
      bound: 10,
      unit: ' ms',
    },
  ];
}
