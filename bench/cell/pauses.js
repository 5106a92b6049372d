// For how long an update and a move hold up a client that is writing.
import { setTimeout as sleep } from 'node:timers/promises';

import { connect } from 'dafs-native';

import { figure } from '../../dist/cli/bench/meter.js';
import { printTable } from '../report.js';
import { Rack } from './hosts.js';
import { PARTS, writePart } from './tree.js';

/** @import { Setting } from '../main.js' */
/** @import { Target } from '../report.js' */
/** @import { Host } from './hosts.js' */

/**
 * @param {import('dafs-native').DafsFile} file
 * @param {() => Promise<unknown>} work
 * @returns {Promise<number[]>} The seconds of the work, and of the longest write meanwhile.
 */
async function whileWriting(file, work) {
  const start = performance.now();
  let [longestMs, endMs] = [0, Infinity];
  const working = work().finally(() => (endMs = performance.now()));
  const write = async () => {
    for (let now = start; now < endMs; now = performance.now()) {
      await file.write('data', 0);
      longestMs = Math.max(longestMs, performance.now() - now);
      await sleep(10);
    }
  };
  await Promise.all([working, write()]);
  return [(endMs - start) / 1000, longestMs / 1000];
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchPauses(setting) {
  const rack = new Rack(setting);
  const { cell, hosts } = await rack.cell(2);
  const [one, two] = /** @type {[Host, Host]} */ (hosts);
  const client = await connect(one.url, { transport: 'tcp' });
  const table = [['Files', 'An update, s', 'Its pause, s', 'A move, s', 'Its pause, s']];
  for (const parts of [1, PARTS]) {
    const name = `tree${parts}`;
    for (let part = 0; part < parts; part++) writePart(`${one.root}/${name}/part${part}`);
    await cell.add(name, `${one.url}/${name}`);
    await cell.replicate(name, `copy${parts}`, [`${two.url}/copy${parts}`]);
    const file = await client.open(`/${name}/log`, 'w');
    const update = await whileWriting(file, () => cell.update(`copy${parts}`));
    const move = await whileWriting(file, () => cell.migrate(name, `${two.url}/${name}`));
    await file.close();
    table.push([parts * 4000, ...update, ...move].map(figure));
  }
  await client.close();
  await rack.end();
  printTable('Empty files, of which a client keeps writing one', table);
  return [];
}
