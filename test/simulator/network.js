// Connections that behave as those of the tcp provider do, and fail in the ways that a network does.
import { DafsError } from '../../dist/base/errors.js';
import { Staging } from '../../dist/client/memory/staging.js';
import { MAX_TRANSFER_BYTES } from '../../dist/protocol/types.js';
import { wireMemory } from '../../dist/protocol/wire.js';
import { Heap } from '../../dist/transport/memory.js';

const LATENCY_MS = 0.4;
const output = wireMemory(Buffer.alloc(16384));
const nothing = () => {};

// Memory that the simulated peer can reach is plain memory. Staging is large, and is used again by
// the next run.
const spareStaging = [];
const staging = [];
Heap.prototype.allocate = (bytes) => {
  const isStaging = bytes === MAX_TRANSFER_BYTES;
  const buffer = (isStaging && spareStaging.pop()) || new ArrayBuffer(bytes);
  if (isStaging) staging.push(buffer);
  return { buffer, memory: { buffer, revoke: nothing, discard: nothing, release: nothing } };
};
Heap.prototype.close = nothing;
Staging.prototype.close = nothing;
FinalizationRegistry.prototype.register = nothing;

let lastKey = 0;

class Endpoint {
  transport = 'tcp';
  output = output;
  isClosed = false;
  regions = new Map();
  #lastArrival = 0;
  #transfers = new Set();

  constructor(wire, host) {
    this.wire = wire;
    this.host = host;
  }

  beginMessage() {
    return 0;
  }

  send(length) {
    const message = wireMemory(Buffer.from(output.bytes.subarray(0, length)));
    const { network } = this.wire;
    this.#toPeer(() => {
      network.onBoundary(this.wire);
      if (this.wire.isBroken || this.peer.isClosed || this.peer.host.isDead) return;
      this.peer.handler?.onMessage(message, 0, length);
    });
  }

  setReceiveDepth(depth) {
    return depth;
  }

  setInterest() {}

  register({ buffer }) {
    this.regions.set(++lastKey, buffer);
    return { key: lastKey, address: 0 };
  }

  deregister({ key }) {
    this.regions.delete(key);
  }

  readRemote(buffers) {
    return this.#transfer(buffers, (parts) => Buffer.concat(parts));
  }

  writeRemote(buffers, data) {
    const copy = Buffer.from(data);
    return this.#transfer(buffers, (parts) => {
      parts.reduce((at, part) => (at < copy.length ? at + copy.copy(part, 0, at) : at), 0);
    });
  }

  close(reason = new DafsError('ECANCELED', 'the connection was closed')) {
    if (this.isClosed) return;
    this.hangUp();
    this.end(reason);
  }

  /** What the kernel does for a process that has died. */
  hangUp() {
    this.#toPeer(() => this.peer.end(new DafsError('ECONNRESET')));
  }

  end(error) {
    if (this.isClosed) return;
    this.isClosed = true;
    for (const reject of this.#transfers) reject(error);
    this.handler?.onClose(error);
  }

  #toPeer(arrive) {
    if (this.isClosed) return;
    const { chance, timeline } = this.wire.network;
    this.#lastArrival = Math.max(this.#lastArrival, timeline.now + chance.delay(LATENCY_MS));
    this.peer.host.at(this.#lastArrival, () => this.wire.isBroken || arrive());
  }

  #transfer(remote, work) {
    const { buffers } = remote.copy();
    const { peer } = this;
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw new DafsError('ECONNRESET');
      this.#transfers.add(reject);
      this.#toPeer(() => {
        if (peer.isClosed) return;
        const partOf = ({ key, address, length }) => {
          if (!peer.regions.has(key)) throw new Error('a request has named unregistered memory');
          return Buffer.from(peer.regions.get(key), address, length);
        };
        const result = work(buffers.map(partOf));
        peer.#toPeer(() => {
          this.#transfers.delete(reject);
          resolve(result);
        });
      });
    });
  }
}

class Wire {
  /** Nothing more arrives. */
  isBroken = false;

  constructor(network, clientHost, serverHost) {
    this.network = network;
    this.client = new Endpoint(this, clientHost);
    this.server = new Endpoint(this, serverHost);
    this.client.peer = this.server;
    this.server.peer = this.client;
  }

  /** Only the named ends notice. */
  cut(...noticing) {
    this.isBroken = true;
    for (const name of noticing) {
      const { host } = this[name];
      host.after(this.network.chance.delay(2), () => this[name].end(new DafsError('ECONNRESET')));
    }
  }
}

export class Network {
  wires = [];
  /** The server's host and its `accept`, while it listens. */
  listener;
  /** Called before each message arrives. */
  onBoundary = nothing;
  #isolatedUntil = new Map();

  constructor(timeline, chance) {
    this.timeline = timeline;
    this.chance = chance;
  }

  /** What a client on `host` takes from its surroundings. */
  worldOf(host) {
    return {
      clock: host,
      random: () => this.chance.next(),
      open: (_transport, _to, signal) => this.#open(host, signal),
    };
  }

  /** All that the host sends, or is sent, vanishes. */
  isolate(host, durationMs) {
    this.#isolatedUntil.set(host, this.timeline.now + durationMs);
    for (const wire of this.wires) if (wire.client.host === host) wire.cut();
  }

  /** With `isSilent`, its kernel has gone too. */
  kill(host, isSilent) {
    host.isDead = true;
    if (this.listener?.host === host) this.listener = undefined;
    for (const wire of this.wires) {
      for (const end of [wire.client, wire.server]) {
        if (end.host !== host) continue;
        if (isSilent) wire.cut();
        else end.hangUp();
      }
    }
  }

  dismantle() {
    spareStaging.push(...staging.splice(0));
  }

  #open(host, signal) {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      signal.addEventListener('abort', () => reject(signal.reason));
      if (this.timeline.now < (this.#isolatedUntil.get(host) ?? 0)) return;
      host.after(this.chance.delay(LATENCY_MS), () => {
        const { listener } = this;
        if (signal.aborted || !listener) return reject(new DafsError('ECONNREFUSED'));
        const wire = new Wire(this, host, listener.host);
        this.wires.push(wire);
        listener.accept(wire.server);
        resolve(wire.client);
      });
    });
  }
}
