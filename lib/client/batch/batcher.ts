import { doNothing } from '../../base/abort.js';
import { type Clock } from '../../base/clock.js';
import { asError, DafsError } from '../../base/errors.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { ARRAY_HEADER_BYTES } from '../../protocol/layout.js';
import { type Procedure } from '../../protocol/procedure.js';
import {
  BATCH_SUBMIT,
  type BatchCompletion,
  batchRange,
  type BatchRequest,
  batchRequest,
  CANCEL,
  HURRY_UP,
} from '../../protocol/procedures/batch.js';
import { errorOfStatus } from '../../protocol/status.js';
import { type Reply, step } from '../../transport/call.js';
import { type Staging } from '../memory/staging.js';
import { type OpenFile } from '../open-file.js';
import { resultOf, type Session } from '../session/session.js';
import { type BackChannelOpener } from './back-channel.js';
import { type ListRoute } from './list-route.js';
import { type Attempt, type Part } from './part.js';

/** For how long completions may be due, with none arriving, before the channel is made anew. */
const CHANNEL_PATIENCE_MS = 10_000;
/** What a BATCH_SUBMIT takes without its requests. */
export const SUBMIT_BYTES = BATCH_SUBMIT.arguments.size + ARRAY_HEADER_BYTES;

/** `segments` counts ranges and buffers, which are of one size. */
export function bytesOfRequest(segments: number): number {
  return batchRequest.size + 2 * ARRAY_HEADER_BYTES + segments * batchRange.size;
}

/** What the requests of one message share. */
interface Terms {
  synchronous: boolean;
  windowUs: number;
  completionsPerNotice: number;
}

const SYNCHRONOUS: Terms = { synchronous: true, windowUs: 0, completionsPerNotice: 0 };

function areSame(a: Terms, b: Terms): boolean {
  return (
    a.synchronous === b.synchronous &&
    a.windowUs === b.windowUs &&
    a.completionsPerNotice === b.completionsPerNotice
  );
}

/** Packs a session's batch requests into messages, and hands each its completion. */
export class Batcher {
  /** The transfers that the server may keep waiting. */
  readonly held = new Set<ListRoute>();
  channel: 'unused' | 'opening' | 'open' | 'unavailable' = 'unused';
  /** Why it is unavailable. */
  channelProblem: string | undefined;
  private closeChannel = doNothing;
  private readonly unsent = new Set<Attempt>();
  /** Unsent attempts of awaited calls. They need no channel, and no room on the server. */
  private readonly unsentAwaited = new Set<Attempt>();
  private readonly sent = new Map<bigint, Attempt>();
  /** Those of `sent` whose completion was not in the reply. */
  private readonly acknowledged = new Set<bigint>();
  /** Ids are never used twice, so a late completion cannot be taken for another request's. */
  private lastId = 0n;
  /** How many have been lost. What was asked on one of them is asked again. */
  private connections = 0;
  private isScheduled = false;
  private isPolling = false;
  private isWatching = false;
  private notices = 0;

  constructor(
    private readonly session: Session,
    private readonly staging: Staging,
    private readonly openChannel: BackChannelOpener,
    private readonly clock: Clock,
  ) {
    staging.onShortage = () => {
      this.schedule();
    };
  }

  add(attempt: Attempt): void {
    this.queueOf(attempt).add(attempt);
    this.schedule();
  }

  /** If it has been sent, it ends with its completion, whatever that says. */
  cancel(attempt: Attempt, error: Error): void {
    if (attempt.id !== undefined) this.steer(CANCEL, attempt.id);
    else if (this.queueOf(attempt).delete(attempt)) attempt.onFailure(error, false);
    else this.staging.withdraw((borrower) => borrower === attempt, error);
    this.schedule();
  }

  expedite({ id }: Attempt): void {
    if (id !== undefined) this.steer(HURRY_UP, id);
  }

