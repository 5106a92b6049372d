// One run: clients work through some rounds of the workloads while faults strike, and then all is audited.
import { Cluster, LEASE_MS } from './cluster.js';
import { appends, contests, names, unstableWrites } from './exactly-once.js';
import {
  autorecovery,
  fencing,
  lockChanges,
  locks,
  persistence,
  reservations,
} from './exclusion.js';
import { atEachPoint, randomFaults } from './faults.js';
import { Host } from './time.js';

export const WORKLOADS = {
  appends,
  names,
  contests,
  unstableWrites,
  locks,
  lockChanges,
  reservations,
  autorecovery,
  persistence,
  fencing,
};

const IDS = ['a', 'b', 'c'];
const MOST_MS = 600_000;

/** Faults that can keep a client and the server apart for a lease. */
const PARTING = [
  'unnoticed',
  'partition',
  'clientFreeze',
  'serverFreeze',
  'serverKill',
  'serverStop',
  'powerCut',
];

/** An error that no fault so far can excuse is a failure. */
function isExcused({ counts, disk }, { code }, timeoutMs) {
  if (code === 'EIO') return disk.powerCuts > 0;
  if (code === 'ELOCKLOST') return PARTING.some((name) => name in counts);
  return timeoutMs < Infinity && (code === 'EINDOUBT' || code === 'ETIMEDOUT');
}

function memberOf(id, host, client, round) {
  return {
    id,
    host,
    client,
    round,
    async withFile(path, how, work) {
      const file = await client.open(path, how);
      try {
        await work(file);
      } catch (error) {
        await file.close().catch(() => {});
        throw error;
      }
      await file.close();
    },
    async together(count, work) {
      const outcomes = await Promise.allSettled(Array.from({ length: count }, work));
      for (const { status, reason } of outcomes) if (status === 'rejected') throw reason;
    },
    unless:
      (...codes) =>
      (error) => {
        if (!codes.includes(error.code)) throw error;
      },
  };
}

async function work(cluster, host, id, workloads, rounds) {
  const { chance } = cluster;
  const timeoutMs = chance.oneIn(4) ? LEASE_MS * chance.pick([0.5, 2]) : Infinity;
  // A client that takes the place of a dead one may have its name, or wait for its lease.
  const client = await cluster.connect(host, {
    timeoutMs,
    fenceId: id,
    clientId: chance.oneIn(2) ? id : undefined,
  });
  client.on('reconnect', () => cluster.count('reconnects'));
  const excuse = (error) => {
    if (!isExcused(cluster, error, timeoutMs)) throw error;
    cluster.count(error.code);
  };
  await Promise.all(
    workloads.map(async (workload) => {
      for (let round = 0; round < rounds; round++)
        await workload.round(memberOf(id, host, client, round)).catch(excuse);
    }),
  );
  await client.close();
}

/**
 * Gives the counts of what happened, or throws what went wrong. The seed decides all that `plan`
 * does not: `workloads` by name, the number of `rounds`, and `faults` as for `atEachPoint`.
 */
export async function simulate(seed, plan = {}) {
  const cluster = new Cluster(seed);
  const { chance, timeline, disk } = cluster;
  const drawn = new Set([0, 1].map(() => chance.pick(Object.keys(WORKLOADS))));
  const chosen = plan.workloads ?? drawn;
  const workloads = [...chosen].map((name) => WORKLOADS[name](cluster, IDS));
  // With few credits a chain goes out in parts. A client that waits for a lock needs some to spare.
  const waits = ['locks', 'lockChanges', 'autorecovery', 'persistence'].some((name) =>
    [...chosen].includes(name),
  );
  cluster.mostCredits = chance.pick(waits ? [5, 8, 32] : [2, 3, 8, 32]);
  const rounds = plan.rounds ?? 2;
  const runUntil = async (isDone, promise) => {
    cluster.check(await timeline.runUntil(() => cluster.failure || isDone(), MOST_MS), promise);
    if (cluster.failure) throw cluster.failure;
  };

  const working = new Map();
  const start = (id) => {
    const host = new Host(timeline);
    working.set(id, host);
    work(cluster, host, id, workloads, rounds).then(() => working.delete(id), cluster.fail);
  };
  const haveFinished = () => {
    for (const [id, host] of working) if (host.isDead) start(id);
    return working.size === 0;
  };
  const isAtRest = () => {
    const core = cluster.network.listener && cluster.server.core;
    return (
      core?.grace.isOver && [...core.clients.byKey.values()].every(({ opens }) => opens.size === 0)
    );
  };

  process.on('unhandledRejection', cluster.fail);
  try {
    cluster.startServer().catch(cluster.fail);
    await runUntil(isAtRest, 'the server starts');
    atEachPoint(cluster, plan.faults ?? randomFaults(chance));
    IDS.forEach(start);
    await runUntil(haveFinished, 'every call ends');
    atEachPoint(cluster, () => undefined);
    cluster.killServer(0, { cutsPower: chance.oneIn(2) });
    await runUntil(isAtRest, 'the server comes to rest');
    const held = [...cluster.server.core.locks.active].flatMap((file) => file.locks.all());
    cluster.check(
      held.every(({ isBroken, undo }) => isBroken && !undo),
      'no lock outlasts its holder',
    );
    disk.cutPower();
    for (const { audit } of workloads) audit?.();
    if (cluster.failure) throw cluster.failure;
    return { ...cluster.counts, 'virtual ms': Math.round(timeline.now) };
  } catch (cause) {
    throw new Error(
      `seed ${seed} (${[...chosen]}) at ${timeline.now.toFixed(1)} ms: ${cause.message}`,
      { cause },
    );
  } finally {
    process.off('unhandledRejection', cluster.fail);
    cluster.dismantle();
    await new Promise(setImmediate);
  }
}

/** Adds up the counts of `count` runs. */
export async function simulateMany(firstSeed, count, plan) {
  const totals = {};
  for (let seed = firstSeed; seed < firstSeed + count; seed++) {
    const counts = await simulate(seed, plan);
    for (const [name, each] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + each;
  }
  return totals;
}
