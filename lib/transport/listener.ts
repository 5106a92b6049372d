import { addon, native } from './addon.js';
import { type Address, Connection, type Transport } from './connection.js';
import { type Endpoint, engine, Interest, type Outcome } from './engine.js';
import { type Peer } from './peer.js';
import { TRANSPORT_NUMBERS, UNKNOWN_USER } from './records.js';

export type Accepted = (connection: Connection, peer: Peer) => void;

/** Accepts connections on one transport, and keeps the process alive until it is closed. */
export class Listener implements Endpoint {
  readonly port: number;
  private readonly id: number;

  constructor(
    private readonly transport: Transport,
    { address, port }: Address,
    private readonly accepted: Accepted,
  ) {
    const { endpoints } = engine();
    [this.id, this.port] = native((loaded) =>
      loaded.listen(TRANSPORT_NUMBERS[transport], address, port),
    );
    endpoints.set(this.id, this);
    engine().changeInterest(Interest.NONE, Interest.EAGER);
  }

  close(): void {
    if (!engine().endpoints.delete(this.id)) return;
    addon().stopListening(this.id);
    engine().changeInterest(Interest.EAGER, Interest.NONE);
  }

  onMessage(): void {
    // Only connections get messages.
  }

  onEvent(_kind: number, id: number, { flags, memory, payloadAt, payloadBytes }: Outcome): void {
    const user = flags === UNKNOWN_USER ? undefined : flags >>> 0;
    const details = memory.bytes.toString('latin1', payloadAt, payloadAt + payloadBytes);
    const peer =
      this.transport === 'shm'
        ? { user, groups: details.match(/\d+/g)?.map(Number) }
        : { user, address: details };
    this.accepted(new Connection(id, this.transport), peer);
  }
}
