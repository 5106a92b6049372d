import { codeOfErrno, DafsError } from '../base/errors.js';
import { type WireMemory } from '../protocol/wire.js';
import { addon, native } from './addon.js';
import {
  type DoneListener,
  type Endpoint,
  type Engine,
  engine,
  errorOf,
  Interest,
  type Outcome,
} from './engine.js';
import { MAX_MESSAGE_BYTES } from './limits.js';
import { type Memory } from './memory.js';
import { isLoopback } from './peer.js';
import { Command, CompletionKind, Operation, TRANSPORT_NUMBERS } from './records.js';
import { type RemoteBuffers } from './remote-buffers.js';

export type Transport = keyof typeof TRANSPORT_NUMBERS;

/** A numeric host and a port; for shm, a socket path, or an abstract name that starts with '@'. */
export interface Address {
  address: string;
  port: number;
  /** On rdma: the server is to lend memory on it, and the client to read that. */
  isForReferences?: boolean;
  /** On rdma: the IP type of service of the connection's packets. */
  typeOfService?: number | undefined;
}

export interface ConnectionHandler {
  /** The message is valid only until this returns. */
  onMessage(memory: WireMemory, at: number, length: number): void;
  /** Called once, also after `close()`. */
  onClose(error: DafsError): void;
}

/** How the peer names registered memory. */
export interface Registration {
  readonly key: number;
  readonly address: number;
}

/** A connection on any provider. csrc/transport/provider.h states the rules that all three keep. */
export class Connection implements Endpoint {
  handler: ConnectionHandler | undefined;
  /** Whether nobody on a network can read it: it is encrypted, or stays on this host. */
  isPrivate = false;
  /** Where it was made to, unless it is carried. */
  peerAddress: Address | undefined;
  /** Where JavaScript carries its bytes. It is called when there will be no more. */
  carrier: (() => void) | undefined;
  /** Settles when the connection is made, or cannot be. */
  private connecting: { resolve(): void; reject(error: Error): void } | undefined;
  private readonly engine: Engine = engine();
  /** Where messages are written. */
  readonly output: WireMemory = this.engine.output;
  private interest: number = Interest.NONE;
  private closed = false;

  constructor(
    readonly id: number,
    readonly transport: Transport,
  ) {
    this.engine.endpoints.set(id, this);
  }

  /** Rejects with the reason of `signal` if that aborts first. */
  static async open(transport: Transport, to: Address, signal?: AbortSignal): Promise<Connection> {
    signal?.throwIfAborted();
    // Connecting can find that the RDMA event channel has failed, which the next poll reports.
    engine().run();
    const id = native((loaded) =>
      loaded.connect(
        TRANSPORT_NUMBERS[transport],
        to.address,
        to.port,
        to.isForReferences,
        to.typeOfService,
      ),
    );
    const connection = new Connection(id, transport);
    connection.peerAddress = to;
    connection.isPrivate = transport === 'shm' || isLoopback(to.address);
    await connection.established(signal);
    return connection;
  }

  /** For the side that connects. */
  async established(signal: AbortSignal | undefined): Promise<void> {
    const giveUp = (): void => {
      this.close(signal?.reason as DafsError);
    };
    signal?.addEventListener('abort', giveUp);
    try {
      this.setInterest(Interest.PATIENT);
      await new Promise<void>((resolve, reject) => (this.connecting = { resolve, reject }));
      // It may have closed again in the same batch, with no handler there to hear of it.
      if (this.closed) throw new DafsError('ECONNRESET', 'the peer closed the connection');
    } finally {
      signal?.removeEventListener('abort', giveUp);
      this.setInterest(Interest.NONE);
    }
  }

  /** Returns an offset in `output` with room for the longest message. Follow with `send`. */
  beginMessage(): number {
    const at = this.engine.begin(Operation.SEND, MAX_MESSAGE_BYTES);
    this.output.view.setUint32(at + Command.CONNECTION, this.id, true);
    return at + Command.SIZE;
  }

