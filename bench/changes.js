// Locks, appends and small writes, each beside what a program would do on a local directory.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';

import { figure, medianFigures } from '../dist/cli/bench/meter.js';
import { endingWithUs, outputOf } from './processes.js';
import { printTable } from './report.js';

/** @import { Figures } from '../dist/cli/bench/meter.js' */
/** @import { Target } from './report.js' */
/** @import { Setting } from './main.js' */

/**
 * @typedef {object} Entrant
 * @property {string} label
 * @property {string} peer
 * @property {string} work
 * @property {boolean} [synced]
 */

const CHANGER = `${import.meta.dirname}/changer.js`;
const LOCAL_PEERS = ['node:fs', 'proper-lockfile'];

let measurements = 0;

/**
 * The entrants take turns within each round, so that noise falls on all of them alike. What they
 * write stays until the end, since removing it would slow the next one's syncs.
 * @param {Setting} setting
 * @param {Entrant[]} entrants
 * @param {number} depth
 * @returns {Promise<(Figures & { label: string, count: number })[]>} `count` includes warming up.
 */
async function compare({ url, directory, rounds, seconds }, entrants, depth) {
  const results = entrants.map((entrant) => ({
    ...entrant,
    measured: /** @type {(Figures & { count: number })[]} */ ([]),
  }));
  for (let round = 0; round < rounds; round++) {
    for (const { peer, work, synced, measured } of results) {
      const where = [LOCAL_PEERS.includes(peer) ? directory : url, `changes-${measurements++}`];
      const how = [work, depth, seconds, ...(synced ? ['synced'] : [])];
      measured.push(JSON.parse(await outputOf(process.execPath, CHANGER, peer, ...where, ...how)));
    }
  }
  return results.map(({ label, measured }) => ({
    label,
    ...medianFigures(measured),
    count: measured.reduce((sum, { count }) => sum + count, 0),
  }));
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchLocks(setting) {
  const entrants = [
    { label: 'proper-lockfile', peer: 'proper-lockfile', work: 'lock' },
    { label: 'shm', peer: 'shm', work: 'lock' },
    { label: 'tcp', peer: 'tcp', work: 'lock' },
    { label: 'shm, with open and close', peer: 'shm', work: 'open+lock' },
    { label: 'shm, persistent', peer: 'shm', work: 'persistent-lock' },
  ];
  const rows = await compare(setting, entrants, 1);
  const [local = NaN, shm = NaN] = rows.map(({ perSecond }) => perSecond);
  printTable('Lock and unlock, one at a time, with nobody in the way', [
    ['Peer', 'Pairs/s', 'x proper-lockfile', 'Median µs', 'p99 µs'],
    ...rows.map(({ label, perSecond, medianUs, p99Us }) => [
      label,
      ...[perSecond, perSecond / local, medianUs, p99Us].map(figure),
    ]),
  ]);
  const what = 'lock and unlock, shm';
  return [{ what, measured: shm / local, must: 'at least', bound: 10, unit: 'x proper-lockfile' }];
}

/**
 * On a server of its own, which can be asked how often it has synced.
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchAppends(setting) {
  const directory = `${setting.work}/appends`;
  mkdirSync(directory, { recursive: true });
  const server = endingWithUs(
    fork(`${import.meta.dirname}/forked-server.js`, [directory, `${directory}-state`]),
  );
  const ended = once(server, 'exit');
  const nextMessage = async () =>
    (await Promise.race([once(server, 'message'), ended]))[0] ??
    Promise.reject(new Error('the server has ended'));
  const url = await nextMessage();

  const entrants = ['shm', 'node:fs'].map((peer) => ({ label: peer, peer, work: 'append' }));
  const table = [
    ['Appenders', 'Appends/s, shm', 'Appends per sync', 'Appends/s, node:fs', 'x node:fs'],
  ];
  let syncsBefore = 0;
  for (const depth of [1, 8, 64]) {
    const [ours, local] = await compare({ ...setting, url, directory }, entrants, depth);
    if (!ours || !local) continue;
    server.send('stats');
    const { appendSyncs } = await nextMessage();
    const perSync = ours.count / (appendSyncs - syncsBefore);
    syncsBefore = appendSyncs;
    table.push(
      [depth, ours.perSecond, perSync, local.perSecond, ours.perSecond / local.perSecond].map(
        figure,
      ),
    );
  }
  server.disconnect();
  await ended;
  printTable(
    'Stable appends of 128 bytes to one file; node:fs calls fdatasync after each. ' +
      "A sync is one of that file, and two of the server's journal go with it.",
    table,
  );
  return [];
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchWrites(setting) {
  const table = [['Work, peer', 'Files/s', 'x node:fs', 'x node:fs, synced', 'Median µs']];
  for (const work of ['create', 'overwrite']) {
    const entrants = [
      { label: 'node:fs', peer: 'node:fs', work },
      { label: 'node:fs, synced', peer: 'node:fs', work, synced: true },
      { label: 'shm', peer: 'shm', work },
      { label: 'shm, flush', peer: 'shm', work, synced: true },
    ];
    for (const depth of [1, 32]) {
      const rows = await compare(setting, entrants, depth);
      const [plain = NaN, synced = NaN] = rows.map(({ perSecond }) => perSecond);
      for (const { label, perSecond, medianUs } of rows) {
        const figures = [perSecond, perSecond / plain, perSecond / synced, medianUs];
        table.push([`${work}, ${depth} at a time, ${label}`, ...figures.map(figure)]);
      }
    }
  }
  printTable(
    "writeFile of 4 KiB. 'Synced' is an fsync of the file and, for a new one, of its directory: " +
      "what 'flush' gives on our side.",
    table,
  );
  return [];
}
