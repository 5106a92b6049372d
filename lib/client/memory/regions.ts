import { isSharedArrayBuffer } from 'node:util/types';

import { DafsError, hasCode, invalidType, invalidValue } from '../../base/errors.js';
import { type Connection, type Registration } from '../../transport/connection.js';
import { Heap, Memory } from '../../transport/memory.js';
import { checkUsable, noteFreed } from './buffer-checks.js';

/** Memory that the client has offered to the server. */
export interface Region {
  readonly memory: Memory;
  readonly bytes: number;
  /** Undefined if the server cannot reach the memory, so that its data must be staged. */
  registration: Registration | undefined;
  /** How many requests name it. */
  users: number;
  /** The regions of the same memory on each of a client's links, this one included. */
  twins?: Map<Regions, Region> | undefined;
}

/** One server at a time has a buffer, or revoking it from one would spoil the transfers of another. */
function isUsedElsewhere(region: Region | undefined, twins: Region['twins']): boolean {
  for (const twin of twins?.values() ?? []) if (twin !== region && twin.users > 0) return true;
  return false;
}

/** Stands in while there is no connection. No request that names it is sent. */
const PENDING: Registration = { key: 0, address: 0 };

// The native side of a buffer goes when the buffer does, also one of a client that has closed.
const collected = new FinalizationRegistry<() => void>((cleanUp) => {
  cleanUp();
});

/** A client's registered memory. */
export class Regions {
  registeredBytes = 0;
  /** How often memory has been registered, other than anew after a reconnect. */
  registrations = 0;
  /** Called when memory cannot be locked. Tells whether it has given some back. */
  onShortage: () => boolean = () => false;
  private readonly heap = new Heap();
  private readonly byBuffer = new WeakMap<ArrayBufferLike, Region>();
  private readonly offered = new Set<Region>();
  private readonly adopted = new Set<Region>();

  private connection: Connection | undefined;
  /** Whether the server maps our memory, and so can reach it without a connection. */
  private isMapped: boolean;

  constructor(
    connection: Connection,
    /** The most that the server maps. */
    private readonly limitBytes: () => number,
    /** Where the application's memory is, unless it is here. */
    private readonly lender?: Regions,
  ) {
    this.connection = connection;
    this.isMapped = connection.transport === 'shm';
  }

  /** Whether memory other than our own can be registered now. */
  get reachesAnyMemory(): boolean {
    return this.connection !== undefined && !this.isMapped;
  }

  get pinsMemory(): boolean {
    return this.connection?.transport === 'rdma';
  }

  /** Count as one of its `users` before anything else runs. */
  find(buffer: ArrayBufferLike): Region | undefined {
    const own = this.byBuffer.get(buffer);
    if (!own) return this.lender && this.borrow(buffer, this.lender);
    return own.twins && isUsedElsewhere(own, own.twins) ? undefined : own;
  }

  /** `sparedBytes` of the server's limit are left for others. */
  allocate(bytes: number, sparedBytes = 0): Buffer<ArrayBuffer> {
    if (this.isMapped && this.registeredBytes + bytes + sparedBytes > this.limitBytes()) {
      const reason = `the server maps at most ${this.limitBytes()} bytes for a client (its limits.registeredBytes); free() some`;
      throw new DafsError('ENOMEM', reason);
    }
    const { buffer, memory } = this.heap.allocate(bytes);
    try {
      const region = this.despiteShortage(this.offer.bind(this, buffer, memory));
      this.byBuffer.set(buffer, region);
      collected.register(buffer, this.cleanUpOf(region));
    } catch (error) {
      memory.discard(buffer);
      memory.release();
      throw error;
    }
    return Buffer.from(buffer);
  }

  /** `adopted` gives its region if it has one from `adopt`, which then passes to the application. */
  register(shared: SharedArrayBuffer, adopted: () => Region | undefined): void {
    if (!isSharedArrayBuffer(shared)) {
      const expected = 'a SharedArrayBuffer; for other registered memory use allocate()';
      throw invalidType('buffer', expected, shared);
    }
    checkUsable(new Uint8Array(shared));
    if (shared.byteLength === 0) throw invalidValue('An empty buffer cannot be registered');
    if (this.byBuffer.has(shared)) return;
    this.byBuffer.set(shared, adopted() ?? this.despiteShortage(this.adopt.bind(this, shared)));
  }

  /** Registers it until `withdraw`. `find` does not know of it. */
  adopt(shared: SharedArrayBuffer): Region {
    const memory = Memory.adopt(shared);
    try {
      const region = this.offer(shared, memory);
      this.adopted.add(region);
      return region;
    } catch (error) {
      memory.release();
      throw error;
    }
  }

