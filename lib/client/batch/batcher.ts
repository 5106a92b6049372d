import { doNothing } from '../../base/abort.js';
import { asError, DafsError } from '../../base/errors.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import {
  BATCH_SUBMIT,
  type BatchCompletion,
  batchRange,
  type BatchRequest,
  batchRequest,
  CANCEL,
  HURRY_UP,
  MAX_BATCH_REQUESTS,
} from '../../protocol/procedures/batch.js';
import { errorOfStatus } from '../../protocol/status.js';
import { step } from '../../transport/call.js';
import { type Staging } from '../memory/staging.js';
import { type OpenFile } from '../open-file.js';
import { type Session } from '../session/session.js';
import { type BackChannelOpener } from './back-channel.js';
import { type ListRoute } from './list-route.js';
import { type Attempt } from './part.js';

const ARRAY_HEADER_BYTES = 8;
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
  private readonly sent = new Map<bigint, Attempt>();
  /** Those of `sent` whose completion was not in the reply. */
  private readonly acknowledged = new Set<bigint>();
  /** Ids are never used twice, so a late completion cannot be taken for another request's. */
  private lastId = 0n;
  private isScheduled = false;
  private isPolling = false;

  constructor(
    private readonly session: Session,
    private readonly staging: Staging,
    private readonly openChannel: BackChannelOpener,
  ) {
    staging.onShortage = () => {
      this.schedule();
    };
  }

  add(attempt: Attempt): void {
    this.unsent.add(attempt);
    this.schedule();
  }

  /** If it has been sent, it ends with its completion, whatever that says. */
  cancel(attempt: Attempt, error: Error): void {
    if (attempt.id !== undefined) this.steer(CANCEL, attempt.id);
    else if (this.unsent.delete(attempt)) attempt.onFailure(error, false);
    else this.staging.withdraw((borrower) => borrower === attempt, error);
    this.schedule();
  }

  expedite({ id }: Attempt): void {
    if (id !== undefined) this.steer(HURRY_UP, id);
  }

  /** Ends the latency windows of one file's requests, or of all. */
  hurry(file?: OpenFile): void {
    // The server starts all that it holds for a file when one of them is hurried.
    const lastOfFile = new Map<OpenFile, Attempt>();
    for (const route of this.held) {
      if (file && route.transfer.file !== file) continue;
      this.held.delete(route);
      route.isUrgent = true;
      for (const { attempts } of route.parts) {
        for (const attempt of attempts)
          if (attempt.id !== undefined) lastOfFile.set(route.transfer.file, attempt);
      }
    }
    for (const attempt of lastOfFile.values()) this.expedite(attempt);
  }

  onSessionEnd(error: DafsError): void {
    this.closeChannel();
    this.failSent([...this.sent.keys()], error, true);
    this.schedule();
  }

  private steer(procedure: typeof CANCEL, id: bigint): void {
    this.session.call(procedure, { id }).catch(doNothing); // it may have completed meanwhile
  }

  /** Not at once: what is submitted together should share messages. */
  private schedule(): void {
    if (this.isScheduled) return;
    this.isScheduled = true;
    queueMicrotask(() => {
      this.isScheduled = false;
      this.sendUnsent();
      // Requests that hold staging while others wait for it must not be kept waiting themselves.
      if (this.staging.isShort) this.hurry();
      this.session.expectNotices(this.unsent.size > 0 || this.awaitsCompletion());
      if (this.channel === 'unavailable' && this.acknowledged.size > 0) void this.poll();
    });
  }

  /** A read that has been given up does not count. */
  private awaitsCompletion(): boolean {
    for (const { part } of this.sent.values()) if (!part.isDone) return true;
    return false;
  }

  private termsOf({ part: { route } }: Attempt): Terms {
    const { synchronous, latencyMs, completionsPerNotice } = route.pace;
    if (synchronous || this.channel === 'unavailable')
      return { synchronous: true, windowUs: 0, completionsPerNotice: 0 };
    if (route.isUrgent) return { synchronous, windowUs: 0, completionsPerNotice: 1 };
    return { synchronous, windowUs: Math.round(latencyMs * 1000), completionsPerNotice };
  }

  private sendUnsent(): void {
    const { session } = this;
    const fullRoom = session.maxRequestBytes - HEADER_BYTES - SUBMIT_BYTES;
    let message: { terms: Terms; requests: BatchRequest[]; room: number } | undefined;
    for (const attempt of this.unsent) {
      const { part } = attempt;
      const terms = this.termsOf(attempt);
      if (!terms.synchronous && !session.failure) {
        if (this.channel === 'unused') this.startChannel();
        if (this.channel !== 'open') continue;
      }
      if (this.sent.size >= MAX_BATCH_REQUESTS) break;
      this.unsent.delete(attempt);
      let request: BatchRequest;
      try {
        if (session.failure) throw session.failure;
        request = part.requestOf(attempt, ++this.lastId);
      } catch (error) {
        attempt.onFailure(asError(error), false);
        continue;
      }
      const bytes = bytesOfRequest(part.segments);
      // A reply waits for the slowest request of its message, so an awaited call has its own.
      if (
        message &&
        (bytes > message.room || !areSame(terms, message.terms) || part.route.pace.synchronous)
      ) {
        void this.send(message.terms, message.requests);
        message = undefined;
      }
      message ??= { terms, requests: [], room: part.route.pace.synchronous ? 0 : fullRoom };
      message.requests.push(request);
      message.room -= bytes;
      attempt.id = request.id;
      this.sent.set(request.id, attempt);
    }
    if (message) void this.send(message.terms, message.requests);
  }

  private async send(terms: Terms, requests: BatchRequest[]): Promise<void> {
    const ids = requests.map(({ id }) => id);
    try {
      const [reply] = await this.session.chain(step(BATCH_SUBMIT, { ...terms, requests }));
      if (reply.ok) this.complete(reply.result.completions);
      else this.failSent(ids, errorOfStatus(reply.status), false);
      if (terms.synchronous) this.failSent(ids, unreported(), true);
      for (const id of ids) if (this.sent.has(id)) this.acknowledged.add(id);
    } catch (error) {
      this.failSent(ids, asError(error), true);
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

  private take(id: bigint): Attempt | undefined {
    const attempt = this.sent.get(id);
    this.sent.delete(id);
    this.acknowledged.delete(id);
    return attempt;
  }

  private startChannel(): void {
    this.channel = 'opening';
    this.closeChannel = this.openChannel({
      onChecked: () => {
        this.channel = 'open';
        this.schedule();
      },
      onCompletions: (completions) => {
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
    try {
      const { completions } = await this.session.call(BATCH_SUBMIT, {
        requests: [],
        synchronous: true,
        windowUs: 0,
        completionsPerNotice: 0,
      });
      if (completions.length === 0) this.failSent(due, unreported(), true);
      this.complete(completions);
    } catch (error) {
      this.failSent(due, asError(error), true);
    }
    this.isPolling = false;
    this.schedule();
  }
}

function unreported(): DafsError {
  return new DafsError(
    'EPROTO',
    'the server has not reported the request, and says that it will not',
  );
}
