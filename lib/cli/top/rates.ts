// What has happened between two looks at a server.
import { toText } from '../../base/byte-string.js';
import { nameOfProcedure } from '../../protocol/names.js';
import { type Activity, GET_ACTIVITY } from '../../protocol/procedures/activity.js';

interface Flow {
  requestsPerSecond: number;
  readBytesPerSecond: number;
  writtenBytesPerSecond: number;
}

interface Operation {
  procedure: string;
  perSecond: number;
  failuresPerSecond: number;
  medianUs: number;
  p99Us: number;
}

/** This is also the JSON of `dafs top`. */
export interface Rates extends Flow {
  time: string;
  seconds: number;
  sessions: number;
  openFiles: number;
  locks: { held: number; waiting: number; broken: number };
  operations: Operation[];
  /** Null for one that was not among the most active at the look before. */
  clients: (Record<keyof Flow, number | null> &
    Record<'clientId' | 'user' | 'address' | 'transport', string> &
    Record<'opens' | 'locks' | 'waits', number>)[];
  lockedFiles: Activity['files'];
}

function sum(numbers: number[]): number {
  return numbers.reduce((total, each) => total + each, 0);
}

/** As if the times in a bucket were spread evenly. */
function quantileUs(counts: number[], boundsNs: number[], fraction: number): number {
  let rank = fraction * sum(counts);
  for (const [index, count] of counts.entries()) {
    const low = boundsNs[index - 1] ?? 0;
    if (count > 0 && rank <= count)
      return Math.round(low + (((boundsNs[index] ?? low) - low) * rank) / count) / 1000;
    rank -= count;
  }
  return 0;
}

export function ratesBetween(before: Activity, now: Activity): Rates {
  const seconds = Math.max(now.atMs - before.atMs, 1) / 1000;
  const rate = (count: number, earlier = 0): number =>
    Math.round((Math.max(count - earlier, 0) / seconds) * 100) / 100;
  const operations = now.timings.flatMap(({ procedure, buckets, failures }) => {
    const earlier = before.timings.find((each) => each.procedure === procedure);
    const counts = buckets.map((count, index) => count - (earlier?.buckets[index] ?? 0));
    if (procedure === GET_ACTIVITY.number || sum(counts) <= 0) return [];
    return {
      procedure: nameOfProcedure(procedure),
      perSecond: rate(sum(counts)),
      failuresPerSecond: rate(failures, earlier?.failures),
      medianUs: quantileUs(counts, now.boundsNs, 0.5),
      p99Us: quantileUs(counts, now.boundsNs, 0.99),
    };
  });
  const clients = now.clients.map((client) => {
    const { number, name, user, address, transport, opens, locks, waits } = client;
    const earlier = before.clients.find((each) => each.number === number);
    // One that has only now come into the list may have done all that long ago.
    const rateOf = (key: 'requests' | 'bytesRead' | 'bytesWritten'): number | null =>
      earlier || number > before.lastNumber ? rate(client[key], earlier?.[key]) : null;
    return {
      ...{ clientId: toText(name), user: toText(user), address, transport, opens, locks, waits },
      requestsPerSecond: rateOf('requests'),
      readBytesPerSecond: rateOf('bytesRead'),
      writtenBytesPerSecond: rateOf('bytesWritten'),
    };
  });
  return {
    time: new Date().toISOString(),
    seconds,
    requestsPerSecond: Math.round(sum(operations.map(({ perSecond }) => perSecond)) * 100) / 100,
    readBytesPerSecond: rate(now.bytesRead, before.bytesRead),
    writtenBytesPerSecond: rate(now.bytesWritten, before.bytesWritten),
    sessions: now.sessions,
    openFiles: now.openFiles,
    locks: { held: now.held, waiting: now.waiting, broken: now.broken },
    operations: operations.sort((a, b) => b.perSecond - a.perSecond),
    clients: clients.sort((a, b) => (b.requestsPerSecond ?? -1) - (a.requestsPerSecond ?? -1)),
    lockedFiles: now.files.map((each) => ({
      ...each,
      path: toText(each.path),
      holder: toText(each.holder),
    })),
  };
}
