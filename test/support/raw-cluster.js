// Several raw clients of one server that can be restarted, for tests of locks, fences and recovery.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import tap from 'tap';

import { dialRaw, startLoopbackServer } from './raw-client.js';
import { BYTE_ORDERS, PROCEDURES } from './raw-messages.js';

export const LockType = {
  READ: 1,
  WRITE: 2,
  READ_WAITING: 3,
  WRITE_WAITING: 4,
  ABORT: 5,
  FORFEIT: 1000,
  ACKNOWLEDGE: 1001,
  WITHDRAW: 1002,
};
export const LockOption = { RECLAIM: 1, PERSIST: 2, AUTORECOVER: 4, REPAIR: 8 };
export const TO_THE_END = 2n ** 64n - 1n;

/** Raw clients renew nothing, so this outlasts any test. */
export const LONG_LEASE_MS = 3_600_000;
export const SHORT_LEASE_MS = 100;

/** The arguments of LOCK, LOCKT or LOCKU: a write lock on the first ten bytes, but for `others`. */
export function locking(open, others) {
  return { ...open, type: LockType.WRITE, owner: 'owner', position: 0, length: 10, ...others };
}

/** The arguments of an inline write, or of an append. */
export function writing(open, data, others) {
  return { ...open, stability: 2, length: data.length, data, ...others };
}

/** The arguments of an OPEN with CLAIM_PREVIOUS. */
export function reopening({ file }, others) {
  return { claim: 1, file, owner: 'owner', access: 3, ...others };
}

/** How CHECK_RESPONSE and FETCH_RESPONSE name the request that got this reply. */
export function transactionOf(client, name, { header: { stream, sequence } }) {
  const { sessionId } = client.terms;
  return { sessionId, stream, sequence, procedure: PROCEDURES[name].number };
}

class Cluster {
  /** Clients take turns at the byte orders. Each keeps its own. */
  #byteOrders = new Map();

  constructor(t) {
    this.t = t;
  }

  async start(options) {
    const settings = { root: this.root, leaseMs: LONG_LEASE_MS, ...options };
    Object.assign(this, await startLoopbackServer(this.t, settings));
  }

  async restart(options) {
    await this.server.close();
    await this.start(options);
  }

  dial(clientName) {
    const orders = this.#byteOrders;
    if (!orders.has(clientName)) orders.set(clientName, BYTE_ORDERS[orders.size % 2]);
    return dialRaw(this.t, this.url, orders.get(clientName));
  }

  /** A new session of the client with this name. Another `clientVerifier` means that it restarted. */
  async join(clientName, terms) {
    const client = await this.dial(clientName);
    return client.start({ clientName, clientVerifier: 'first', responseCache: 1, ...terms });
  }

  /** A new session, and its open of the file `a`. */
  async opener(clientName, opening) {
    const client = await this.join(clientName);
    return [client, await client.open('a', opening)];
  }
}

/** `body` gets a cluster on a new directory, in which the file `a` holds the ten digits. */
export function testCluster(name, body, serverOptions) {
  tap.test(name, async (t) => {
    const cluster = new Cluster(t);
    await cluster.start(serverOptions);
    writeFileSync(join(cluster.root, 'a'), '0123456789');
    await body(t, cluster);
  });
}
