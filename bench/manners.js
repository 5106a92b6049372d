// What polling costs everyone else: processor time when idle, and the application's timers.
import { setTimeout as sleep } from 'node:timers/promises';

import { figure, quantile, sizeName } from '../dist/cli/bench/meter.js';
import { startWorker } from './contestants.js';
import { cpuSecondsOf } from './processes.js';
import { printTable } from './report.js';

/** @import { Target } from './report.js' */
/** @import { Setting } from './main.js' */

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchIdle({ url, serverPid, seconds }) {
  /** @type {Record<string, number>} */
  const pids = { server: serverPid };
  const clients = [];
  for (const transport of ['shm', 'tcp']) {
    const client = await startWorker(transport, url, 'data', 0);
    const work = { blockBytes: 4096, inFlight: 32, seconds: 0.2, warmUpSeconds: 0 };
    await client.measure({ op: 'read', ...work });
    pids[`${transport} client`] = client.pid ?? NaN;
    clients.push(client);
  }
  const processes = Object.entries(pids);
  // V8 shrinks its heap once, some 8 s after the work ends, for about 80 ms. That is counted in.
  const idleSeconds = 30 * seconds;
  const before = processes.map(([, pid]) => cpuSecondsOf(pid));
  await sleep(idleSeconds * 1000);
  const used = processes.map(([, pid], index) => cpuSecondsOf(pid) - (before[index] ?? NaN));
  for (const client of clients) await client.end();
  return processes.map(([name], index) => ({
    what: `idle ${name}`,
    measured: ((used[index] ?? NaN) / idleSeconds) * 100,
    must: 'under',
    bound: 0.5,
    unit: '% of a core',
  }));
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchTimer({ url, directory, seconds }) {
  const table = [['Load', 'p99 ms', 'Longest ms', 'Longest while warming up']];
  let longestMs = 0;
  for (const peer of ['shm', 'tcp', 'node:fs']) {
    for (const blockBytes of [4096, 2 ** 20]) {
      for (const inFlight of [1, 32]) {
        const client = await startWorker(peer, peer === 'node:fs' ? directory : url, 'data', 0);
        const work = { blockBytes, inFlight, seconds, warmUpSeconds: 0, withTimer: true };
        const { timerMs: cold = [] } = await client.measure({ op: 'read', ...work });
        const { timerMs: warm = [] } = await client.measure({ op: 'read', ...work });
        await client.end();
        const figures = [quantile(warm, 0.99), Math.max(...warm), Math.max(...cold)];
        const load = `${peer}, ${sizeName(blockBytes)}, ${inFlight} in flight`;
        table.push([load, ...figures.map(figure)]);
        if (peer !== 'node:fs') longestMs = Math.max(longestMs, ...warm);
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