  /** Ends the latency windows of one file's requests, or of all. */
  hurry(file?: OpenFile): void {
    // The server starts all the writes that it holds for a file together. So if it still holds
    // any, it holds the latest that has not been cancelled, and hurrying that one is enough.
    const latest = new Map<OpenFile, bigint>();
    for (const route of this.held) {
      if (file && route.transfer.file !== file) continue;
      this.held.delete(route);
      route.isUrgent = true;
      for (const { attempts, transfer, isCancelled } of route.parts) {
        if (!transfer.isWrite || isCancelled) continue;
        for (const { id = 0n } of attempts)
          if (id > (latest.get(transfer.file) ?? 0n)) latest.set(transfer.file, id);
      }
    }
    for (const id of latest.values()) this.steer(HURRY_UP, id);
  }

  /** What has been sent keeps its buffers until the server is known to have let go of them. */
  onSuspended(): void {
    this.connections++;
    this.isPolling = false;
    this.closeChannel();
  }

  onResumed(): void {
    const later = [...this.unsent, ...this.unsentAwaited];
    this.unsent.clear();
    this.unsentAwaited.clear();
    this.channel = 'unused';
    this.channelProblem = undefined;
    for (const [id, attempt] of [...this.sent]) {
      this.take(id);
      attempt.part.sendAgain(attempt);
    }
    for (const attempt of later) this.add(attempt);
  }

  onFailing(error: DafsError): void {
    this.closeChannel();
    this.failSent([...this.sent.keys()], error, true);
    for (const attempt of [...this.unsent, ...this.unsentAwaited])
      if (this.queueOf(attempt).delete(attempt)) attempt.onFailure(error, false);
  }

  private queueOf({ part }: Attempt): Set<Attempt> {
    return part.route.pace.synchronous ? this.unsentAwaited : this.unsent;
  }

  private steer(procedure: typeof CANCEL, id: bigint): void {
    // The request may have completed meanwhile. In any case its own completion gives its outcome.
    this.ask(procedure, { id }).catch(doNothing);
  }

  private async ask<Arguments, Result>(
    procedure: Procedure<Arguments, Result>,
    input: NoInfer<Arguments>,
  ): Promise<Reply<Result>> {
    return this.session.ask({ ...step(procedure, input), isExpendable: true });
  }

  /** Not at once: what is submitted together should share messages. */
  private schedule(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    queueMicrotask(() => {
      this.isScheduled = false;
      const isSuspended = this.session.loss !== undefined && !this.session.failure;
      if (!isSuspended) {
        this.sendUnsent();
        this.sendAwaited();
      }
      // Requests that hold what others wait for must not be kept waiting themselves.
      if (this.staging.isShort || (this.isFull && this.unsent.size > 0)) this.hurry();
      const isWaiting = this.unsent.size + this.unsentAwaited.size > 0 || this.awaitsCompletion();
      this.session.expectNotices(isWaiting);
      if (this.channel === 'open' && this.acknowledged.size > 0) this.watchChannel();
      if (isWaiting && !isSuspended && this.channel === 'unavailable' && this.acknowledged.size > 0)
        void this.poll();
    });
  }

  private get isFull(): boolean {
    return this.sent.size >= this.session.limits.batchRequests;
  }

  /** A read that has been given up counts only while its staging is needed. */
  private awaitsCompletion(): boolean {
    for (const { part } of this.sent.values())
      if (!part.isDone || this.staging.isShort) return true;
    return false;
  }

  private termsOf({ route, start, length }: Part): Terms {
    if (this.channel === 'unavailable') return SYNCHRONOUS;
    if (route.isUrgent) return { synchronous: false, windowUs: 0, completionsPerNotice: 1 };
    const { latencyMs, completionsPerNotice } = route.pace;
    // Later parts wait for earlier ones, so a window for each would add up.
    const windowUs = start + length === route.length ? Math.round(latencyMs * 1000) : 0;
    return { synchronous: false, windowUs, completionsPerNotice };
  }

  private sendUnsent(): void {
    const { session } = this;
    if (this.unsent.size === 0) return;
    if (this.channel === 'unused' && !session.failure) this.startChannel();
    if (this.channel === 'opening') return;
    const fullRoom = session.maxRequestBytes - HEADER_BYTES - SUBMIT_BYTES;
    let message: { terms: Terms; requests: BatchRequest[]; room: number } | undefined;
    for (const attempt of this.unsent) {
      if (this.isFull) break;
      const request = this.dequeue(attempt);
      if (!request) continue;
      const terms = this.termsOf(attempt.part);
      const bytes = bytesOfRequest(attempt.part.segments);
      if (message && (bytes > message.room || !areSame(terms, message.terms))) {
        void this.send(message.terms, message.requests);
        message = undefined;
      }
      message ??= { terms, requests: [], room: fullRoom };
      message.requests.push(request);
      message.room -= bytes;
    }
    if (message) void this.send(message.terms, message.requests);
  }

