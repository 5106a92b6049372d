// The response cache (draft section 5.2): for each stream of a session, its latest change's reply.
import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { ANY_PRINCIPAL, belongsTo, nameOf } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { userNameOf } from '../limits/refusals.js';
import { type ExportState } from '../state/export-state.js';
import { type ClientKey, type Response, type ResponseRecord } from '../state/records.js';

/** Those of a session that has ended last this long, unless so many later ones have ended too. */
const KEEP_MS = 24 * 3600 * 1000;
const MAX_ENDED = 4096;
export const SESSION_ID_BYTES = 8;

/** One session's. All are in memory, and those of changes that outlast the server are journalled too. */
export class Responses {
  isSuperseded = false;
  cancelTimer = doNothing;
  private readonly byStream: (Response | undefined)[] = [];
  private readonly journalled = new Map<number, ExportState>();

  constructor(
    readonly sessionId: ByteString,
    readonly client: ClientKey,
    readonly principal: string,
  ) {}

  get(stream: number): Response | undefined {
    return this.byStream[stream];
  }

  all(): [stream: number, response: Response][] {
    return this.byStream.flatMap((response, stream) => (response ? [[stream, response]] : []));
  }

  keep(stream: number, response: Response): void {
    this.byStream[stream] = response;
  }

  /** It is not yet flushed. With an intent it is no response yet. */
  record(stream: number, state: ExportState, record: ResponseRecord): void {
    if (this.journalled.get(stream) !== state) this.erase(stream);
    this.adopt(stream, state, record);
    state.responses.set(this.sessionId + String(stream), record);
  }

  adopt(stream: number, state: ExportState, record: ResponseRecord): void {
    this.journalled.set(stream, state);
    this.byStream[stream] = record.intent ? undefined : record;
  }

  /** Returns the state in whose journal it was, if it was in one. */
  erase(stream: number): ExportState | undefined {
    this.byStream[stream] = undefined;
    const state = this.journalled.get(stream);
    if (this.journalled.delete(stream)) state?.responses.delete(this.sessionId + String(stream));
    return state;
  }

  eraseAll(): void {
    for (const stream of [...this.journalled.keys()]) this.erase(stream);
  }
}

export class ResponseCache {
  /** Oldest first. */
  private readonly bySession = new Map<ByteString, Responses>();
  private readonly ended = new Set<Responses>();

  constructor(private readonly server: ServerContext) {}

  /** Call when the intents have been settled. */
  load(): void {
    const { durable } = this.server.state;
    for (const { sessions } of durable) {
      for (const [id, { client, isSuperseded, principal = ANY_PRINCIPAL }] of sessions.rows) {
        const responses = this.bySession.get(id) ?? new Responses(id, client, principal);
        responses.isSuperseded ||= isSuperseded;
        this.bySession.set(id, responses);
      }
    }
    for (const state of durable) {
      for (const [key, record] of [...state.responses.rows]) {
        const responses = this.bySession.get(key.slice(0, SESSION_ID_BYTES));
        if (responses) responses.adopt(Number(key.slice(SESSION_ID_BYTES)), state, record);
        else state.responses.delete(key);
      }
    }
    for (const responses of [...this.bySession.values()]) this.freeze(responses);
  }

  find(sessionId: ByteString): Responses | undefined {
    return this.bySession.get(sessionId);
  }

  all(): Responses[] {
    return [...this.bySession.values()];
  }

  /** Those of the same client that came before it. */
  before(own: Responses): Responses[] {
    const all = [...this.bySession.values()].filter(
      (each) => each.client === own.client && belongsTo(each, own.principal),
    );
    return all.slice(0, Math.max(all.indexOf(own), 0));
  }

  open(
    sessionId: ByteString,
    client: ClientKey,
    principal: string,
    isSuperseded = false,
  ): Responses {
    const responses = new Responses(sessionId, client, principal);
    responses.isSuperseded = isSuperseded;
    this.bySession.set(sessionId, responses);
    this.record(responses);
    return responses;
  }

  /** Call when the session's work has ended. */
  freeze(responses: Responses): void {
    if (!this.bySession.has(responses.sessionId)) {
      responses.eraseAll();
      return;
    }
    this.ended.add(responses);
    responses.cancelTimer = this.server.clock.after(KEEP_MS, () => {
      this.discard(responses);
    });
    if (this.ended.size <= MAX_ENDED) return;
    // So that no user can push out another's.
    const counts = new Map<string, number>();
    for (const { principal } of this.ended) counts.set(principal, (counts.get(principal) ?? 0) + 1);
    const most = Math.max(...counts.values());
    const oldest = [...this.ended].find(
      ({ principal }) => counts.get(principal) === most,
    ) as Responses;
    const user = userNameOf(oldest.principal);
    const message = `the replies of ${MAX_ENDED} lost connections are kept, so the oldest of ${user} are dropped`;
    this.server.log.limitReached('lostConnections', message, { user });
    this.discard(oldest);
  }

  discard(responses: Responses): void {
    responses.cancelTimer();
    responses.eraseAll();
    this.ended.delete(responses);
    this.bySession.delete(responses.sessionId);
    for (const { sessions } of this.server.state.durable) sessions.delete(responses.sessionId);
  }

  /** Without this, an old run of a client that woke up would pass for a restart, and oust the new. */
  supersedeOthers(client: ClientKey, principal: string): void {
    const name = nameOf(client);
    for (const responses of this.bySession.values()) {
      if (
        responses.isSuperseded ||
        responses.client === client ||
        nameOf(responses.client) !== name ||
        !belongsTo(responses, principal)
      )
        continue;
      responses.isSuperseded = true;
      this.record(responses);
    }
  }

  isSuperseded(client: ClientKey, principal: string): boolean {
    return [...this.bySession.values()].some(
      (each) => each.isSuperseded && each.client === client && belongsTo(each, principal),
    );
  }

  /** The records stay, for the next run. */
  close(): void {
    for (const { cancelTimer } of this.ended) cancelTimer();
  }

  private record({ sessionId, client, isSuperseded, principal }: Responses): void {
    for (const { sessions } of this.server.state.durable)
      sessions.set(sessionId, { client, isSuperseded, principal });
  }
}
