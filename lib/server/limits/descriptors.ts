// Shares out the server's file descriptors. The limits on sessions and opens add up to more than
// there are, so that one client can use most of them when nobody else does.
import { type Connection } from '../../transport/connection.js';

/** Node.js, the addon and the listeners have these open. */
const FIXED_DESCRIPTORS = 40;
/** An export has its root directory open, and its journal and lock in the state directory. */
const EXPORT_DESCRIPTORS = 4;
/** For path walks in progress, directory listings, the metrics port and other servers of a cell. */
const WORKING_SHARE = 1 / 16;
/** TLS takes the socket, and both ends of the socket pair that leads to the addon. */
export const TLS_DESCRIPTORS = 3;
/** A client that holds less than this, or less than 1/64 of the pool, may use the pool's last part. */
const FEW_DESCRIPTORS = 8;

export function descriptorsOf({ carrier }: Connection): number {
  return carrier ? TLS_DESCRIPTORS : 1;
}

/** A request for descriptors, and how many the client and its user hold already. */
export interface Demand {
  readonly purpose: 'session' | 'use' | 'reclaim';
  readonly count: number;
  readonly heldByClient: number;
  readonly heldByUser: number;
}

export class DescriptorPool {
  /** By the connections and the open files of all clients. */
  used = 0;
  /** Is called when a client is about to open a file. */
  onUse: (() => void) | undefined;
  /** The most that one user's connections may take. */
  readonly maxConnectionsPerUser: number;
  private readonly size: number;
  /** Connections without a session have these even when the pool is empty, so that clients can reconnect. */
  private readonly handshakeReserve: number;

  constructor(total: number, exportCount: number) {
    const own = FIXED_DESCRIPTORS + exportCount * EXPORT_DESCRIPTORS + total * WORKING_SHARE;
    this.handshakeReserve = Math.max(3 * TLS_DESCRIPTORS, Math.floor(total / 64));
    this.size = Math.floor(Math.max(total - own - this.handshakeReserve, total / 4));
    this.maxConnectionsPerUser = Math.floor(total / 2);
  }

  /** How many descriptors the connections without a session may have now. */
  get roomForHandshakes(): number {
    return this.handshakeReserve + Math.max(this.size - this.used, 0);
  }

  /** The fuller the pool is, the less a client must hold to get more. */
  allows({ purpose, count, heldByClient, heldByUser }: Demand): boolean {
    const { size } = this;
    const fullness = (this.used + count) / size;
    if (fullness <= 7 / 8) return true;
    if (purpose === 'reclaim') return fullness <= 1;
    const isModestUser = heldByUser < size / 2;
    // New sessions stop short of the end, so that those that exist can still open a file.
    if (purpose === 'session') return isModestUser && fullness <= 31 / 32;
    if (fullness <= 15 / 16) return heldByClient < size / 4;
    return isModestUser && heldByClient < Math.max(FEW_DESCRIPTORS, size / 64) && fullness <= 1;
  }
}
