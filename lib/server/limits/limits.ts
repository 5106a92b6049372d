import { z } from 'zod';

import { wholeNumber } from '../../base/options.js';
import { softLimit, usualPinnedBytes } from '../../base/process-limits.js';
import { FIRST_MESSAGE_BYTES } from '../../protocol/header.js';
import { MAX_BATCH_REQUESTS } from '../../protocol/procedures/batch.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { MAX_MESSAGE_BYTES } from '../../transport/limits.js';

/** How much of a server its clients may take. docs/limits.md has the defaults. */
export interface LimitOptions {
  /** Of one request or reply. */
  messageBytes?: number | undefined;
  /** Of one direct read or write, and so of an atomic append. */
  transferBytes?: number | undefined;
  /** That one session may have outstanding. */
  batchRequests?: number | undefined;
  /** Names from the root of an export. */
  pathDepth?: number | undefined;
  /** File descriptors that the server may use. Lower it if other parts of the process need many. */
  descriptors?: number | undefined;
  sessions?: number | undefined;
  sessionsPerUser?: number | undefined;
  /** Connections that have yet to authenticate. */
  handshakes?: number | undefined;
  /** The time that each has for it. */
  handshakeMs?: number | undefined;
  /** Open files of one client. */
  opens?: number | undefined;
  opensPerUser?: number | undefined;
  /** Ranges that one client holds or waits for. */
  locks?: number | undefined;
  locksPerUser?: number | undefined;
  /** Persistent, autorecovery and broken ones together. */
  durableLocksPerFile?: number | undefined;
  /** Memory of one client that the server maps, on shm. */
  registeredBytes?: number | undefined;
  /** Copies of file data that all clients together may read by reference, on rdma. */
  optimisticBytes?: number | undefined;
  /** That one trusted client may register. */
  credentials?: number | undefined;
}

const KIB = 1024;
const MIB = 1024 * KIB;
const MANY = 2 ** 24;

/** A part of the descriptors that this process may have, up to `most`. */
function ofDescriptors(share: number, most: number): () => number {
  return () => Math.min(Math.ceil(softLimit('open files') * share), most);
}

const count = wholeNumber(1, MANY);

export const limitsSchema = z.object({
  messageBytes: wholeNumber(FIRST_MESSAGE_BYTES, MAX_MESSAGE_BYTES).default(MAX_MESSAGE_BYTES),
  transferBytes: wholeNumber(64 * KIB, MAX_TRANSFER_BYTES).default(MAX_TRANSFER_BYTES),
  batchRequests: wholeNumber(1, MAX_BATCH_REQUESTS).default(MAX_BATCH_REQUESTS),
  pathDepth: wholeNumber(1, 2048).default(512),
  descriptors: wholeNumber(64, MANY).default(ofDescriptors(1, MANY)),
  sessions: count.default(4096),
  sessionsPerUser: count.default(3072),
  // A client that moves to a faster transport has two connections for a moment.
  handshakes: wholeNumber(2, MANY).default(ofDescriptors(1 / 8, 4096)),
  handshakeMs: wholeNumber(100, 3600_000).default(30_000),
  opens: count.default(ofDescriptors(3 / 5, 2 ** 17)),
  opensPerUser: count.default(ofDescriptors(3 / 4, 2 ** 19)),
  locks: count.default(2 ** 14),
  locksPerUser: count.default(2 ** 18),
  durableLocksPerFile: count.default(1024),
  // Half of the least is the client's own staging.
  registeredBytes: wholeNumber(16 * MIB, 2 ** 43).default(2 ** 36),
  optimisticBytes: wholeNumber(0, 2 ** 43).default(usualPinnedBytes),
  credentials: count.default(1024),
});

export type Limits = z.output<typeof limitsSchema>;
