// Whatever can be measured on a file of blocks: our clients and each peer.
import { fork } from 'node:child_process';
import { once } from 'node:events';

import { medianFigures } from '../dist/cli/bench/meter.js';
import { endingWithUs, outputOf } from './processes.js';

/** @import { Figures } from '../dist/cli/bench/meter.js' */
/** @import { Workload } from '../dist/cli/bench/workloads.js' */
/** @import { Setting } from './main.js' */
/** @import { Order, Result } from './worker.js' */
/**
 * @typedef {object} Contestant
 * @property {(order: Order) => Promise<Result>} measure
 * @property {() => Promise<unknown>} end
 * @property {number} [pid]
 */

/** Before each measurement, for every peer. */
export const WARM_UP_SECONDS = 0.3;
/** Once for each kind of work, for a Node peer: on two cores V8 compiles for about a second. */
const COMPILE_SECONDS = 1.5;
/** undici gets a new buffer for each chunk. It is several times faster if malloc keeps their pages. */
const KEEPING_FREED_MEMORY = {
  MALLOC_TRIM_THRESHOLD_: String(2 ** 30),
  MALLOC_MMAP_THRESHOLD_: String(2 ** 25),
};
const IN_C = ['nfs', 'pread', 'pwrite', 'memcpy'];

/**
 * @param {string} peer
 * @param {string} target
 * @param {string} file
 * @param {number} [compileSeconds]
 * @returns {Promise<Contestant>}
 */
export async function startWorker(peer, target, file, compileSeconds = COMPILE_SECONDS) {
  const env = { ...process.env, ...(peer === 'nginx' && KEEPING_FREED_MEMORY) };
  const script = `${import.meta.dirname}/worker.js`;
  const child = endingWithUs(fork(script, [peer, target, file], { env }));
  const exited = once(child, 'exit');
  const answer = async () => {
    const [message] = await Promise.race([once(child, 'message'), exited.then(() => [])]);
    if (message === undefined) throw new Error(`the client for ${peer} has failed`);
    return message;
  };
  await answer();
  const compiled = new Set();
  return {
    pid: child.pid,
    measure(order) {
      const kind = `${order.op} ${order.inFlight > 1}`;
      const extraSeconds = compiled.has(kind) ? 0 : compileSeconds;
      compiled.add(kind);
      child.send({ ...order, warmUpSeconds: order.warmUpSeconds + extraSeconds });
      return answer();
    },
    end() {
      child.disconnect();
      return exited;
    },
  };
}

/**
 * @param {Setting} setting
 * @param {string} peer
 * @param {string} [file] In the exported directory.
 * @returns {Promise<Contestant>}
 */
export async function startContestant(setting, peer, file = 'data') {
  const { url, directory, nfsUrl, httpUrl, cPeer } = setting;
  if (!IN_C.includes(peer))
    return startWorker(peer, { 'node:fs': directory, nginx: httpUrl }[peer] ?? url, file);
  const target = `${peer === 'nfs' ? nfsUrl : directory}/${file}`;
  return {
    async measure({ op, blockBytes, inFlight, seconds, warmUpSeconds }) {
      const way = peer === 'nfs' ? `nfs-${op}` : peer;
      const numbers = [blockBytes, inFlight, seconds, warmUpSeconds];
      return JSON.parse(await outputOf(cPeer, way, target, ...numbers));
    },
    end: () => Promise.resolve(),
  };
}

/**
 * They take turns within each round, so that noise falls on all of them alike.
 * @param {Pick<Setting, 'seconds' | 'rounds'>} setting
 * @param {Record<string, Pick<Contestant, 'measure'>>} contestants
 * @param {Workload} workload
 * @returns {Promise<Record<string, Figures>>}
 */
export async function compare({ seconds, rounds }, contestants, workload) {
  const all = Object.entries(contestants).map(([name, { measure }]) => ({
    name,
    measure,
    results: /** @type {Figures[]} */ ([]),
  }));
  for (let round = 0; round < rounds; round++) {
    for (const { measure, results } of all)
      results.push(await measure({ ...workload, seconds, warmUpSeconds: WARM_UP_SECONDS }));
  }
  return Object.fromEntries(all.map(({ name, results }) => [name, medianFigures(results)]));
}

/**
 * Compares the peers at each block size, with 1 and with 32 in flight.
 * @param {Setting} setting
 * @param {object} what
 * @param {Workload['op']} what.op
 * @param {string} what.file
 * @param {string[]} what.peers
 * @param {number[]} what.blocks
 * @returns {Promise<(Workload & Figures & { peer: string })[]>}
 */
export async function compareAll(setting, { op, file, peers, blocks }) {
  /** @type {[string, Contestant][]} */
  const started = [];
  for (const peer of peers) started.push([peer, await startContestant(setting, peer, file)]);
  const rows = [];
  for (const inFlight of [1, 32]) {
    // The local loops in C have one call in flight.
    const able = started.filter(([peer]) => inFlight === 1 || !IN_C.slice(1).includes(peer));
    for (const blockBytes of blocks) {
      const workload = { op, blockBytes, inFlight };
      const results = await compare(setting, Object.fromEntries(able), workload);
      for (const [peer, figures] of Object.entries(results))
        rows.push({ peer, ...workload, ...figures });
    }
  }
  for (const [, contestant] of started) await contestant.end();
  return rows;
}
