import { doNothing } from '../../base/abort.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import {
  BC_BATCH_COMPLETION,
  type BatchCompletion,
  completionsWithin,
} from '../../protocol/procedures/batch.js';
import { type DirectBuffer } from '../../protocol/types.js';
import { step } from '../../transport/call.js';
import { type Connection } from '../../transport/connection.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { type Session } from '../session.js';
import { BackChannel } from './back-channel.js';
import { type Job, type Report } from './job.js';

/** How long a completion waits for others to make up a notice, unless its window is shorter. */
const MAX_HOLD_MS = 100;

interface Poll {
  room: number;
  resolve(completions: BatchCompletion[]): void;
}

/** Reports asynchronous batch requests: over the back-control channel, or to a client that polls. */
export class Notifier {
  private channel: BackChannel | undefined;
  private poller: Poll | undefined;
  private perNotice = 1;
  /** Accepted and not reported. */
  private readonly ids = new Set<bigint>();
  private ready: BatchCompletion[] = [];
  /** The fewest that any of `ready` was submitted to wait for. */
  private fewestAsked = Infinity;
  /** Once it is, it stays so until all that is ready has gone, whatever is submitted meanwhile. */
  private isDue = false;
  private holdMs = Infinity;
  private cancelTimer = doNothing;
  /** Where the latest read put data that may not have arrived. */
  private lastWritten: DirectBuffer | undefined;
  private sending: Promise<void> | undefined;

  constructor(private readonly session: Session) {}

  get hasChannel(): boolean {
    return this.channel !== undefined;
  }

  get owed(): number {
    return this.ids.size;
  }

  owes(id: bigint): boolean {
    return this.ids.has(id);
  }

  bind(connection: Connection, maxRequestBytes: number): void {
    this.channel?.close();
    const { littleEndian, terms, server } = this.session;
    const channel = new BackChannel(
      connection,
      { littleEndian, maxRequestBytes, checksums: terms.checksums },
      server.clock,
    );
    this.channel = channel;
    void channel.closed.then(() => {
      if (this.channel === channel) this.channel = undefined;
    });
    this.sendSoon();
  }

  /** Returns where these requests are to report. A count of 0 keeps the last one. */
  expect(ids: Iterable<bigint>, perNotice: number): Report {
    for (const id of ids) this.ids.add(id);
    const asked = (this.perNotice = perNotice || this.perNotice);
    if (this.ready.length >= asked) this.sendNow();
    return (job, completion) => {
      this.add(job, completion, asked);
    };
  }

  readonly sendNow = (): void => {
    this.isDue = this.ready.length > 0;
    this.sendSoon();
  };

  /** For a client that has lost the channel. Waits until there is something to report, if there will be. */
  poll(room: number): Promise<BatchCompletion[]> {
    this.close();
    return new Promise((resolve) => {
      this.poller = { room, resolve };
      this.sendSoon();
    });
  }

  async drain(): Promise<void> {
    this.sendNow();
    await this.sending;
  }

  close(): void {
    this.channel?.close();
    this.channel = undefined;
    this.poller?.resolve([]);
    this.poller = undefined;
  }

  private add(job: Job, completion: BatchCompletion, asked: number): void {
    const count = this.ready.push(completion);
    if (!job.isWrite && completion.length > 0) this.lastWritten = job.buffers[0];
    this.fewestAsked = Math.min(this.fewestAsked, asked, this.perNotice);
    this.isDue ||= job.isUrgent || count >= this.fewestAsked || count === this.ids.size;
    const holdMs = Math.min(job.windowMs || MAX_HOLD_MS, MAX_HOLD_MS);
    if (holdMs < this.holdMs && !this.isDue) {
      // An earlier timer runs on, and at worst sends a later notice too soon.
      this.holdMs = holdMs;
      this.cancelTimer = this.session.server.clock.after(holdMs, this.sendNow);
    }
    this.sendSoon();
  }

  /** Not at once: the rest of what has just finished should go in the same notice. */
  private sendSoon(): void {
    this.sending ??= Promise.resolve().then(async () => {
      while (this.channel && this.isDue) await this.notify(this.channel);
      this.sending = undefined;
      if (this.poller && (this.ready.length > 0 || this.ids.size === 0)) {
        this.lastWritten = undefined; // the reply follows the data
        this.poller.resolve(this.take(this.poller.room));
        this.poller = undefined;
      }
    });
  }

  private take(most: number): BatchCompletion[] {
    const taken = this.ready.splice(0, most);
    for (const { id } of taken) this.ids.delete(id);
    if (this.ready.length === 0) {
      this.cancelTimer();
      this.holdMs = this.fewestAsked = Infinity;
      this.isDue = false;
    }
    return taken;
  }

  private async notify(channel: BackChannel): Promise<void> {
    const { lastWritten } = this;
    const { connection, server } = this.session;
    const completions = this.take(completionsWithin(channel.terms.maxRequestBytes - HEADER_BYTES));
    this.lastWritten = undefined;
    try {
      // The notice takes another connection than the data did. A read behind the data proves that
      // it has landed.
      if (lastWritten && connection.transport !== 'shm')
        await connection.readRemote(RemoteBuffers.upTo(1, [lastWritten]));
      server.counters.notices++;
      await channel.call(step(BC_BATCH_COMPLETION, { completions }));
    } catch {
      // The completions go back into the queue. The client sees the channel close, and polls for them.
      channel.close();
      if (this.channel === channel) this.channel = undefined;
      this.ready = completions.concat(this.ready);
      this.isDue = true;
      for (const { id } of completions) this.ids.add(id);
    }
  }
}
