// Measures dafs-native beside its peers, in one run, and prints Markdown tables.
//
//   npm run bench -- [--seconds 1] [--rounds 3] [--blocks 4096,65536] [SUITE…]
//
// The suite `reads` needs root and the packages of scripts/setup, and runs in a network namespace
// with only loopback. The suite `copy` needs 8 GiB in the temporary directory. The suites `appends`
// and `writes` measure syncs, so TMPDIR must be on the disk of interest.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { cpus, release, tmpdir } from 'node:os';
import { parseArgs } from 'node:util';

import { benchAppends, benchLocks, benchWrites } from './changes.js';
import { benchCopy } from './copy.js';
import { writeDataFile } from './data-file.js';
import { benchFiles } from './files.js';
import { benchIdle, benchTimer } from './manners.js';
import { startGanesha } from './peers/ganesha.js';
import { startScript } from './processes.js';
import { benchReads, runReader } from './reads.js';
import { printTargets } from './report.js';

/**
 * @typedef {object} Setting
 * @property {number} seconds Of one measurement.
 * @property {number} rounds The median of which is reported.
 * @property {number[]} blocks
 * @property {string} work Holds all that the run writes, and is removed after it.
 * @property {string} directory What both servers export.
 * @property {string} dataFile
 * @property {string} url
 * @property {number} serverPid
 * @property {string} nfsUrl
 * @property {string} readPeer
 */

const SUITES = new Map([
  ['reads', benchReads],
  ['files', benchFiles],
  ['locks', benchLocks],
  ['appends', benchAppends],
  ['writes', benchWrites],
  ['timer', benchTimer],
  ['idle', benchIdle],
  // Last, since dropping its gigabytes from the cache stalls the machine for a while.
  ['copy', benchCopy],
]);

/**
 * @param {string} message
 * @returns {never}
 */
function refuse(message) {
  console.error(`bench: ${message}`);
  process.exit(2);
}

/**
 * @param {Pick<Setting, 'seconds' | 'rounds' | 'blocks'>} choices
 * @param {boolean} withNfs
 * @returns {Promise<Setting>}
 */
async function setUp(choices, withNfs) {
  if (withNfs) execFileSync('ip', ['link', 'set', 'lo', 'up']);
  const work = mkdtempSync(`${tmpdir()}/dafs-bench-`);
  process.on('exit', () => rmSync(work, { recursive: true, force: true, maxRetries: 3 }));
  const directory = `${work}/export`;
  const dataFile = `${directory}/data`;
  const readPeer = `${work}/read-peer`;
  mkdirSync(directory);
  writeDataFile(dataFile);

  const serve = ['serve', directory, '--port', '0', '--state-dir', `${work}/state`];
  const { pid, line } = await startScript('../dist/cli/main.js', ...serve);
  const nfsUrl = `nfs://127.0.0.1${dataFile}`;
  const setting = {
    ...choices,
    work,
    directory,
    dataFile,
    url: line,
    serverPid: pid,
    nfsUrl,
    readPeer,
  };
  if (!withNfs) return setting;
  execFileSync('cc', ['-O2', '-o', readPeer, `${import.meta.dirname}/peers/read-peer.c`, '-lnfs']);
  await startGanesha(directory, work, () => runReader(setting, 'nfs', 4096, 1, 0.01));
  return setting;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string', default: '1' },
    rounds: { type: 'string', default: '3' },
    blocks: { type: 'string', default: '4096,16384,65536,262144,1048576' },
    isolated: { type: 'boolean' },
  },
});
const [seconds, rounds] = [Number(values.seconds), Number(values.rounds)];
const blocks = values.blocks.split(',').map(Number);
if (!(seconds > 0 && rounds >= 1)) refuse('--seconds and --rounds must be positive numbers');
if (!blocks.every((bytes) => bytes >= 4096 && 2 ** 24 % bytes === 0)) {
  refuse('--blocks must be powers of two from 4096 to 16777216');
}
const suites = (positionals.length > 0 ? positionals : [...SUITES.keys()]).map(
  (name) => SUITES.get(name) ?? refuse(`the suites are ${[...SUITES.keys()].join(', ')}`),
);

const withNfs = suites.includes(benchReads);
if (withNfs && !values.isolated) {
  if (process.getuid?.() !== 0) refuse('needs root, to run NFS-Ganesha in namespaces of its own');
  if (spawnSync('ganesha.nfsd', ['-v']).error) refuse('needs NFS-Ganesha: run scripts/setup');
  const again = ['--net', '--mount', ...process.argv, '--isolated'];
  process.exit(spawnSync('unshare', again, { stdio: 'inherit' }).status ?? 1);
}

const setting = await setUp({ seconds, rounds, blocks }, withNfs);
console.log(`${cpus().length} x ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`);
const targets = [];
for (const suite of suites) targets.push(...(await suite(setting)));
if (targets.length > 0) printTargets(targets);
process.exit(0);