  free(target: ArrayBufferView | SharedArrayBuffer): void {
    if (!ArrayBuffer.isView(target) && !isSharedArrayBuffer(target)) {
      throw invalidType('buffer', 'a Buffer from allocate() or a SharedArrayBuffer', target);
    }
    if (ArrayBuffer.isView(target)) checkUsable(target);
    const buffer = ArrayBuffer.isView(target) ? target.buffer : target;
    const region = this.byBuffer.get(buffer);
    if (!region) throw invalidValue('The buffer was not allocated or registered by this client');
    if (!isSharedArrayBuffer(buffer) && target.byteLength !== region.bytes) {
      throw invalidValue('Only the whole of an allocated buffer can be freed, not a part of it');
    }
    if (region.users > 0 || isUsedElsewhere(region, region.twins)) {
      const reason = 'requests are still using the buffer; wait for them first';
      throw new DafsError('EBUSY', reason, { syscall: 'free' });
    }
    this.byBuffer.delete(buffer);
    this.withdraw(region);
    if (!isSharedArrayBuffer(buffer)) {
      noteFreed(buffer);
      region.memory.discard(buffer);
    }
  }

  withdraw(region: Region): void {
    if (!this.offered.delete(region)) return;
    this.deregister(region);
    this.registeredBytes -= region.bytes;
    region.twins?.delete(this);
    if (!this.lender) for (const [other, twin] of region.twins ?? []) other.withdraw(twin);
    if (this.adopted.delete(region)) region.memory.release();
  }

  /** Call when the connection has closed. */
  detach(): void {
    for (const region of this.offered) if (this.deregister(region)) region.registration = PENDING;
    this.connection = undefined;
  }

  /** Offers all the memory to a new connection, or none. */
  attach(connection: Connection): void {
    const made = new Map<Region, Registration | undefined>();
    try {
      for (const region of this.offered) made.set(region, connection.register(region.memory));
    } catch (error) {
      for (const registration of made.values())
        if (registration) connection.deregister(registration);
      throw error;
    }
    for (const [region, registration] of made) region.registration = registration;
    this.connection = connection;
    this.isMapped = connection.transport === 'shm';
  }

  /**
   * Call before requests are told that they have failed without a reply. On shm a stalled server
   * could still finish a transfer, so memory that is in use is taken out of its reach for good.
   */
  revokeInUse(): void {
    for (const region of this.takeBackInUse()) this.deregister(region);
  }

  /** As `revokeInUse`, for requests that are to be sent again. Only tcp can reach what it gives. */
  takeBackInUse(): Region[] {
    const inUse = this.isMapped ? [...this.offered].filter(({ users }) => users > 0) : [];
    for (const region of inUse) {
      region.memory.revoke();
      for (const [other, twin] of region.twins ?? []) if (twin !== region) other.deregister(twin);
    }
    return inUse;
  }

  close(): void {
    for (const region of this.offered) this.withdraw(region);
    this.heap.close();
  }

  /** Undefined if the data is to be copied. */
  private borrow(buffer: ArrayBufferLike, lender: Regions): Region | undefined {
    const original = lender.byBuffer.get(buffer);
    if (!original) return undefined;
    const known = original.twins?.get(this);
    if (original.users > 0 || isUsedElsewhere(known, original.twins)) return undefined;
    if (known) return known;
    // Half of what the server maps is left for staging.
    const hasRoom =
      !this.isMapped || this.registeredBytes + original.bytes <= this.limitBytes() / 2;
    if (!this.connection || !hasRoom) return undefined;
    try {
      const region = this.offer(buffer, original.memory);
      region.twins = (original.twins ??= new Map([[lender, original]])).set(this, region);
      return region;
    } catch (error) {
      // Memory that cannot be registered is still usable: its data is copied.
      if (!(error instanceof DafsError)) throw error;
      return undefined;
    }
  }

  /** Whether it was registered. */
  private deregister(region: Region): boolean {
    const { registration } = region;
    if (registration && registration !== PENDING) this.connection?.deregister(registration);
    region.registration = undefined;
    return registration !== undefined;
  }

  private offer(buffer: ArrayBufferLike, memory: Memory): Region {
    const meanwhile = isSharedArrayBuffer(buffer) ? undefined : PENDING;
    const registration = this.connection ? this.connection.register(memory) : meanwhile;
    const region = { memory, bytes: buffer.byteLength, registration, users: 0 };
    this.offered.add(region);
    if (registration) this.registrations++;
    this.registeredBytes += region.bytes;
    return region;
  }

  private despiteShortage(offer: () => Region): Region {
    try {
      return offer();
    } catch (error) {
      if (!hasCode(error, 'ENOMEM') || !this.onShortage()) throw error;
      return offer();
    }
  }

  // A method of its own, so that the function cannot hold on to the buffer.
  private cleanUpOf(region: Region): () => void {
    return () => {
      this.withdraw(region);
      region.memory.release();
    };
  }
}