  send(length: number): void {
    this.engine.commit(length);
  }

  /** Sets how many messages the peer may send unanswered. Returns the number there is room for. */
  setReceiveDepth(depth: number): number {
    return addon().setReceiveDepth(this.id, depth);
  }

  /** On shm, a peer that registers more than this is cut off. */
  limitPeerMemory(bytes: number): void {
    addon().limitPeerMemory(this.id, bytes);
  }

  setInterest(wanted: number): void {
    // Polling would keep the carrier from running.
    const interest = this.carrier && wanted === Interest.EAGER ? Interest.PATIENT : wanted;
    if (interest === this.interest || (this.closed && interest !== Interest.NONE)) return;
    this.engine.changeInterest(this.interest, interest);
    this.interest = interest;
  }

  /** Offers memory to the peer. Undefined if this transport cannot reach such memory. */
  register(memory: Memory): Registration | undefined {
    const registered = native((loaded) => loaded.register(this.id, memory.id));
    this.engine.run();
    return registered && { key: registered[0], address: registered[1] };
  }

  deregister({ key }: Registration): void {
    this.engine.submit();
    addon().deregister(this.id, key);
    this.engine.run();
  }

  /** Writes into the peer's memory. A message sent after this resolves arrives after the data. */
  async writeRemote(to: RemoteBuffers, data: Uint8Array): Promise<void> {
    const at = this.beginRemote(Operation.RDMA_WRITE, to, data.length);
    this.output.bytes.set(data, at);
    await this.finishRemote(to.encodedBytes + data.length);
  }

  /** The data is the payload of the outcome. */
  startRemoteRead(from: RemoteBuffers, listener: DoneListener): void {
    this.beginRemote(Operation.RDMA_READ, from, 0);
    this.engine.commit(from.encodedBytes, listener);
  }

  readRemote(from: RemoteBuffers): Promise<Buffer> {
    this.beginRemote(Operation.RDMA_READ, from, 0);
    return this.finishRemote(from.encodedBytes);
  }

  /** Sends what it can without waiting, then breaks the connection. */
  close(reason = new DafsError('ECANCELED', 'the connection was closed')): void {
    if (this.closed) return;
    this.engine.submit();
    addon().disconnect(this.id);
    this.end(reason);
  }

  onMessage(memory: WireMemory, at: number, length: number): void {
    this.handler?.onMessage(memory, at, length);
  }

  onEvent(kind: number, _id: number, outcome: Outcome): void {
    if (kind === CompletionKind.ESTABLISHED) {
      this.connecting?.resolve();
      return;
    }
    this.end(errorOf(outcome));
  }

  private end(error: DafsError): void {
    this.closed = true;
    this.engine.endpoints.delete(this.id);
    this.setInterest(Interest.NONE);
    this.engine.run();
    this.carrier?.();
    this.connecting?.reject(error);
    this.handler?.onClose(error);
  }

  /** Returns where the data goes. */
  private beginRemote(operation: number, buffers: RemoteBuffers, dataBytes: number): number {
    const at = this.engine.begin(operation, buffers.encodedBytes + dataBytes);
    const { view } = this.output;
    view.setUint32(at + Command.CONNECTION, this.id, true);
    view.setUint32(at + Command.COUNT, buffers.count, true);
    buffers.encode(view, at + Command.SIZE);
    return at + Command.SIZE + buffers.encodedBytes;
  }

  private async finishRemote(commandBytes: number): Promise<Buffer> {
    const result = await this.engine.commitAndWait(commandBytes, (outcome) => {
      const { error, memory, payloadAt, payloadBytes } = outcome;
      return error || Buffer.from(memory.bytes.subarray(payloadAt, payloadAt + payloadBytes));
    });
    if (typeof result === 'number') throw new DafsError(codeOfErrno(result));
    return result;
  }
}
