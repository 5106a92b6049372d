import { addon } from '../../transport/addon.js';
import { type Transport } from '../../transport/connection.js';
import { type ServerContext } from '../context.js';
import { type FileState } from '../files/file-states.js';

export interface ServerStats {
  /** What clients can connect over. */
  transports: Transport[];
  sessions: number;
  /** Connections that have no session yet. */
  handshakes: number;
  /** How often a caller has failed to authenticate. */
  refusedLogins: number;
  /** How many requests all sessions together may have in progress now. */
  credits: number;
  openFiles: number;
  /** Ranges that are locked or broken. */
  locks: number;
  /** Clients of the last run that have yet to reclaim. While there are any, it is the grace period. */
  awaitedClients: number;
  /** Open files that clients may now read without a request. */
  optimisticFiles: number;
  requests: number;
  bytesRead: number;
  bytesWritten: number;
  /** Batch writes that went to the store as part of a larger one. */
  gatheredWrites: number;
  /** Messages that reported batch requests over a back-control channel. */
  notices: number;
  /** Groups of appends that shared one write and one sync of their file. */
  appendSyncs: number;
  /** Data that was read into the server's own memory, to be sent from there. The servers of one thread share the count. */
  bytesStaged: number;
  /** Kept replies that clients have fetched after losing a connection. */
  replays: number;
  /** Clients that have lost their opens and locks by being silent. */
  expiredLeases: number;
}

export interface LockCounts {
  held: number;
  waiting: number;
  broken: number;
}

export function countLocks(files: Iterable<FileState>): LockCounts {
  const counts = { held: 0, waiting: 0, broken: 0 };
  for (const { locks, queue } of files) {
    counts.held += locks.size - locks.brokenCount;
    counts.broken += locks.brokenCount;
    counts.waiting += queue?.size ?? 0;
  }
  return counts;
}

export function statsOf(server: ServerContext): ServerStats {
  const { budget, counters, upgrades, sessions, files, locks, grace } = server;
  return {
    transports: upgrades.rdmaPort === 0 ? ['shm', 'tcp'] : ['shm', 'rdma', 'tcp'],
    sessions: [...sessions.values()].filter(({ state }) => state === 'authenticated').length,
    handshakes: server.handshakes.count,
    credits: budget.granted,
    openFiles: files.openCount,
    locks: [...locks.active].reduce((sum, state) => sum + state.locks.size, 0),
    awaitedClients: grace.awaitedCount,
    optimisticFiles: server.lender.loanCount,
    bytesStaged: addon().count().bytesStaged,
    ...counters,
  };
}
