// Each fault strikes just before a message arrives, or between two steps of the disk.
import { LEASE_MS } from './cluster.js';

/** On both sides of what a lease forgives. */
function duration({ chance }) {
  return chance.next() * chance.pick([20, LEASE_MS / 2, LEASE_MS * 1.5, LEASE_MS * 3]);
}

export const FAULTS = {
  reset: (_, wire) => wire.cut('client', 'server'),
  halfOpen: (_, wire) => wire.cut('client'),
  unnoticed: (_, wire) => wire.cut('server'),
  partition: (cluster, wire) => cluster.network.isolate(wire.client.host, duration(cluster)),
  clientFreeze: (cluster, wire) => wire.client.host.freeze(duration(cluster)),
  clientKill: (cluster, wire) => cluster.network.kill(wire.client.host, cluster.chance.oneIn(2)),
  serverFreeze: (cluster) => cluster.server?.host.freeze(duration(cluster)),
  serverKill: (cluster) => cluster.killServer(duration(cluster)),
  serverStop: (cluster) =>
    cluster.stopServer(duration(cluster), { cutsPower: cluster.chance.oneIn(2) }),
  powerCut: (cluster) => cluster.killServer(duration(cluster), { cutsPower: true }),
};

/** Calls `choose` at each point where a fault could strike. It gives the fault's name, or nothing. */
export function atEachPoint(cluster, choose) {
  const { network, disk, chance } = cluster;
  const strike = (wire) => {
    const name = choose();
    if (!name) return;
    const target =
      wire ??
      chance.pick(network.wires.filter(({ isBroken, client }) => !isBroken && !client.isClosed)) ??
      network.wires[0];
    if (!target) return;
    cluster.count(name);
    FAULTS[name](cluster, target);
  };
  network.onBoundary = strike;
  disk.onStep = strike;
}

/** A few kinds for each seed, some of which come in quick succession, and so hit a recovery. */
export function randomFaults(chance) {
  const kinds = Array.from({ length: 1 + chance.below(4) }, () => chance.pick(Object.keys(FAULTS)));
  let left = 2 + chance.below(7);
  let distance = chance.below(150);
  return () => {
    if (left === 0 || distance-- > 0) return undefined;
    left--;
    distance = chance.below(chance.pick([15, 60, 200]));
    return chance.pick(kinds);
  };
}
