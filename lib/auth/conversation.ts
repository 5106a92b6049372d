// Runs an application's side of its own authentication, one round trip at a time.
import { doNothing } from '../base/abort.js';
import { type ByteString, toBuffer, toByteString } from '../base/byte-string.js';
import { invalidType } from '../base/errors.js';

/** What one side's `authenticate` callback talks to the other's with. */
export interface AuthExchange {
  /** It leaves when the callback next has to wait for a message, or returns. */
  readonly send: (message: string | Uint8Array) => void;
  readonly receive: () => Promise<Buffer>;
}

export interface Turn<Result> {
  messages: ByteString[];
  /** Once the callback has returned. */
  end: { result: Result } | undefined;
}

interface Receiver {
  resolve(message: Buffer): void;
  reject(error: Error): void;
}

export class Conversation<Result> {
  private readonly inbox: Buffer[] = [];
  private readonly outbox: ByteString[] = [];
  private readonly receivers: Receiver[] = [];
  private running: Promise<{ result: Result }> | undefined;
  private failure: Error | undefined;
  private onWait = doNothing;

  constructor(private readonly callback: (exchange: AuthExchange) => Result | Promise<Result>) {}

  /** Gives the callback these, and lets it run until it needs more or has returned. */
  async turn(incoming: readonly ByteString[]): Promise<Turn<Result>> {
    const waiting = new Promise<undefined>((resolve) => {
      this.onWait = () => {
        resolve(undefined);
      };
    });
    for (const message of incoming.map(toBuffer)) {
      const receiver = this.receivers.shift();
      if (receiver) receiver.resolve(message);
      else this.inbox.push(message);
    }
    if (this.receivers.length > 0) this.onWait();
    this.running ??= this.run();
    const end = await Promise.race([this.running, waiting]);
    return { messages: this.outbox.splice(0), end };
  }

  /** No more messages will come. */
  end(error: Error): void {
    this.failure = error;
    for (const receiver of this.receivers.splice(0)) receiver.reject(error);
  }

  private async run(): Promise<{ result: Result }> {
    const send = (message: unknown): void => {
      if (typeof message !== 'string' && !(message instanceof Uint8Array))
        throw invalidType('message', 'a string or a Uint8Array', typeof message);
      this.outbox.push(toByteString(message));
    };
    const receive = (): Promise<Buffer> => {
      const received = new Promise<Buffer>((resolve, reject) => {
        const next = this.inbox.shift();
        if (next) resolve(next);
        else if (this.failure) reject(this.failure);
        else this.receivers.push({ resolve, reject });
      });
      if (this.receivers.length > 0) this.onWait();
      // The callback still gets the rejection. If it never awaits it, the process must not end.
      received.catch(doNothing);
      return received;
    };
    return { result: await this.callback({ send, receive }) };
  }
}
