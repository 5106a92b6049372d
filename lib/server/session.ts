import { type ByteString } from '../base/byte-string.js';
import { type DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { ChainFlag, ChainForm } from '../protocol/chaining.js';
import { type CreditAccount } from '../protocol/credit-budget.js';
import {
  HEADER_BYTES,
  padMessage,
  PROTOCOL_VERSION,
  REQUEST_MAGIC,
  requestHeader,
  RESPONSE_MAGIC,
  responseHeader,
  sealMessage,
  verifyMessage,
} from '../protocol/header.js';
import { changesState } from '../protocol/procedure.js';
import { CELL_CALL } from '../protocol/procedures/cell.js';
import { APPEND_DIRECT, WRITE_DIRECT } from '../protocol/procedures/data.js';
import { type AuthRequest } from '../protocol/procedures/security.js';
import { NULL } from '../protocol/procedures/session.js';
import { type Traffic } from '../protocol/procedures/side.js';
import { Refusal, Status } from '../protocol/status.js';
import { type WireMemory } from '../protocol/wire.js';
import { type Namespace } from '../storage/namespace.js';
import { type DirectTarget } from '../storage/store.js';
import { type Connection, type ConnectionHandler } from '../transport/connection.js';
import { type Peer, sourceOf } from '../transport/peer.js';
import { RemoteBuffers } from '../transport/remote-buffers.js';
import { type Login } from './auth/admission.js';
import { type Principal } from './auth/principal.js';
import { filesFor } from './auth/rights.js';
import { Batches } from './batch/batches.js';
import { Chain } from './chain.js';
import { type Introduction } from './clients/clients.js';
import { type KnownClient } from './clients/known-client.js';
import { type ServerContext } from './context.js';
import { Evictor } from './evictor.js';
import { type OpenTable } from './files/opens.js';
import { descriptorsOf } from './limits/descriptors.js';
import { logIfLimit, logRefusal } from './limits/refusals.js';
import { type Responses } from './once/responses.js';
import { handlerOf } from './procedures/index.js';
import { Request } from './request.js';
import { type Sides } from './sides.js';
import { INITIAL_TERMS } from './terms.js';
import { type Ticket } from './upgrades.js';
import { logSession } from './watch/events.js';

const REQUEST = requestHeader.offsets;
const RESPONSE = responseHeader.offsets;

export type SessionState =
  'new' | 'connected' | 'authenticating' | 'joining' | 'authenticated' | 'side' | 'peer' | 'ended';

let arrivals = 0;

/** The server's end of one connection: checks each request's header, and sends each reply. */
export class Session implements ConnectionHandler {
  /** Orders connections by when they were accepted. */
  readonly arrival = ++arrivals;
  id: ByteString = '';
  state: SessionState = 'new';
  terms = INITIAL_TERMS;
  littleEndian = true;
  ticket: Ticket | undefined;
  introduction: Introduction | undefined;
  login: Login | undefined;
  authType: AuthRequest['type'] | undefined;
  // These five are there by the time that it is authenticated.
  principal!: Principal;
  /** The files as the principal finds them. */
  store!: Namespace;
  client!: KnownClient;
  opens!: OpenTable;
  responses!: Responses;
  sides: Sides | undefined;
  /** The descriptors of each further connection that it has bound, by the channel's use. */
  readonly channels = new Map<number, number>();
  /** Of a side session, whose `opens` are passes: where its transfers are counted. */
  traffic: Traffic | undefined;
  readonly batches: Batches;
  readonly evictor: Evictor;
  /** Filled in anew for each direct transfer. */
  target: DirectTarget;
  /** Settles when the connection has closed and all that the session held is given back. */
  readonly finished: Promise<void>;

  private readonly account: CreditAccount | undefined;
  /** Streams exist for the most credits that the session has had. */
  readonly streams = [new Request(this, 0)];
  private readonly inProgress = new Tally();
  private readonly form = new ChainForm();
  private chain: Chain | undefined;
  private byteOrderKnown = false;
  private accepting = true;
  private isAttached = false;
  private endHandshake: (() => void) | undefined;
  private readonly onEnd = new Set<(refusal: Refusal) => void>();
  private noteClosed!: () => void;

  constructor(
    readonly server: ServerContext,
    readonly connection: Connection,
    public peer: Peer,
  ) {
    this.batches = new Batches(this);
    this.evictor = new Evictor(server.store);
    this.target = { connection, buffers: new RemoteBuffers(), checksummed: false };
    this.account = server.budget.open();
    this.finished = new Promise<void>((resolve) => (this.noteClosed = resolve)).then(() =>
      this.release(),
    );
    if (connection.transport === 'shm') connection.limitPeerMemory(0);
    connection.handler = this;
    this.beginHandshake();
  }

  get isSide(): boolean {
    return this.traffic !== undefined;
  }

  get hasClient(): boolean {
    return this.isAttached || this.isSide;
  }

  /** Those of its connection, its channels and its side sessions. */
  get descriptors(): number {
    const own = descriptorsOf(this.connection) + (this.sides?.descriptors ?? 0);
    return [...this.channels.values()].reduce((sum, count) => sum + count, own);
  }

  /** Grants the first credits. Returns their number, or 0 if the budget has none left. */
  openCredits(wish: number): number {
    if (!this.account) return 0;
    this.server.budget.setWish(this.account, wish);
    this.server.budget.respond(this.account, this.provision);
    return this.account.limit;
  }

  attach(principal: Principal, client: KnownClient, responses: Responses): void {
    this.principal = principal;
    this.store = filesFor(this.server, client, principal, principal.account);
    this.client = client;
    this.opens = client.opens;
    this.responses = responses;
    this.isAttached = true;
    logSession(this, 'session_opened', 'has connected');
  }

  noteAuthenticated(): void {
    this.state = 'authenticated';
    this.endHandshake?.();
    this.endHandshake = undefined;
    if (this.connection.transport === 'shm')
      this.connection.limitPeerMemory(this.server.limits.registeredBytes);
  }

  /** It is not attached: it has no responses, and does not renew the lease. */
  becomeSideOf({ main, passes, traffic }: Sides): void {
    this.noteAuthenticated();
    this.state = 'side';
    this.principal = main.principal;
    this.store = main.store;
    this.client = main.client;
    this.opens = passes;
    this.traffic = traffic;
  }

  /** For another server of the cell, or its administrator. It has no client, and no files. */
  becomePeer(): void {
    this.noteAuthenticated();
    this.state = 'peer';
  }

  noteRead(bytes: number): void {
    this.server.counters.bytesRead += bytes;
    this.client.traffic.bytesRead += bytes;
  }

  noteWritten(bytes: number): void {
    this.server.counters.bytesWritten += bytes;
    this.client.traffic.bytesWritten += bytes;
  }

  endLogin(): void {
    this.login?.abandon();
    this.login = undefined;
  }

  /** Ends the session. Its connection can stay for as long as one that has not authenticated. */
  dismiss(): void {
    this.end();
    if (this.accepting) this.beginHandshake();
  }

  /** For a wait that depends on other clients: it ends, with a Refusal, when the session does. */
  unlessClosed<T>(wait: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.state === 'ended') reject(new Refusal(Status.ILLEGAL_STATE));
      else this.onEnd.add(reject);
      void wait.then(resolve, reject).finally(() => this.onEnd.delete(reject));
    });
  }

  /** The client wants no more of the session, nor of its responses. */
  async disconnect(): Promise<void> {
    this.dismiss();
    this.batches.flush();
    if (!this.isAttached) return;
    this.server.responses.discard(this.responses);
    if (this.sides) await this.sides.end();
    await this.server.clients.disconnect(this, this.client);
  }

  /** Takes no more requests, and settles when those in progress have been answered. */
  async drain(): Promise<void> {
    this.accepting = false;
    await Promise.all([this.inProgress.idle(), this.batches.drain()]);
  }

  /** Ends without closing the connection, which is to be a channel of another session. */
  giveUpConnection(): Connection {
    this.connection.handler = undefined;
    this.onClose();
    return this.connection;
  }

  onMessage(input: WireMemory, at: number, length: number): void {
    if (!this.accepting) return;
    const request = this.streamOf(input.view, at, length);
    if (!request) {
      // It cannot be answered: it is not DAFS, or it has no credit or stream to be answered on.
      this.connection.close();
      return;
    }
    const lastSequence = request.sequence;
    if (request.hasResponse) this.eraseResponse(request);
    // After a crash, the old response could pass for that of a request with the same number.
    if (request.unerasedSequence === ((lastSequence + 1) & 0xffff)) {
      this.connection.close();
      return;
    }
    if (this.isAttached) this.client.heard = true;
    request.load(input, at, length);
    request.handler = handlerOf(input.view.getUint32(at + REQUEST.procedure, this.littleEndian));
    request.verdict = this.judge(request, lastSequence);
    this.inProgress.enter();
    this.server.counters.requests++;
    if (this.server.meter.isOn) this.server.meter.start(request);
    if (request.chainFlags === 0 && !this.form.isOpen) request.run();
    else this.runInChain(request);
  }

  onClose(error?: DafsError): void {
    if (error?.code === 'ENOMEM' && this.connection.transport === 'shm')
      logRefusal(this, 'registeredBytes', 'more shared memory, and its connection is closed');
    this.accepting = false;
    this.end();
    this.endHandshake?.();
    for (const request of this.streams) request.chain?.break();
    this.server.sessions.delete(this.id);
    this.batches.close();
    this.noteClosed();
  }

  /** Sends the reply that has been written at `at`, all but its header. */
  respond(request: Request, status: number, at: number, unpaddedLength: number): void {
    const { littleEndian, account } = this;
    const { output } = this.connection;
    const { view } = output;
    const length = padMessage(view, at, unpaddedLength);
    const target = account ? this.server.budget.respond(account, this.provision) : 1;
    view.setUint32(at + RESPONSE.magic, RESPONSE_MAGIC, littleEndian);
    view.setUint32(at + RESPONSE.version, this.versionFor(request, status), littleEndian);
    view.setUint16(at + RESPONSE.targetCredits, target, littleEndian);
    view.setUint16(at + RESPONSE.conditions, 0);
    view.setUint16(at + RESPONSE.stream, request.stream, littleEndian);
    view.setUint16(at + RESPONSE.sequence, request.sequence, littleEndian);
    view.setInt32(at + RESPONSE.analyzer, request.analyzerFirst, true);
    view.setInt32(at + RESPONSE.analyzer + 4, request.analyzerSecond, true);
    view.setUint32(at + RESPONSE.checksum, 0);
    view.setUint32(at + RESPONSE.status, status, littleEndian);
    view.setUint32(at + RESPONSE.length, length, littleEndian);
    view.setUint32(at + RESPONSE.reserved, 0);
    if (request.checksummed) sealMessage(view, at, length);

    if (this.keepsReply(request, status))
      this.keepReply(request, status, at + HEADER_BYTES, at + unpaddedLength);
    const { chain } = request;
    chain?.finishStep(request, status, output, at + HEADER_BYTES);
    this.connection.send(length);
    if (status !== Status.OK) logIfLimit(this, status);
    if (request.startMs !== 0) this.server.meter.end(request, status);
    request.busy = false;
    request.chain = undefined;
    this.inProgress.leave();
    chain?.advance();
  }

  private readonly provision = (credits: number): number => {
    const posted = this.connection.setReceiveDepth(credits);
    while (this.streams.length < posted) this.streams.push(new Request(this, this.streams.length));
    return posted;
  };

  private beginHandshake(): void {
    const { server, peer, connection } = this;
    const close = (): void => {
      connection.close();
    };
    this.endHandshake ??= server.handshakes.enter(sourceOf(peer), close, descriptorsOf(connection));
  }

  private end(): void {
    this.state = 'ended';
    this.server.lender.forget(this);
    void this.sides?.end();
    this.endLogin();
    for (const reject of this.onEnd) reject(new Refusal(Status.ILLEGAL_STATE));
    this.onEnd.clear();
  }

  /** A failure that the end of the session may have caused is not kept: the client tries again. */
  private keepsReply({ handler, chainFlags }: Request, status: number): boolean {
    if (!handler || !(changesState(handler.procedure) || (chainFlags & ChainFlag.SAVE) !== 0))
      return false;
    if (status === Status.OK || status === Status.IN_DOUBT) return this.isAttached;
    // A fetch from the client's memory fails before we hear that the connection has closed.
    const fetches = handler.procedure === WRITE_DIRECT || handler.procedure === APPEND_DIRECT;
    return this.isAttached && !fetches && this.state !== 'ended' && status !== Status.CHAIN_BROKEN;
  }

  private keepReply(request: Request, status: number, start: number, end: number): void {
    const { stream, sequence, handler, chain } = request;
    const body = this.connection.output.bytes.toString('latin1', start, end);
    const response = { sequence, procedure: handler?.procedure.number ?? 0, status, body };
    this.responses.keep(stream, response);
    request.hasResponse = true;
    chain?.kept.set(stream, response);
  }

  /** A new request on a stream shows that the last reply has arrived. */
  private eraseResponse(request: Request): void {
    const { sequence } = request;
    const state = this.responses.erase(request.stream);
    request.hasResponse = false;
    if (!state) return;
    request.unerasedSequence = sequence;
    state.journal.afterFlush(() => {
      if (request.unerasedSequence === sequence) request.unerasedSequence = -1;
    });
  }

  private streamOf(view: DataView, at: number, length: number): Request | undefined {
    if (length < HEADER_BYTES) return undefined;
    if (!this.byteOrderKnown) {
      this.littleEndian = view.getUint32(at + REQUEST.magic, true) === REQUEST_MAGIC;
      this.byteOrderKnown = true;
    }
    if (view.getUint32(at + REQUEST.magic, this.littleEndian) !== REQUEST_MAGIC) return undefined;
    if (this.inProgress.count >= (this.account?.limit ?? 1)) return undefined;
    const request = this.streams[view.getUint16(at + REQUEST.stream, this.littleEndian)];
    return request?.busy ? undefined : request;
  }

  /** The status that a request's header earns it. Also takes note of its wish for credits. */
  private judge(request: Request, lastSequence: number): number {
    const { littleEndian, state } = this;
    const { view } = request.input;
    const at = request.at - HEADER_BYTES;
    const length = request.end - at;
    if (request.checksummed && !verifyMessage(view, at, length)) return Status.CHKSUM;
    if (view.getUint32(at + REQUEST.version, littleEndian) !== PROTOCOL_VERSION) {
      return Status.ILLEGAL_PROT;
    }
    const statedLength = view.getUint32(at + REQUEST.length, littleEndian);
    if (statedLength !== length) return Status.INVAL;
    if (length > this.terms.maxRequestBytes && !request.handler?.ignoresMessageLimits)
      return Status.INVAL;
    if (lastSequence >= 0 && request.sequence !== ((lastSequence + 1) & 0xffff)) {
      return Status.BAD_SEQID;
    }
    if (state === 'side') {
      request.store = this.store;
      const isAllowed = request.handler?.isForSides === true && request.chainFlags === 0;
      return isAllowed ? Status.OK : Status.NOT_AUTHORIZED;
    }
    if (state === 'peer') {
      const procedure = request.handler?.procedure;
      const isAllowed = (procedure === CELL_CALL || procedure === NULL) && request.chainFlags === 0;
      return isAllowed ? Status.OK : Status.NOT_AUTHORIZED;
    }
    if (state !== 'authenticated') {
      if (state !== 'ended' && request.handler?.needsSession === false) return Status.OK;
      return state === 'connected' ? Status.NOT_AUTHENTICATED : Status.ILLEGAL_STATE;
    }
    const wish = view.getUint16(at + REQUEST.desiredCredits, littleEndian);
    if (this.account && wish > 0) this.server.budget.setWish(this.account, wish);
    const credential = view.getInt32(at + REQUEST.credential, true);
    const store = credential === 0 ? this.store : this.client.credentials.filesOf(credential);
    if (!store) return Status.NO_CREDS;
    request.store = store;
    return request.handler ? Status.OK : Status.NOTSUPP;
  }

  private runInChain(request: Request): void {
    const { chainFlags } = request;
    const continues = this.form.isOpen && (chainFlags & ChainFlag.BACK) !== 0;
    const wellFormed = this.form.accept(chainFlags, request.handler?.procedure.class ?? 'simple');
    if (!wellFormed && request.verdict === Status.OK) request.verdict = Status.CHAIN_FORM;
    if (!continues || !this.chain) this.chain = new Chain();
    this.chain.add(request);
  }

  /** After a mismatch, the next lower version that we speak, or 0 (draft section 6.1.3). */
  private versionFor(request: Request, status: number): number {
    if (status !== Status.ILLEGAL_PROT) return PROTOCOL_VERSION;
    const at = request.at - HEADER_BYTES + REQUEST.version;
    return request.input.view.getUint32(at, this.littleEndian) > PROTOCOL_VERSION
      ? PROTOCOL_VERSION
      : 0;
  }

  private async release(): Promise<void> {
    if (this.ticket) this.server.upgrades.redeem(this.ticket.token);
    await Promise.all([this.inProgress.idle(), this.batches.idle(), this.sides?.end()]);
    if (this.account) this.server.budget.close(this.account);
    if (!this.isAttached) return;
    logSession(this, 'session_closed', 'has left');
    if (!this.terms.responseCache) this.server.responses.discard(this.responses);
    this.server.responses.freeze(this.responses);
    this.server.clients.leave(this, this.client);
  }
}
