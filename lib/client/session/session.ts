import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { asError, DafsError } from '../../base/errors.js';
import { Fifo } from '../../base/fifo.js';
import { ChainFlag } from '../../protocol/chaining.js';
import { FIRST_MESSAGE_BYTES } from '../../protocol/header.js';
import { type Procedure } from '../../protocol/procedure.js';
import { MAX_BATCH_REQUESTS } from '../../protocol/procedures/batch.js';
import { DISCONNECT, NULL, type Terms } from '../../protocol/procedures/session.js';
import { errorOfStatus } from '../../protocol/status.js';
import { MAX_CREDITS } from '../../protocol/streams.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';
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
import { type Keeper, noteOutage, type Unanswered } from './outage.js';
import { Watchdog, type Watched } from './watchdog.js';

export const RESTING_CREDITS = 8;
/** With more data than this on its way, a reply is too far off to poll for. */
const MAX_EAGER_BYTES = 256 * 1024;
/** On tcp we take in the data ourselves, and the reply is close behind it. */
const MAX_EAGER_TCP_BYTES = 1024 * 1024;

type Replies<Steps> = { [I in keyof Steps]: Steps[I] extends Step<infer R> ? Reply<R> : never };

export type SessionTerms = Terms & { sessionId: ByteString };

/**
 * The client's end of a connection: queues calls until there are credits for them. With a keeper it
 * is suspended when the connection is lost, and its calls wait until it is given another.
 */
export class Session implements ConnectionHandler, WireTerms, Watched {
  channel: Channel;
  /** Of the latest connection. */
  terms: SessionTerms | undefined;
  maxRequestBytes = FIRST_MESSAGE_BYTES;
  maxResponseBytes = FIRST_MESSAGE_BYTES;
  inlineWriteHeaderBytes = 0;
  limits = {
    transferBytes: MAX_TRANSFER_BYTES,
    batchRequests: MAX_BATCH_REQUESTS,
    registeredBytes: Infinity,
  };
  /** Why the session has ended, once it has. */
  failure: DafsError | undefined;
  keeper: Keeper | undefined;
  aliases: Map<unknown, string> | undefined;
  /** Why there is no connection, while there is none. */
  loss: DafsError | undefined;
  /** The new session, for as long as the client is reclaiming its opens and locks on it. */
  successor: Session | undefined;
  /** Oldest first. */
  readonly unanswered: Unanswered[] = [];
  requestsSent = 0;
  repliesHeard = 0;

