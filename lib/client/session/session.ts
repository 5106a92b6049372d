import { doNothing } from '../../base/abort.js';
import { type Clock } from '../../base/clock.js';
import { asError, DafsError } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import { ChainFlag } from '../../protocol/chaining.js';
import { FIRST_MESSAGE_BYTES } from '../../protocol/header.js';
import { type Procedure } from '../../protocol/procedure.js';
import { NULL, type Terms } from '../../protocol/procedures/session.js';
import { errorOfStatus } from '../../protocol/status.js';
import { MAX_CREDITS } from '../../protocol/streams.js';
import { MalformedMessage, type WireMemory } from '../../protocol/wire.js';
import { type Connection, type ConnectionHandler } from '../../transport/connection.js';
import { Interest } from '../../transport/engine.js';
import {
  type Call,
  LayoutCall,
  type Reply,
  type Step,
  step,
  type WireTerms,
} from '../../transport/call.js';
import { Channel } from '../../transport/channel.js';
import { Watchdog, type Watched } from './watchdog.js';

export const RESTING_CREDITS = 8;
/** With more data than this on its way, a reply is too far off to poll for. */
const MAX_EAGER_BYTES = 512 * 1024;
/** On tcp we take in the data ourselves, and the reply is close behind it. */
const MAX_EAGER_TCP_BYTES = 1024 * 1024;

type Replies<Steps> = { [I in keyof Steps]: Steps[I] extends Step<infer R> ? Reply<R> : never };

/** The client's end of one connection: queues calls until there are credits for them. */
export class Session implements ConnectionHandler, WireTerms, Watched {
  readonly channel: Channel;
  maxRequestBytes = FIRST_MESSAGE_BYTES;
  maxResponseBytes = FIRST_MESSAGE_BYTES;
  inlineWriteHeaderBytes = 0;
  /** Why the session has ended, once it has. */
  failure: DafsError | undefined;
  /** Called when it ends, before any call is told. */
  onEnd: (error: DafsError) => void = doNothing;
  requestsSent = 0;

  private readonly maxEagerBytes: number;
  private readonly queue = new Fifo<Call>();
  private watchdog: Watchdog | undefined;
  /** Calls of the application, queued or in flight. */
  private pending = 0;
  private peakPending = 0;
  private expectsNotices = false;
  private bytesInFlight = 0;
  private wish = RESTING_CREDITS;
  private wishSent = RESTING_CREDITS;
  private inChain = false;
  private receiving = false;
  /** A NULL of our own that is in flight. It does not keep the process alive. */
  private ownCall: Call | undefined;

  constructor(
    readonly connection: Connection,
    readonly littleEndian: boolean,
  ) {
    this.channel = new Channel(connection, littleEndian);
    this.maxEagerBytes = connection.transport === 'tcp' ? MAX_EAGER_TCP_BYTES : MAX_EAGER_BYTES;
    connection.handler = this;
  }

  get pendingCalls(): number {
    return this.pending;
  }

  /** Adopts what was negotiated, and starts to watch the server. */
  establish(terms: Terms, clock: Clock, timeoutMs: number): void {
    this.channel.checksums = terms.checksums;
    this.maxRequestBytes = terms.maxRequestBytes & ~7; // messages are padded to a multiple of 8
    this.maxResponseBytes = terms.maxResponseBytes;
    this.inlineWriteHeaderBytes = terms.inlineWriteHeaderBytes;
    this.watchdog = new Watchdog(clock, timeoutMs, this);
  }

  submit(call: Call): void {
    this.enqueue(call);
    this.sendQueued();
  }

  /** Sends steps that the server runs in order, stopping at the first failure. */
  chain<const Steps extends readonly Step[]>(...steps: Steps): Promise<Replies<Steps>> {
    const calls = steps.map((each, index) => new LayoutCall(this, each, index, steps.length));
    for (const call of calls) this.enqueue(call);
    this.sendQueued();
    return Promise.all(calls.map(({ reply }) => reply)) as Promise<Replies<Steps>>;
  }

  /** As `chain`, for steps that change something: without a reply, they are in doubt. */
  async change<const Steps extends readonly Step[]>(...steps: Steps): Promise<Replies<Steps>> {
    if (this.failure) throw this.failure;
    return this.chain(...steps).catch((error: unknown) => {
      throw error instanceof DafsError ? inDoubt(error) : error;
    });
  }

  /** While completions are due on another connection, the process stays alive and the server is watched. */
  expectNotices(expects: boolean): void {
    if (expects === this.expectsNotices || this.failure) return;
    this.expectsNotices = expects;
    if (expects) this.watchdog?.start();
    this.sendQueued();
  }

  /** Rejects unless the status is OK. */
  async call<Arguments, Result>(
    procedure: Procedure<Arguments, Result>,
    input: NoInfer<Arguments>,
  ): Promise<Result> {
    const call = new LayoutCall(this, step(procedure, input));
    this.submit(call);
    return resultOf(await call.reply);
  }

  /** Fails the matching calls that have not been sent. None may be part of a chain. */
  withdraw(matches: (call: Call) => boolean, error: Error): void {
    for (const call of this.queue.extract(matches)) {
      this.pending--;
      call.onFailure(error, false);
    }
    this.sendQueued();
  }

