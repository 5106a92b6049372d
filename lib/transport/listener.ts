import { type DafsError } from '../base/errors.js';
import { addon, native } from './addon.js';
import { type Address, Connection, type Transport } from './connection.js';
import { type Endpoint, engine, errorOf, Interest, type Outcome, textOf } from './engine.js';
import { type Peer } from './peer.js';
import { CompletionKind, TRANSPORT_NUMBERS, UNKNOWN_USER } from './records.js';

export type Accepted = (connection: Connection, peer: Peer) => void;

export interface ListenerEvents {
  /** A connection could not be accepted. The listener goes on. */
  onRefusal(error: DafsError): void;
  /** An RDMA device has reported something, such as a port that has gone down. */
  onDeviceEvent(description: string, isBad: boolean): void;
  /** The listener has failed, and is closed. It is not called after `close()`. */
  onEnd(error: DafsError): void;
}

/** Accepts connections on one transport, and keeps the process alive until it is closed. */
export class Listener implements Endpoint {
  readonly port: number;
  private readonly id: number;

  constructor(
    private readonly transport: Transport,
    { address, port }: Address,
    private readonly accepted: Accepted,
    private readonly events?: ListenerEvents,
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

  onEvent(kind: number, id: number, outcome: Outcome): void {
    if (kind === CompletionKind.ACCEPTED) this.accept(id, outcome);
    else if (kind === CompletionKind.REFUSED) this.events?.onRefusal(errorOf(outcome));
    else if (kind === CompletionKind.DEVICE_EVENT)
      this.events?.onDeviceEvent(textOf(outcome), outcome.error !== 0);
    else {
      this.close();
      this.events?.onEnd(errorOf(outcome));
    }
  }

  private accept(id: number, outcome: Outcome): void {
    const { flags } = outcome;
    const user = flags === UNKNOWN_USER ? undefined : flags >>> 0;
    const details = textOf(outcome);
    const peer =
      this.transport === 'shm'
        ? { user, groups: details.match(/\d+/g)?.map(Number) }
        : { user, address: details };
    this.accepted(new Connection(id, this.transport), peer);
  }
}
