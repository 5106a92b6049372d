import { type Clock } from '../../base/clock.js';
import { type DafsError } from '../../base/errors.js';
import { BC_NULL } from '../../protocol/procedures/batch.js';
import { errorOfStatus } from '../../protocol/status.js';
import { type WireMemory } from '../../protocol/wire.js';
import { LayoutCall, type Step, step, type WireTerms } from '../../transport/call.js';
import { Channel } from '../../transport/channel.js';
import { type Connection, type ConnectionHandler } from '../../transport/connection.js';

/** How long the client has for its first answer. */
const CHECK_MS = 10_000;

/** The connection on which the server makes requests of a client, one at a time. */
export class BackChannel implements ConnectionHandler {
  readonly closed: Promise<void>;
  private readonly channel: Channel;
  private readonly checked: Promise<void>;
  private failure: DafsError | undefined;
  private noteClosed!: () => void;

  /** Starts with BC_NULL, to see that the client answers. */
  constructor(
    private readonly connection: Connection,
    readonly terms: WireTerms & { checksums: boolean },
    clock: Clock,
  ) {
    this.closed = new Promise((resolve) => (this.noteClosed = resolve));
    this.channel = new Channel(connection, terms.littleEndian);
    this.channel.checksums = terms.checksums;
    connection.handler = this;
    const cancelTimer = clock.after(CHECK_MS, this.close);
    // If the check fails, the channel closes, and every later call fails for that reason.
    this.checked = this.send(step(BC_NULL, {})).catch(this.close).finally(cancelTimer);
  }

  /** Rejects unless the client answers with OK. */
  async call(request: Step): Promise<void> {
    await this.checked;
    await this.send(request);
  }

  readonly close = (): void => {
    this.connection.close();
  };

  onMessage(input: WireMemory, at: number, length: number): void {
    try {
      this.channel.complete(this.channel.match(input.view, at, length), input, at, length);
    } catch {
      // The reply is malformed. Closing fails the call in flight, and the notifier keeps its completions.
      this.close();
    }
  }

  onClose(error: DafsError): void {
    this.failure = error;
    for (const { call } of this.channel.takeInFlight()) call.onFailure(error, true);
    this.noteClosed();
  }

  private async send(request: Step): Promise<void> {
    if (this.failure) throw this.failure;
    const call = new LayoutCall(this.terms, request);
    this.channel.transmit(call, 1);
    const { ok, status } = await call.reply;
    if (!ok) throw errorOfStatus(status);
  }
}
