// Measures dafs-native beside its peers, in one run, and prints Markdown tables.
//
//   npm run bench -- [--seconds 1] [--rounds 3] [--blocks 4096,65536] [--plots DIR] [SUITE…]
//
// The suites with NFS or nginx need root and `scripts/setup --bench`, and run in a network namespace
// with only loopback. `mount` and `andrew` need those too, and those of cells need root. The suite `copy` needs 8 GiB in the
// temporary directory. The suites `appends` and `writes` measure syncs, so TMPDIR must be on the
// disk of interest.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { cpus, release, tmpdir } from 'node:os';
import { parseArgs } from 'node:util';

import { benchListing, benchLookups } from './cell/junctions.js';
import { benchPauses } from './cell/pauses.js';
import { benchBalancing, benchFailover, benchUpdate } from './cell/replicas.js';
import { benchAppends, benchLocks, benchWrites } from './changes.js';
import { benchCopy } from './copy.js';
import { writeDataFile } from './data-file.js';
import { benchFiles } from './files.js';
import { benchGzip } from './gzip.js';
import { benchIdle, benchTimer } from './manners.js';
import { benchAndrew } from './mount/andrew.js';
import { benchMount } from './mount/fio.js';
import { startGanesha } from './peers/ganesha.js';
import { startNginx } from './peers/nginx.js';
import { outputOf, startServer } from './processes.js';
import { benchRdma } from './rdma/suite.js';
import { benchOverwrites, benchReads } from './reads.js';
import { printTargets } from './report.js';
import { benchOptimistic, benchScale } from './scale.js';

/**
 * @typedef {object} Setting
 * @property {number} seconds Of one measurement.
 * @property {number} rounds The median of which is reported.
 * @property {number[]} blocks
 * @property {string | undefined} plots The directory for them, if they are wanted.
 * @property {string} work Holds all that the run writes, and is removed after it.
 * @property {string} directory What all the servers export. It has the file `data`.
 * @property {string} url
 * @property {number} serverPid
 * @property {string} nfsUrl
 * @property {string} httpUrl
 * @property {string} cPeer The program of peers/peer.c.
 */

/** These put servers into network namespaces. */
const CELL_SUITES = new Map([
  ['balancing', benchBalancing],
  ['failover', benchFailover],
  ['listing', benchListing],
  ['lookups', benchLookups],
  ['pauses', benchPauses],
  ['update', benchUpdate],
]);

const SUITES = new Map([
  ['reads', benchReads],
  ['overwrites', benchOverwrites],
  ['optimistic', benchOptimistic],
  ['scale', benchScale],
  ['gzip', benchGzip],
  ['rdma', benchRdma],
  ['mount', benchMount],
  ['andrew', benchAndrew],
  ['files', benchFiles],
  ['locks', benchLocks],
  ['appends', benchAppends],
  ['writes', benchWrites],
  ['timer', benchTimer],
  ['idle', benchIdle],
  ...CELL_SUITES,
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
 * @param {Pick<Setting, 'seconds' | 'rounds' | 'blocks' | 'plots'>} choices
 * @param {boolean} withPeers
 * @returns {Promise<Setting>}
 */
async function setUp(choices, withPeers) {
  const work = mkdtempSync(`${tmpdir()}/dafs-bench-`);
  process.on('exit', () => rmSync(work, { recursive: true, force: true, maxRetries: 3 }));
  const directory = `${work}/export`;
  const cPeer = `${work}/peer`;
  const nfsUrl = `nfs://127.0.0.1${directory}`;
  mkdirSync(directory);
  writeDataFile(`${directory}/data`);

  const { pid: serverPid, line: url } = await startServer(directory, `${work}/state`);
  const setting = { ...choices, work, directory, url, serverPid, nfsUrl, httpUrl: '', cPeer };
  if (!withPeers) return setting;
  execFileSync('cc', ['-O2', '-o', cPeer, `${import.meta.dirname}/peers/peer.c`, '-lnfs']);
  await startGanesha(directory, work, () =>
    outputOf(cPeer, 'nfs-read', `${nfsUrl}/data`, 4096, 1, 0.01, 0),
  );
  return { ...setting, httpUrl: await startNginx(directory, work) };
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seconds: { type: 'string', default: '1' },
    rounds: { type: 'string', default: '3' },
    blocks: { type: 'string', default: '4096,16384,65536,262144,1048576' },
    plots: { type: 'string' },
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

for (const peer of [benchMount, benchAndrew].some((each) => suites.includes(each))
  ? ['fio', 'bindfs']
  : [])
  if (spawnSync(peer, ['--version']).error) refuse(`needs ${peer}: run scripts/setup --bench`);
const withPeers = [benchReads, benchOverwrites, benchGzip].some((each) => suites.includes(each));
const withCells = [...CELL_SUITES.values()].some((each) => suites.includes(each));
if ((withPeers || withCells) && !values.isolated) {
  if (process.getuid?.() !== 0) refuse('needs root, to run servers in namespaces of their own');
  for (const peer of withPeers ? ['ganesha.nfsd', 'nginx'] : [])
    if (spawnSync(peer, ['-v']).error) refuse(`needs ${peer}: run scripts/setup --bench`);
  const again = ['--net', '--mount', ...process.argv, '--isolated'];
  process.exit(spawnSync('unshare', again, { stdio: 'inherit' }).status ?? 1);
}

if (values.isolated) execFileSync('ip', ['link', 'set', 'lo', 'up']);
const setting = await setUp({ seconds, rounds, blocks, plots: values.plots }, withPeers);
console.log(`${cpus().length} x ${cpus()[0]?.model}, Linux ${release()}, Node ${process.version}`);
const targets = [];
for (const suite of suites) targets.push(...(await suite(setting)));
if (targets.length > 0) printTargets(targets);
process.exit(0);
