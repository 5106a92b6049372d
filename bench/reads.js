// The paper's benchmark: random reads of a cached file, through us and through each peer.
import { medianFigures } from './meter.js';
import { outputOf } from './processes.js';
import { figure, printTable, sizeName } from './report.js';

/** @import { Figures } from './meter.js' */
/** @import { Target } from './report.js' */
/** @import { Setting } from './main.js' */
/** @typedef {Figures & { peer: string, block: number, depth: number }} Row */

const DEPTHS = [1, 32];
const PEERS = ['shm', 'tcp', 'nfs', 'node:fs', 'pread', 'memcpy'];
/** These are loops in C, which have one read in flight. */
const LIMITS = ['pread', 'memcpy'];

/**
 * @param {Setting} setting
 * @param {string} peer
 * @param {(string | number)[]} rest Block, depth, seconds and flags.
 * @returns {Promise<string>}
 */
export function runReader({ url, nfsUrl, dataFile, readPeer }, peer, ...rest) {
  const target = { shm: url, tcp: url, nfs: nfsUrl }[peer] ?? dataFile;
  if (peer === 'nfs' || LIMITS.includes(peer)) return outputOf(readPeer, peer, target, ...rest);
  return outputOf(process.execPath, `${import.meta.dirname}/reader.js`, peer, target, ...rest);
}

/**
 * The peers take turns within each round, so that noise falls on all of them alike.
 * @param {Setting} setting
 * @param {number} block
 * @param {number} depth
 * @returns {Promise<Row[]>}
 */
async function compare(setting, block, depth) {
  const peers = PEERS.filter((peer) => depth === 1 || !LIMITS.includes(peer));
  const results = peers.map((peer) => ({ peer, rounds: /** @type {Figures[]} */ ([]) }));
  for (let round = 0; round < setting.rounds; round++) {
    for (const { peer, rounds } of results) {
      rounds.push(JSON.parse(await runReader(setting, peer, block, depth, setting.seconds)));
    }
  }
  return results.map(({ peer, rounds }) => ({ peer, block, depth, ...medianFigures(rounds) }));
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchReads(setting) {
  /** @type {Target[]} */
  const targets = [];
  for (const depth of DEPTHS) {
    const table = [
      ['Block, peer', 'Reads/s', 'MB/s', 'x NFS', 'Median µs', 'p99 µs', 'Client CPU µs'],
    ];
    for (const block of setting.blocks) {
      const rows = await compare(setting, block, depth);
      const nfs = rows.find(({ peer }) => peer === 'nfs')?.perSecond ?? NaN;
      for (const { peer, perSecond, medianUs, p99Us, cpuUs } of rows) {
        const figures = [
          perSecond,
          (perSecond * block) / 1e6,
          perSecond / nfs,
          medianUs,
          p99Us,
          cpuUs,
        ];
        table.push([`${sizeName(block)}, ${peer}`, ...figures.map(figure)]);
        if (peer === 'tcp' || (peer === 'shm' && block === 4096)) {
          const what = `${peer}, ${sizeName(block)}, ${depth} in flight`;
          const bound = peer === 'tcp' ? 1 : depth === 1 ? 5 : 10;
          targets.push({ what, measured: perSecond / nfs, must: 'at least', bound, unit: 'x NFS' });
        }
      }
    }
    printTable(`Random cached reads, ${depth} in flight`, table);
  }
  return targets;
}