  /** Moves the matching calls that have not been sent to the front. None may be part of a chain. */
  promote(matches: (call: Call) => boolean): void {
    const urgent = this.queue.extract(matches);
    if (urgent.length === 0) return;
    const others = this.queue.extract(() => true);
    // The rest of a chain that has begun comes first.
    const begun = others.splice(0, this.inChain ? others[0]?.stepsLeft : 0);
    for (const call of [...begun, ...urgent, ...others]) this.queue.push(call);
    this.sendQueued();
  }

  onMessage(input: WireMemory, at: number, length: number): void {
    this.receiving = true;
    try {
      const call = this.channel.match(input.view, at, length);
      const { dataBytes } = call;
      this.channel.complete(call, input, at, length);
      this.bytesInFlight -= dataBytes;
      if (call === this.ownCall) this.ownCall = undefined;
      else this.pending--;
    } catch (error) {
      if (error instanceof MalformedMessage) {
        this.connection.close(
          new DafsError('EPROTO', `bad reply from the server: ${error.message}`),
        );
      } else if (error instanceof DafsError) this.connection.close(error);
      else throw error;
    } finally {
      this.receiving = false;
    }
    if (this.watchdog) this.watchdog.heard = true;
    this.sendQueued();
  }

  onClose(error: DafsError): void {
    this.failure = error;
    this.watchdog?.stop();
    this.pending = 0;
    try {
      this.onEnd(error);
    } finally {
      for (const call of this.channel.takeInFlight()) call.onFailure(error, true);
      for (const call of this.queue.extract(() => true)) call.onFailure(error, false);
    }
  }

  isWaiting(): boolean {
    return this.pending > 0 || this.expectsNotices;
  }

  probe(): void {
    const { channel } = this;
    if (this.ownCall || this.inChain || channel.window.outstanding >= channel.capacity()) return;
    const call = new LayoutCall(this, step(NULL, {}));
    call.reply.catch(doNothing);
    this.ownCall = call;
    this.transmit(call);
  }

  /** Gives back the credits that have not been needed lately. */
  tidy(): boolean {
    this.wish = wishFor(this.peakPending);
    this.wishSent = Math.min(this.wishSent, this.wish);
    this.peakPending = this.pending;
    if (this.wish < this.channel.window.limit) this.probe();
    return this.wish > RESTING_CREDITS;
  }

  giveUp(error: DafsError): void {
    this.connection.close(error);
  }

  private enqueue(call: Call): void {
    if (this.failure) {
      call.onFailure(this.failure, false);
      return;
    }
    this.queue.push(call);
    this.watchdog?.start();
    if (++this.pending > this.peakPending) {
      this.peakPending = this.pending;
      this.wish = Math.max(this.wish, wishFor(this.pending));
    }
  }

  private sendQueued(): void {
    if (this.receiving || this.failure) return;
    const { queue, channel } = this;
    const { window } = channel;
    if (queue.length > 0) {
      // One credit stays free for our own NULL, however many requests wait for a disk.
      const capacity = Math.max(channel.capacity() - 1, 1);
      for (let call = queue.peek(); call; call = queue.peek()) {
        // A chain starts when all of it fits, since nothing else may be sent in the middle of one.
        const needed = this.inChain ? 1 : Math.min(call.stepsLeft, capacity);
        if (window.outstanding + needed > capacity) break;
        queue.shift();
        this.transmitOrFail(call);
      }
    }
    // Credits move only with replies, so we ask for one when more are needed or some are due back.
    const wantsMore = queue.length > 0 && this.wish > this.wishSent;
    const owesSome = this.pending === 0 && window.target < window.limit;
    if (this.watchdog && (wantsMore || owesSome)) this.probe();

    const eagerness = this.bytesInFlight > this.maxEagerBytes ? Interest.PATIENT : Interest.EAGER;
    const otherwise = this.expectsNotices ? Interest.PATIENT : Interest.NONE;
    this.connection.setInterest(this.pending > 0 ? eagerness : otherwise);
  }

  private transmitOrFail(call: Call): void {
    try {
      this.transmit(call);
    } catch (error) {
      this.pending--;
      call.onFailure(asError(error), false);
    }
  }

  private transmit(call: Call): void {
    this.channel.transmit(call, this.wish);
    if (call === this.ownCall) this.wishSent = this.wish;
    this.inChain = (call.chainFlags & ChainFlag.FORWARD) !== 0;
    this.bytesInFlight += call.dataBytes;
    this.requestsSent++;
  }
}

/** Leaves room to grow, so that a rising load is not held back while the server answers. */
function wishFor(pendingCalls: number): number {
  return Math.min(Math.max(2 * pendingCalls, RESTING_CREDITS), MAX_CREDITS);
}

export function resultOf<Result>(reply: Reply<Result>): Result {
  if (!reply.ok) throw errorOfStatus(reply.status);
  return reply.result;
}

/** The error for a change whose reply never came. */
export function inDoubt(cause: DafsError): DafsError {
  const reason = `the change may or may not have been made, because ${cause.reason}`;
  return new DafsError('EINDOUBT', reason, { cause });
}
