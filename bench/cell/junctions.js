// What junctions cost: a listing across them, and a lookup among many.
import { randomUUID } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';

import { connect, openCell } from 'dafs-native';

import { figure, quantile } from '../../dist/cli/bench/meter.js';
import { printTable } from '../report.js';
import { Rack } from './hosts.js';
import { ENTRIES, PARTS, writePart } from './tree.js';

/** @import { Setting } from '../main.js' */
/** @import { Target } from '../report.js' */
/** @import { Host } from './hosts.js' */

/** So low that the link, and not the cores, is the limit of a listing. */
const LINK_MBIT = 10;

/**
 * As `ls -lR`: one directory at a time, so that more links are no advantage. The client is new, and knows no way.
 * @param {string} url
 * @param {string} top
 * @returns {Promise<number>} Seconds.
 */
async function list(url, top) {
  const start = performance.now();
  const client = await connect(url, { transport: 'tcp' });
  let count = 0;
  for (const waiting = [top]; waiting.length > 0;) {
    const path = /** @type {string} */ (waiting.pop());
    for (const { name, stats } of await client.readdir(path, { withStats: true })) {
      if (stats.isDirectory()) waiting.push(`${path}/${name}`);
      count++;
    }
  }
  const seconds = (performance.now() - start) / 1000;
  await client.close();
  if (count !== ENTRIES) throw new Error(`the listing has ${count} entries, and not ${ENTRIES}`);
  return seconds;
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchListing(setting) {
  const rack = new Rack(setting);
  const { cell, hosts } = await rack.cell(6);
  const alone = await rack.host();
  await alone.serve();
  for (let part = 0; part < PARTS; part++) {
    const { root, url } = /** @type {Host} */ (hosts[part % hosts.length]);
    const path = part === 0 ? 'tree' : `tree/part${part}`;
    writePart(`${alone.root}/${path}`);
    writePart(`${root}/part${part}`);
    await cell.add(`part${part}`, `${url}/part${part}`);
    await cell.attach(`part${part}`, path);
  }

  const table = [['Links', 'One server, s', '14 junctions, s', 'Ratio']];
  /** @type {(links: string, warmUps: number, rounds: number) => Promise<number>} */
  const compare = async (links, warmUps, rounds) => {
    const [plain, joined] = /** @type {[number[], number[]]} */ ([[], []]);
    for (let round = -warmUps; round < rounds; round++) {
      const pair = [await list(alone.url, '/tree'), await list(hosts[0].url, '/cell/tree')];
      if (round >= 0) [plain, joined].forEach((all, at) => all.push(pair[at] ?? NaN));
    }
    const [before, now] = [quantile(plain, 0.5), quantile(joined, 0.5)];
    table.push([links, ...[before, now, now / before].map(figure)]);
    return now / before;
  };
  await compare('no limit', 2, 3 * setting.rounds);
  for (const host of [alone, ...hosts]) host.limit(LINK_MBIT);
  const measured = await compare(`${LINK_MBIT} Mbit/s`, 0, setting.rounds);
  await rack.end();

  printTable('Listing 1,500 directories and 60,000 files with their attributes', table);
  const what = 'a listing across 14 junctions';
  return [{ what, measured, must: 'at most', bound: 1.05, unit: 'x one server' }];
}

/**
 * Writes the cell's file, since that many commands would take an hour.
 * @param {Rack} rack
 * @param {number} count
 * @returns {Promise<{ url: string, file: string, count: number }>}
 */
async function cellOf(rack, count) {
  const host = await rack.host();
  await host.serve();
  await host.kill();
  const filesets = Array.from({ length: count }, (_, at) => ({ id: randomUUID(), name: `f${at}` }));
  for (const { name } of filesets) {
    mkdirSync(`${host.root}/${name}`);
    writeFileSync(`${host.root}/${name}/file`, '');
  }
  const server = host.url;
  const namespace = {
    ...{ format: 1, id: randomUUID(), name: 'cell', revision: 1, servers: [{ url: server }] },
    filesets,
    locations: filesets.map(({ id, name }) => ({
      id: randomUUID(),
      fileset: id,
      server,
      path: `/${name}`,
    })),
    junctions: filesets.map(({ id, name }) => ({ path: `/all/${name}`, target: id })),
  };
  const file = `${rack.home}/cell${count}.json`;
  writeFileSync(file, JSON.stringify(namespace));
  await host.serve('--cell', file);
  return { url: host.url, file, count };
}

/**
 * A new client looks into ten filesets, chosen by chance, and then into the same again.
 * @param {{ url: string, count: number }} cell
 * @param {[first: number[], later: number[]]} times In µs.
 * @returns {Promise<void>}
 */
async function lookUp({ url, count }, times) {
  const client = await connect(url, { transport: 'tcp' });
  await client.stat('/cell/all');
  const numbers = new Set();
  while (numbers.size < 10) numbers.add(Math.floor(Math.random() * count));
  for (let pass = 0; pass < 10; pass++) {
    for (const number of numbers) {
      const start = performance.now();
      await client.stat(`/cell/all/f${number}/file`);
      times[pass === 0 ? 0 : 1].push((performance.now() - start) * 1000);
    }
  }
  await client.close();
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchLookups(setting) {
  const rack = new Rack(setting);
  const cells = [];
  for (const count of [10, 100, 1000, 10_000])
    cells.push({
      ...(await cellOf(rack, count)),
      times: /** @type {[number[], number[]]} */ ([[], []]),
    });
  for (let round = -50; round < 50 * setting.rounds; round++)
    for (const cell of cells) await lookUp(cell, round < 0 ? [[], []] : cell.times);

  /** @type {number[][]} */
  const rows = [];
  for (const { count, file, times } of cells) {
    const cell = await openCell(file);
    const changes = [];
    for (let round = 0; round < setting.rounds; round++) {
      const start = performance.now();
      await cell.attach('f0', `again${round}`);
      changes.push(performance.now() - start);
    }
    await cell.close();
    rows.push([count, ...[...times, changes].map((each) => quantile(each, 0.5))]);
  }
  await rack.end();

  printTable('A `stat` behind a junction, over a link without a limit', [
    ['Filesets', 'The first in a fileset, µs', 'Later ones, µs', 'An `attach`, ms'],
    ...rows.map((row) => row.map(figure)),
  ]);
  return ['the first', 'a later'].map((which, at) => ({
    what: `${which} lookup among 10,000 filesets`,
    measured: (rows[3]?.[at + 1] ?? NaN) / (rows[0]?.[at + 1] ?? NaN),
    must: 'at most',
    bound: 1.2,
    unit: 'x among 10',
  }));
}
