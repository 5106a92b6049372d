// The paper's figure 8: gzip on 550 MB, as one process, and as two that each take a half.
import { createHash } from 'node:crypto';
import { createReadStream, rmSync, writeFileSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';

import { figure, quantile } from '../dist/cli/bench/meter.js';
import { drawBars } from './plots.js';
import { outputOf } from './processes.js';
import { printTable } from './report.js';

/** @import { Setting } from './main.js' */
/** @import { Target } from './report.js' */

const BYTES = 550e6;
const GZIP = `${import.meta.dirname}/../examples/gzip/gzip.js`;
/** libnfs has no file API for Node, so a C program at each end moves the bytes. */
const OVER_NFS = 'set -o pipefail; "$1" nfs-get "$4" | "$2" "$3" | "$1" nfs-put "$4.gz"';

/** @returns {Buffer} Lines as in a log, which gzip brings to about a quarter. */
function logLines() {
  const pick = (/** @type {number} */ count) => Math.floor(Math.random() * count);
  const lines = Array.from({ length: 200_000 }, (_, index) => {
    const request = `${['GET', 'PUT', 'POST'][pick(3)]} /items/${pick(1e5)}`;
    return `${1e9 + index * 7} host-${pick(40)} ${request} status=${200 + pick(3)} bytes=${pick(1e6)}\n`;
  });
  return Buffer.alloc(BYTES, lines.join(''));
}

/**
 * @param {string[]} paths
 * @returns {Promise<string>} Of what they decompress to, one after another.
 */
async function digestOfArchives(paths) {
  const hash = createHash('sha1');
  for (const path of paths) {
    await pipeline(createReadStream(path), createGunzip({ chunkSize: 2 ** 20 }), async (chunks) => {
      for await (const chunk of chunks) hash.update(chunk);
    });
  }
  return hash.digest('hex');
}

/**
 * Every peer runs the same program, examples/gzip, and syncs its output.
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchGzip({ directory, url, nfsUrl, cPeer, rounds, plots }) {
  const data = logLines();
  const digest = createHash('sha1').update(data).digest('hex');
  const parts = {
    whole: data,
    first: data.subarray(0, BYTES / 2),
    second: data.subarray(BYTES / 2),
  };
  for (const [name, bytes] of Object.entries(parts))
    writeFileSync(`${directory}/${name}`, bytes, { flush: true });

  const { execPath } = process;
  /** @type {Record<string, (name: string) => Promise<unknown>>} */
  const peers = {
    'DAFS, shm': (name) => outputOf(execPath, GZIP, '-k', '--transport=shm', `${url}/${name}`),
    'DAFS, tcp': (name) => outputOf(execPath, GZIP, '-k', '--transport=tcp', `${url}/${name}`),
    NFS: (name) =>
      outputOf('bash', '-c', OVER_NFS, 'gzip', cPeer, execPath, GZIP, `${nfsUrl}/${name}`),
    'local files': (name) => outputOf(execPath, GZIP, '-k', `${directory}/${name}`),
  };
  /**
   * @param {(name: string) => Promise<unknown>} compress
   * @param {string[]} names
   * @param {boolean} checks
   */
  const secondsOf = async (compress, names, checks) => {
    const start = performance.now();
    await Promise.all(names.map(compress));
    const seconds = (performance.now() - start) / 1000;
    const archives = names.map((name) => `${directory}/${name}.gz`);
    if (checks && (await digestOfArchives(archives)) !== digest) throw new Error('wrong archive');
    for (const archive of archives) rmSync(archive);
    return seconds;
  };
  const runs = Object.entries(peers).map(([name, compress]) => ({
    name,
    compress,
    one: /** @type {number[]} */ ([]),
    two: /** @type {number[]} */ ([]),
  }));
  for (let round = 0; round < rounds; round++) {
    for (const { compress, one, two } of runs) {
      one.push(await secondsOf(compress, ['whole'], round === 0));
      two.push(await secondsOf(compress, ['first', 'second'], round === 0));
    }
  }
  for (const name of Object.keys(parts)) rmSync(`${directory}/${name}`);

  const results = runs.map(({ name, one, two }) => {
    const values = [quantile(one, 0.5), quantile(two, 0.5)];
    return { name, values, gain: quantile(one, 0.5) / quantile(two, 0.5) };
  });
  printTable('gzip on 550 MB', [
    ['Peer', 'One process, s', 'Two, s', 'Speed-up'],
    ...results.map(({ name, values, gain }) => [name, ...[...values, gain].map(figure)]),
  ]);
  const labels = ['one process', 'two processes'];
  const plot = { title: 'Time to gzip 550 MB', unit: 's', labels, series: results };
  if (plots !== undefined) drawBars(`${plots}/gzip.svg`, plot);
  const measured = results[0]?.gain ?? NaN;
  return [
    { what: 'gzip on shm, two processes', measured, must: 'at least', bound: 1.8, unit: 'x one' },
  ];
}