  /** A reply waits for the slowest request of its message, so each of these has its own. */
  private sendAwaited(): void {
    for (const attempt of this.unsentAwaited) {
      const request = this.dequeue(attempt);
      if (request) void this.send(SYNCHRONOUS, [request]);
    }
  }

  /** Counts the attempt as sent, and returns its request; or fails it. */
  private dequeue(attempt: Attempt): BatchRequest | undefined {
    this.queueOf(attempt).delete(attempt);
    try {
      if (this.session.failure) throw this.session.failure;
      const request = attempt.part.requestOf(attempt, ++this.lastId);
      attempt.id = request.id;
      this.sent.set(request.id, attempt);
      return request;
    } catch (error) {
      attempt.onFailure(asError(error), false);
      return undefined;
    }
  }

  private async send(terms: Terms, requests: BatchRequest[]): Promise<void> {
    const ids = requests.map(({ id }) => id);
    const { connections } = this;
    try {
      const reply = await this.ask(BATCH_SUBMIT, { ...terms, requests });
      if (reply.ok) this.complete(reply.result.completions);
      else this.failSent(ids, errorOfStatus(reply.status), false);
      if (terms.synchronous) this.insistOn(ids);
      for (const id of ids) if (this.sent.has(id)) this.acknowledged.add(id);
    } catch (error) {
      if (connections === this.connections) this.failSent(ids, asError(error), true);
    }
    this.schedule();
  }

  private complete(completions: readonly BatchCompletion[]): void {
    for (const completion of completions) {
      const attempt = this.take(completion.id);
      attempt?.part.onCompletion(attempt, completion);
    }
    this.schedule();
  }

  private failSent(ids: readonly bigint[], error: Error, mayHaveRun: boolean): void {
    for (const id of ids) this.take(id)?.onFailure(error, mayHaveRun);
  }

  /** Only the end of the session makes it safe to give back the buffers of unreported requests. */
  private insistOn(ids: readonly bigint[]): void {
    if (ids.some((id) => this.sent.has(id)))
      this.session.end(new DafsError('EPROTO', 'the server does not report a batch request'));
  }

  private take(id: bigint): Attempt | undefined {
    const attempt = this.sent.get(id);
    this.sent.delete(id);
    this.acknowledged.delete(id);
    return attempt;
  }

  /** The channel can die in silence while the session lives. The server repeats on a new one what we missed. */
  private watchChannel(): void {
    if (this.isWatching) return;
    this.isWatching = true;
    const { notices } = this;
    this.clock.after(CHANNEL_PATIENCE_MS, () => {
      this.isWatching = false;
      if (this.notices === notices && this.channel === 'open' && this.acknowledged.size > 0) {
        this.closeChannel();
        this.startChannel();
      }
      this.schedule();
    });
  }

  private startChannel(): void {
    this.channel = 'opening';
    this.channelProblem = undefined;
    this.closeChannel = this.openChannel({
      onChecked: () => {
        this.channel = 'open';
        this.schedule();
      },
      onCompletions: (completions) => {
        this.notices++;
        this.complete(completions);
      },
      onLost: ({ reason }) => {
        this.channel = 'unavailable';
        this.channelProblem = reason;
        this.schedule();
      },
    });
  }

  /** An empty synchronous batch collects the completions that the lost channel was to bring. */
  private async poll(): Promise<void> {
    if (this.isPolling) return;
    this.isPolling = true;
    const due = [...this.acknowledged];
    const { connections } = this;
    try {
      const { completions } = resultOf(
        await this.ask(BATCH_SUBMIT, { ...SYNCHRONOUS, requests: [] }),
      );
      if (completions.length === 0) this.insistOn(due);
      this.complete(completions);
    } catch {
      // No request is settled here. Each is asked about by itself, or sent again after a reconnect.
      if (connections === this.connections) this.insistOn(due);
    }
    this.isPolling = false;
    this.schedule();
  }
}
