// What `dafs top` is told.
import { toByteString } from '../../base/byte-string.js';
import { type Activity } from '../../protocol/procedures/activity.js';
import { sourceOf } from '../../transport/peer.js';
import { isListed, type Principal } from '../auth/principal.js';
import { shownNameOf } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { type FileState } from '../files/file-states.js';
import { userNameOf } from '../limits/refusals.js';
import { placeOfLocks } from '../locks/lock-records.js';
import { type ClientKey } from '../state/records.js';
import { BOUNDS_NS } from './meter.js';
import { countLocks, statsOf } from './stats.js';

// With these, all of it fits in ACTIVITY_BYTES.
const MAX_ROWS = 64;
const MAX_TEXT_BYTES = 256;

/** Not within a character of UTF-8. */
function cut(text: string): string {
  return text.length > MAX_TEXT_BYTES
    ? `...${text.slice(3 - MAX_TEXT_BYTES).replace(/^[\x80-\xbf]{1,3}/, '')}`
    : text;
}

/** It shows names and paths of every user. */
export function mayWatch({ monitors }: ServerContext, principal: Principal): boolean {
  const isOwner = [0, process.geteuid?.() ?? 0].some((uid) => principal.id === `local uid:${uid}`);
  return isOwner || isListed(principal, monitors);
}

function clientsOf({ clients }: ServerContext): Activity['clients'] {
  return [...clients.byKey.values()]
    .sort((a, b) => b.traffic.lastMs - a.traffic.lastMs)
    .slice(0, MAX_ROWS)
    .map(({ key, arrival, principal, sessions: [session], traffic, opens, usage, waits }) => ({
      ...traffic,
      number: arrival,
      name: cut(shownNameOf(key)),
      user: cut(toByteString(userNameOf(principal))),
      address: session ? (session.peer.address ?? sourceOf(session.peer)) : '',
      transport: session?.connection.transport ?? '',
      ...{ opens: opens.size, locks: usage.locks, waits },
    }));
}

/** The one that the first waiter waits for; or else, one that is alive. */
function holderOf({ locks, queue }: FileState): ClientKey {
  const [first] = queue?.all() ?? [];
  const obstacle = first && locks.obstacleTo(first.wish);
  const all = locks.all();
  return (obstacle ?? all.find(({ isBroken }) => !isBroken) ?? all[0])?.client ?? '';
}

function filesOf(server: ServerContext): Activity['files'] {
  return [...server.locks.active]
    .map((state) => ({ state, ...countLocks([state]) }))
    .filter(({ held, waiting, broken }) => held + waiting + broken > 0)
    .sort((a, b) => b.broken - a.broken || b.waiting - a.waiting || b.held - a.held)
    .slice(0, MAX_ROWS)
    .map(({ state, ...counts }) => ({
      ...counts,
      path: cut(`/${server.store.pathOf(state.file, placeOfLocks(server, state.file)).join('/')}`),
      holder: cut(shownNameOf(holderOf(state))),
    }));
}

export function activityOf(server: ServerContext): Activity {
  const { meter, clients } = server;
  return {
    ...statsOf(server),
    ...countLocks(server.locks.active),
    atMs: Math.floor(performance.now() - meter.startMs),
    lastNumber: [...clients.byKey.values()].reduce(
      (most, { arrival }) => Math.max(most, arrival),
      0,
    ),
    boundsNs: BOUNDS_NS,
    timings: Array.from(meter.timings, ([procedure, { buckets, failures }]) => ({
      procedure,
      buckets,
      failures: [...failures.values()].reduce((sum, count) => sum + count, 0),
    })),
    clients: clientsOf(server),
    files: filesOf(server),
  };
}
