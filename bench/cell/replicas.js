// Replicas: how reading scales with their locations, what an update sends, and how long a failover takes.
import { randomBytes } from 'node:crypto';
import {
  closeSync,
  mkdirSync,
  openSync,
  readSync,
  renameSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { connect } from 'dafs-native';

import { figure, quantile } from '../../dist/cli/bench/meter.js';
import { outputOf } from '../processes.js';
import { printTable } from '../report.js';
import { LINK_MBIT, Rack } from './hosts.js';

/** @import { Setting } from '../main.js' */
/** @import { Target } from '../report.js' */
/** @import { Host } from './hosts.js' */

const MIB = 2 ** 20;
const SERVERS = 6;
const CLIENTS = 12;
const FILES = 16;

/**
 * New clients all start at one server, and each reads the whole tree.
 * @param {string} url
 * @param {string} path
 * @param {Buffer[]} contents
 * @returns {Promise<number>} MB/s of all together.
 */
async function readTree(url, path, contents) {
  const start = performance.now();
  const read = async () => {
    const client = await connect(url, { transport: 'tcp' });
    for (const name of await client.readdir(path)) {
      const data = await client.readFile(`${path}/${name}`);
      if (!contents[Number(name)]?.equals(data)) throw new Error(`${name} was misread`);
    }
    await client.close();
  };
  await Promise.all(Array.from({ length: CLIENTS }, read));
  return (CLIENTS * FILES * MIB) / (performance.now() - start) / 1000;
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchBalancing(setting) {
  const rack = new Rack(setting);
  const { cell, hosts } = await rack.cell(SERVERS);
  const [first] = hosts;
  const contents = Array.from({ length: FILES }, () => randomBytes(MIB));
  mkdirSync(`${first.root}/tree`);
  contents.forEach((data, name) => writeFileSync(`${first.root}/tree/${name}`, data));
  await cell.add('tree', `${first.url}/tree`);
  const counts = [1, 2, 3, SERVERS];
  for (const count of counts) {
    const urls = hosts.slice(0, count).map(({ url }) => `${url}/on${count}`);
    await cell.replicate('tree', `on${count}`, urls);
    await cell.attach(`on${count}`, `on${count}`);
  }
  for (const host of hosts) host.limit();

  const rates = counts.map(() => /** @type {number[]} */ ([]));
  for (let round = 0; round < setting.rounds; round++) {
    for (const [index, count] of counts.entries()) {
      await sleep(2500); // until the servers have forgotten the load of the turn before
      rates[index]?.push(await readTree(first.url, `/cell/on${count}`, contents));
    }
  }
  await rack.end();

  const medians = rates.map((each) => quantile(each, 0.5));
  const ratios = medians.map((rate) => rate / (medians[0] ?? NaN));
  printTable(`${CLIENTS} clients read a replica, over links of ${LINK_MBIT} Mbit/s`, [
    ['Locations', ...counts.map(String)],
    ['MB/s', ...medians.map(figure)],
    ['Ratio', ...ratios.map(figure)],
  ]);
  const what = `a replica on ${SERVERS} servers`;
  return [{ what, measured: ratios.at(-1) ?? NaN, must: 'at least', bound: 5, unit: 'x one' }];
}

/**
 * As an editor would: a new file takes the name.
 * @param {string} path
 * @param {number} position In MiB.
 * @param {Buffer} data
 * @returns {void}
 */
function insert(path, position, data) {
  const [from, to] = [openSync(path, 'r'), openSync(`${path}.new`, 'w')];
  const chunk = Buffer.alloc(MIB);
  for (let at = 0; readSync(from, chunk) === MIB; at++) {
    const cut = at === position ? 12_345 : MIB;
    for (const part of [chunk.subarray(0, cut), ...(cut < MIB ? [data] : []), chunk.subarray(cut)])
      writeSync(to, part);
  }
  for (const each of [from, to]) closeSync(each);
  renameSync(`${path}.new`, path);
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchUpdate(setting) {
  const rack = new Rack(setting);
  const { cell, hosts } = await rack.cell(2);
  const [source, mirror] = /** @type {[Host, Host]} */ (hosts);
  const [original, copy] = [`${source.root}/big/file`, `${mirror.root}/copy/file`];
  mkdirSync(`${source.root}/big`);
  for (let at = 0; at < 1024; at++) writeFileSync(original, randomBytes(MIB), { flag: 'a' });
  await cell.add('big', `${source.url}/big`);

  const table = [['Update', 'Bytes on the link', '% of the file', 'Seconds']];
  /** @type {(what: string, work: () => Promise<unknown>) => Promise<number>} */
  const measure = async (what, work) => {
    await sleep(100); // a file that has just changed is looked at twice
    const [before, start] = [mirror.linkBytes, performance.now()];
    await work();
    const [bytes, seconds] = [mirror.linkBytes - before, (performance.now() - start) / 1000];
    await outputOf('cmp', original, copy);
    const percent = (100 * bytes) / (1024 * MIB);
    table.push([what, ...[bytes, percent, seconds].map(figure)]);
    return percent;
  };
  await measure('the first', () => cell.replicate('big', 'copy', [`${mirror.url}/copy`]));
  insert(original, 400, randomBytes(1024));
  const measured = await measure('after inserting 1 KiB', () => cell.update('copy'));
  await measure('with nothing changed', () => cell.update('copy'));
  await rack.end();

  printTable('Updating a replica of one file of 1 GiB, over a link without a limit', table);
  return [
    { what: '1 KiB inserted into 1 GiB: sent', measured, must: 'under', bound: 2, unit: '%' },
  ];
}

/**
 * Reads through one open file, while `fault` strikes the server that has it.
 * @param {Host} home
 * @param {Host[]} mirrors
 * @param {Buffer} data
 * @param {(host: Host) => unknown} fault
 * @returns {Promise<{ struck: Host, longestMs: number }>}
 */
async function readThrough(home, mirrors, data, fault) {
  const client = await connect(home.url, { transport: 'tcp' });
  const file = await client.open('/cell/copy/file');
  const before = mirrors.map(({ linkBytes }) => linkBytes);
  await file.readFile();
  const struck = mirrors.find(({ linkBytes }, at) => linkBytes - (before[at] ?? 0) > data.length);
  if (!struck) throw new Error('no location has served the file');

  // At any point between two ticks of the client's watchdog.
  const done = sleep(Math.random() * 1000).then(() => fault(struck));
  let [longestMs, readsLeft] = [0, Infinity];
  void done.then(() => (readsLeft = 100));
  const buffer = client.allocate(65_536);
  for (let at = 0; readsLeft-- > 0; at = (at + buffer.length) % data.length) {
    const start = performance.now();
    await file.read(buffer, 0, buffer.length, at);
    longestMs = Math.max(longestMs, performance.now() - start);
    if (!buffer.equals(data.subarray(at, at + buffer.length))) throw new Error('it was misread');
  }
  await client.close();
  return { struck, longestMs };
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchFailover(setting) {
  const rack = new Rack(setting);
  const { cell, file, hosts } = await rack.cell(3);
  const [home, ...mirrors] = hosts;
  const data = randomBytes(MIB);
  mkdirSync(`${home.root}/tree`);
  writeFileSync(`${home.root}/tree/file`, data);
  await cell.add('tree', `${home.url}/tree`);
  await cell.replicate(
    'tree',
    'copy',
    mirrors.map(({ url }) => `${url}/copy`),
  );
  await cell.attach('copy', 'copy');
  for (const host of hosts) host.limit();

  /** @type {[string, (host: Host) => unknown, (host: Host) => unknown][]} */
  const faults = [
    ['is killed', (host) => host.kill(), (host) => host.serve('--cell', file)],
    ['goes silent', (host) => host.silence(), (host) => host.restore()],
  ];
  const table = [['The location', 'Median s', 'Longest s']];
  /** @type {Target[]} */
  const targets = [];
  for (const [name, fault, mend] of faults) {
    const waits = [];
    for (let round = 0; round < 3 * setting.rounds; round++) {
      const { struck, longestMs } = await readThrough(home, mirrors, data, fault);
      waits.push(longestMs / 1000);
      await mend(struck);
    }
    const measured = Math.max(...waits);
    table.push([name, figure(quantile(waits, 0.5)), figure(measured)]);
    targets.push({
      what: `a location ${name}: wait`,
      measured,
      must: 'at most',
      bound: 5,
      unit: ' s',
    });
  }
  await rack.end();
  printTable(`The wait of an open file's reads, in ${3 * setting.rounds} failovers each`, table);
  return targets;
}
