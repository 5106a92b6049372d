import { DafsError } from '../base/errors.js';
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
import { errorOfStatus, Status } from '../protocol/status.js';
import { MAX_CREDITS, StreamWindow } from '../protocol/streams.js';
import { MalformedMessage, type WireMemory } from '../protocol/wire.js';
import { type Connection } from './connection.js';
import { type Call } from './call.js';
import { type Span, Tracer } from './tracing.js';

const REQUEST = requestHeader.offsets;
const RESPONSE = responseHeader.offsets;

const tracer = new Tracer('client');

export interface SentCall {
  readonly call: Call;
  readonly stream: number;
  readonly sequence: number;
}

/** Puts headers on calls, keeps them within the credits, and matches replies to them. */
export class Channel {
  readonly window = new StreamWindow();
  checksums = false;
  /** The handle of the credentials that every call is made with, as it lies in memory. */
  credential = 0;
  private readonly inFlight = new Array<Call | undefined>(MAX_CREDITS).fill(undefined);
  /** For each stream, how many calls were sent before its latest. */
  private readonly order = new Float64Array(MAX_CREDITS);
  /** By stream, from the first call that is traced. */
  private spans: Map<number, Span> | undefined;
  private sent = 0;
  private receiveDepth = 1;
  /** The most receives that there has turned out to be memory for. */
  private maxReceiveDepth = MAX_CREDITS;

  constructor(
    private readonly connection: Connection,
    readonly littleEndian: boolean,
  ) {}

  /** How many calls may be in flight. Posts receives for new credits, where it can. */
  capacity(): number {
    const wanted = Math.min(this.window.limit, this.maxReceiveDepth);
    if (wanted > this.receiveDepth) {
      this.receiveDepth = Math.max(this.receiveDepth, this.connection.setReceiveDepth(wanted));
      if (this.receiveDepth < wanted) this.maxReceiveDepth = this.receiveDepth;
    }
    return Math.min(wanted, this.receiveDepth);
  }

  /** Sends nothing if the call's `encode` throws. */
  transmit(call: Call, desiredCredits: number): void {
    const { connection, littleEndian, window } = this;
    const { view } = connection.output;
    const at = connection.beginMessage();
    const bodyBytes = call.encode(connection.output, at + HEADER_BYTES);
    const length = padMessage(view, at, HEADER_BYTES + bodyBytes);
    const stream = window.acquire();
    view.setUint32(at + REQUEST.magic, REQUEST_MAGIC, littleEndian);
    view.setUint32(at + REQUEST.version, PROTOCOL_VERSION, littleEndian);
    view.setUint16(at + REQUEST.desiredCredits, desiredCredits, littleEndian);
    view.setUint16(at + REQUEST.chainFlags, call.chainFlags, littleEndian);
    view.setUint16(at + REQUEST.stream, stream, littleEndian);
    view.setUint16(at + REQUEST.sequence, window.sequenceOf(stream), littleEndian);
    view.setFloat64(at + REQUEST.analyzer, 0, true);
    view.setUint32(at + REQUEST.checksum, 0);
    view.setInt32(at + REQUEST.credential, this.credential, true);
    view.setUint32(at + REQUEST.procedure, call.procedure, littleEndian);
    view.setUint32(at + REQUEST.length, length, littleEndian);
    if (this.checksums) sealMessage(view, at, length);
    this.inFlight[stream] = call;
    this.order[stream] = this.sent++;
    if (tracer.isOn)
      (this.spans ??= new Map()).set(stream, tracer.start(call.procedure, connection.transport));
    connection.send(length);
  }

  /** The call that a message answers. Throws if it answers none, or cannot be trusted. */
  match(view: DataView, at: number, length: number): Call {
    const { littleEndian } = this;
    if (
      length < HEADER_BYTES ||
      view.getUint32(at + RESPONSE.magic, littleEndian) !== RESPONSE_MAGIC ||
      view.getUint32(at + RESPONSE.length, littleEndian) !== length
    ) {
      throw new MalformedMessage('it is not a DAFS response');
    }
    if (this.checksums && !verifyMessage(view, at, length)) throw errorOfStatus(Status.CHKSUM);
    const version = view.getUint32(at + RESPONSE.version, littleEndian);
    if (version !== PROTOCOL_VERSION) {
      const offer = version === 0 ? 'no older version' : `version ${version}`;
      const reason = `the server does not speak DAFS version ${PROTOCOL_VERSION}; it offers ${offer}`;
      throw new DafsError('EPROTONOSUPPORT', reason, { status: 'ILLEGAL_PROT' });
    }
    const stream = view.getUint16(at + RESPONSE.stream, littleEndian);
    const call = this.inFlight[stream];
    if (
      !call ||
      view.getUint16(at + RESPONSE.sequence, littleEndian) !== this.window.sequenceOf(stream)
    ) {
      throw new MalformedMessage('it answers no request');
    }
    return call;
  }

  /** Hands a matched reply to its call. If that throws, the call is still in flight. */
  complete(call: Call, input: WireMemory, at: number, length: number): void {
    const { view } = input;
    const { littleEndian } = this;
    const stream = view.getUint16(at + RESPONSE.stream, littleEndian);
    const target = view.getUint16(at + RESPONSE.targetCredits, littleEndian);
    const status = view.getUint32(at + RESPONSE.status, littleEndian);
    if (this.spans) this.endSpan(stream, status);
    call.onReply(status, input, at + HEADER_BYTES, at + length);
    this.inFlight[stream] = undefined;
    this.window.release(stream, target);
  }

  /** In the order in which they were sent. */
  takeInFlight(): SentCall[] {
    const { window, order } = this;
    const all = this.inFlight.flatMap((call, stream) =>
      call ? { call, stream, sequence: window.sequenceOf(stream) } : [],
    );
    this.inFlight.fill(undefined);
    for (const { stream } of all) this.endSpan(stream, undefined);
    return all.sort((a, b) => (order[a.stream] as number) - (order[b.stream] as number));
  }

  private endSpan(stream: number, status: number | undefined): void {
    const span = this.spans?.get(stream);
    this.spans?.delete(stream);
    if (span) tracer.end(span, status);
  }
}