  private maxEagerBytes: number;
  private readonly queue = new Fifo<Call>();
  /** Queued calls that have been sent before. */
  private readonly repeated = new WeakSet<Call>();
  private clock: Clock | undefined;
  private letGo: (() => void) | undefined;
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
    public connection: Connection,
    readonly littleEndian: boolean,
  ) {
    this.channel = new Channel(connection, littleEndian);
    this.maxEagerBytes = maxEagerBytesOf(connection);
    connection.handler = this;
  }

  get pendingCalls(): number {
    return this.pending;
  }

  takeTerms(terms: SessionTerms): void {
    this.terms = terms;
    this.channel.checksums = terms.checksums;
    this.maxRequestBytes = terms.maxRequestBytes & ~7; // messages are padded to a multiple of 8
    this.maxResponseBytes = terms.maxResponseBytes;
    this.inlineWriteHeaderBytes = terms.inlineWriteHeaderBytes;
  }

  /** Adopts what was negotiated, and starts to watch the server. */
  establish(terms: SessionTerms, clock: Clock, timeoutMs: number): void {
    this.takeTerms(terms);
    this.clock = clock;
    this.watchdog = new Watchdog(clock, timeoutMs, this);
  }

  /** Goes on over the connection of `other`, which is of no more use. Each unanswered call has its fate. */
  resume(other: Session): void {
    other.watchdog?.stop();
    this.watchdog?.noteNewConnection();
    this.connection = other.connection;
    this.channel = other.channel;
    this.ownCall = other.ownCall;
    this.connection.handler = this;
    this.maxEagerBytes = maxEagerBytesOf(this.connection);
    this.takeTerms(other.terms as SessionTerms);
    this.limits = other.limits;
    this.wishSent = RESTING_CREDITS;
    this.inChain = false;
    this.pending -= this.queue.extract((call) => call.renew?.() === false).length;
    this.loss = undefined;
    this.sendQueued();
  }

  /** For calls that have been prepared with a handle or state id of another server. */
  alias(former: string, present: string): void {
    if (former === present) return;
    (this.aliases ??= new Map()).delete(present);
    this.aliases.set(former, present);
  }

  /** Settles the unanswered calls as their fates say. Those that never ran go first in the queue. */
  settleUnanswered(): void {
    const later = this.queue.extract(() => true);
    const settled = this.unanswered.filter(({ fate }) => fate !== 'notRun');
    for (const { call, fate } of this.unanswered) {
      if (fate !== 'notRun') continue;
      this.repeated.add(call);
      this.queue.push(call);
    }
    for (const call of later) this.queue.push(call);
    this.unanswered.splice(0, Infinity, ...settled);
    for (const { call, fate } of settled) {
      if (fate instanceof DafsError) call.onFailure(fate, true);
      else if (typeof fate === 'object')
        call.onReply(fate.status, fate.body, 0, fate.body.bytes.length);
      this.unanswered.shift();
      this.pending--;
    }
    this.sendQueued();
  }

  /** Fails every call, but takes new ones. The session must be suspended. */
  failWaiting(error: DafsError): void {
    this.failAll(error, false);
    this.failure = undefined;
    this.sendQueued();
  }

  end(error: DafsError): void {
    if (this.failure) return;
    this.failure = error;
    this.watchdog?.stop();
    this.connection.close(error);
    this.failAll(error, true);
  }

  /** For a process that is about to exit: tells the server, and waits for nothing. */
  abandon(): void {
    const { channel } = this;
    if (this.loss || this.inChain || channel.window.outstanding >= channel.capacity()) return;
    this.transmit(new LayoutCall(this, step(DISCONNECT, {})));
    this.connection.handler = undefined;
    this.connection.close();
  }

  submit(call: Call): void {
    this.enqueue(call);
    this.sendQueued();
  }

  /** Sends steps that the server runs in order, stopping at the first failure. */
  chain<const Steps extends readonly Step[]>(...steps: Steps): Promise<Replies<Steps>> {
    return this.send(steps, false);
  }

  /** As `chain`, for steps that change something: without a reply, they are in doubt. */
  async change<const Steps extends readonly Step[]>(...steps: Steps): Promise<Replies<Steps>> {
    return this.send(steps, true);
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
    return resultOf(await this.ask(step(procedure, input)));
  }

  ask<Result>(only: Step<Result>): Promise<Reply<Result>> {
    const call = new LayoutCall(this, only);
    this.submit(call);
    return call.reply;
  }

  /** Fails the matching calls that have not been sent. None may be part of a chain. */
  withdraw(matches: (call: Call) => boolean, error: Error): void {
    for (const call of this.queue.extract(matches)) {
      this.pending--;
      call.onFailure(error, this.repeated.has(call));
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
      this.end(asSessionError(error));
    } finally {
      this.receiving = false;
    }
    this.repliesHeard++;
    if (this.watchdog) this.watchdog.heard = true;
    this.sendQueued();
  }

  onClose(error: DafsError): void {
    noteOutage(error);
    this.loss = error;
    const sent = this.channel.takeInFlight().filter(({ call }) => call !== this.ownCall);
    this.unanswered.push(...sent.filter(({ call }) => !call.isExpendable));
    this.ownCall = undefined;
    this.bytesInFlight = 0;
    for (const { call } of sent) {
      if (!call.isExpendable) continue;
      this.pending--;
      call.onFailure(error, true);
    }
    if (this.failure || !this.keeper?.onLost(error)) this.end(error);
    else this.withdraw((call) => call.isExpendable === true, error);
  }

  isWaiting(): boolean {
    return this.pending > 0 || this.expectsNotices;
  }

  isReclaiming(): boolean {
    return this.successor?.watchdog?.hearsServer === true;
  }

  probe(): void {
    const { channel } = this;
    if (
      this.loss ||
      this.ownCall ||
      this.inChain ||
      channel.window.outstanding >= channel.capacity()
    )
      return;
    const call = new LayoutCall(this, step(NULL, {}));
    // It fails only with the connection, and onClose() deals with that.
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

  onSilence(silentMs: number): void {
    this.keeper?.onSilence(silentMs);
    this.probe();
  }

  giveUp(error: DafsError): void {
    if (this.keeper) this.keeper.onTimeout(error);
    else this.end(error);
  }

  private failAll(error: DafsError, isFinal: boolean): void {
    noteOutage(error);
    this.failure = error;
    this.pending = 0;
    this.inChain = this.expectsNotices = false;
    this.stayAlive(false);
    try {
      this.keeper?.onFailing(error, isFinal);
    } finally {
      for (const { call } of this.unanswered.splice(0)) call.onFailure(error, true);
      for (const call of this.queue.extract(() => true))
        call.onFailure(error, this.repeated.has(call));
    }
  }

  /** Without a connection, nothing else would keep the process alive for the calls that wait. */
  private stayAlive(stays: boolean): void {
    if (stays) this.letGo ??= this.clock?.keepAlive();
    else if (this.letGo) {
      this.letGo();
      this.letGo = undefined;
    }
  }

  private send<Steps extends readonly Step[]>(
    steps: Steps,
    isChange: boolean,
  ): Promise<Replies<Steps>> {
    const calls = LayoutCall.chain(this, steps, isChange);
    for (const call of calls) this.enqueue(call);
    this.sendQueued();
    return Promise.all(calls.map(({ reply }) => reply)) as Promise<Replies<Steps>>;
  }

  private enqueue(call: Call): void {
    const refusal = this.failure ?? (this.loss && call.isExpendable ? this.loss : undefined);
    if (refusal) {
      call.onFailure(refusal, false);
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
    this.stayAlive(this.loss !== undefined && this.isWaiting());
    if (this.loss) return;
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

function maxEagerBytesOf({ transport }: Connection): number {
  return transport === 'tcp' ? MAX_EAGER_TCP_BYTES : MAX_EAGER_BYTES;
}

/** Leaves room to grow, so that a rising load is not held back while the server answers. */
function wishFor(pendingCalls: number): number {
  return Math.min(Math.max(2 * pendingCalls, RESTING_CREDITS), MAX_CREDITS);
}

export function resultOf<Result>(reply: Reply<Result>): Result {
  if (!reply.ok) throw errorOfStatus(reply.status);
  return reply.result;
}

/** For what a reply has caused to be thrown. A fault of our own is thrown again. */
export function asSessionError(error: unknown): DafsError {
  if (error instanceof MalformedMessage)
    return new DafsError('EPROTO', `bad reply from the server: ${error.message}`);
  if (error instanceof DafsError) return error;
  throw error;
}
