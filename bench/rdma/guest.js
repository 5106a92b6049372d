// The part of the rdma suite that runs in the guest. Prints one JSON line.
//
//   node guest.js SECONDS ROUNDS
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';

import { connect } from 'dafs-native';

import { Blocks } from '../../dist/cli/bench/blocks.js';
import { quantile } from '../../dist/cli/bench/meter.js';
import { measureWorkload } from '../../dist/cli/bench/workloads.js';
import { addon } from '../../dist/transport/addon.js';
import { writeDataFile } from '../data-file.js';
import { endingWithUs } from '../processes.js';
import { mountNfs, readOverNfs, writeRaw } from './peers.js';

/** @typedef {Record<'workRequests' | 'receives' | 'completions' | 'bytesCopied' | 'registrations', number>} Counts */
/**
 * @typedef {object} Report
 * @property {{ name: string, client: Counts, server: Counts }[]} counts For each read.
 * @property {{ blockBytes: number, inFlight: number, perSecond: Record<string, number> }[]} rates
 */

const KIB = 1024;
const FILE_BYTES = 8 * KIB * KIB;
const COUNTED_READS = 640;
const DIRECTORY = '/tmp/export';
const [seconds = 0, rounds = 0] = process.argv.slice(2).map(Number);
const address = process.env.RDMA_VM_ADDR ?? '';

mkdirSync(DIRECTORY);
writeDataFile(`${DIRECTORY}/data`, FILE_BYTES);
const server = endingWithUs(fork(`${import.meta.dirname}/server.js`, [DIRECTORY, address]));
const [url] = await once(server, 'message');
const client = await connect(url, { transport: 'rdma' });
const blocks = new Blocks(FILE_BYTES);
const [plain, optimistic] = [await client.open('plain/data'), await client.open('optimistic/data')];

/** @returns {Promise<[client: Counts, server: Counts]>} */
async function countAll() {
  server.send('count');
  const [theirs] = await once(server, 'message');
  const ours = addon().count();
  return [
    { ...ours, bytesCopied: client.stats().bytesCopied + ours.bytesStaged },
    { ...theirs, bytesCopied: theirs.bytesStaged },
  ];
}

/**
 * @param {string} name
 * @param {Buffer[]} buffers Each has one read in flight.
 * @param {import('dafs-native').DafsFile} [file]
 * @returns {Promise<Report['counts'][number]>}
 */
async function countReads(name, buffers, file = plain) {
  /** @param {Buffer} buffer */
  const readShare = async (buffer) => {
    for (let done = 0; done < COUNTED_READS; done += buffers.length) {
      const position = blocks.randomPosition(buffer.length);
      blocks.check(buffer, position, (await file.read(buffer, 0, null, position)).bytesRead);
    }
  };
  // Long enough for the connection for references to open, and for each extent to be lent.
  for (let pass = 0; pass < (file === plain ? 1 : 3); pass++)
    await Promise.all(buffers.map(readShare));
  const before = await countAll();
  await Promise.all(buffers.map(readShare));
  const after = await countAll();
  /** @param {0 | 1} side */
  const each = (side) =>
    /** @type {Counts} */ (
      Object.fromEntries(
        Object.entries(after[side]).map(([key, count]) => [
          key,
          (count - before[side][/** @type {keyof Counts} */ (key)]) / COUNTED_READS,
        ]),
      )
    );
  return { name, client: each(0), server: each(1) };
}

/**
 * @param {number} blockBytes
 * @param {number} inFlight
 * @returns {Promise<Report['rates'][number]>}
 */
async function compareRates(blockBytes, inFlight) {
  /** @param {import('dafs-native').DafsFile} file */
  const through = async (file) => {
    const work = { blockBytes, inFlight, seconds, warmUpSeconds: seconds };
    const [figures] = await measureWorkload(
      { client, file, blocks },
      { op: 'read', ...work },
      work,
    );
    return figures?.perSecond ?? NaN;
  };
  const peers = Object.entries({
    DAFS: () => through(plain),
    'DAFS, optimistic': () => through(optimistic),
    'NFS over RDMA': () => readOverNfs(blocks, blockBytes, inFlight, seconds),
    ib_write_bw: () => writeRaw(address, blockBytes, inFlight),
  }).map(([name, measure]) => ({ name, measure, rates: /** @type {number[]} */ ([]) }));
  for (let round = 0; round < rounds; round++)
    for (const { measure, rates } of peers) rates.push(await measure());
  const medians = peers.map(({ name, rates }) => [name, quantile(rates, 0.5)]);
  return { blockBytes, inFlight, perSecond: Object.fromEntries(medians) };
}

/** @type {(bytes: number, count?: number) => Buffer[]} */
const allocated = (bytes, count = 1) => Array.from({ length: count }, () => client.allocate(bytes));
/** @type {Report} */
const report = {
  counts: [
    await countReads('4 KiB, allocated', allocated(4 * KIB)),
    await countReads('4 KiB, allocated, 32 in flight', allocated(4 * KIB, 32)),
    await countReads('64 KiB, allocated', allocated(64 * KIB)),
    await countReads('64 KiB, a SharedArrayBuffer', [Buffer.from(new SharedArrayBuffer(64 * KIB))]),
    await countReads('64 KiB, an ordinary Buffer', [Buffer.alloc(64 * KIB)]),
    await countReads('4 KiB, optimistic', allocated(4 * KIB), optimistic),
  ],
  rates: [],
};
mountNfs(DIRECTORY, address);
for (const inFlight of [1, 32])
  for (const bytes of [4 * KIB, 64 * KIB]) report.rates.push(await compareRates(bytes, inFlight));
console.log(JSON.stringify(report));
process.exit(0);
