import { type ByteString } from '../base/byte-string.js';
import { HEADER_BYTES, requestHeader } from '../protocol/header.js';
import { type Procedure, readSection, writeSection } from '../protocol/procedure.js';
import { Refusal, refuseUnless, Status } from '../protocol/status.js';
import { fileHandle } from '../protocol/types.js';
import {
  MalformedMessage,
  MessageTooLong,
  Reader,
  type WireMemory,
  wireMemory,
  Writer,
} from '../protocol/wire.js';
import { type Namespace } from '../storage/namespace.js';
import { type StoreFile } from '../storage/store.js';
import { type DoneListener, type Outcome } from '../transport/engine.js';
import { MAX_MESSAGE_BYTES } from '../transport/limits.js';
import { type Span } from '../transport/tracing.js';
import { type Chain } from './chain.js';
import { type ServerContext } from './context.js';
import { type FileUse } from './files/opens.js';
import { type Session } from './session.js';

const HEADER = requestHeader.offsets;
const NO_MEMORY = wireMemory(Buffer.alloc(0));
const scratch = wireMemory(Buffer.allocUnsafeSlow(MAX_MESSAGE_BYTES));

/** Answers a request, at once or later. It must read the arguments before it returns. */
export interface Handler {
  readonly procedure: Procedure;
  /** Whether the session must be authenticated first. */
  readonly needsSession: boolean;
  /** Otherwise a client that is fenced off from the request's `file` is refused before `run`. */
  readonly passesFence?: boolean;
  /** Whether a side session may use it. */
  readonly isForSides?: boolean;
  /** Whether its request and its reply may be longer than the session's terms allow. */
  readonly ignoresMessageLimits?: boolean;
  run(request: Request): void;
}

/** Who asks. */
export type Caller = Pick<Request, 'session' | 'store'>;

/** The request in progress on one stream. The object serves all of that stream's requests. */
export class Request implements DoneListener {
  busy = false;
  /** Whether its handler has been given it. */
  hasBegun = false;
  /** Of the last request, or -1 before the first. */
  sequence = -1;
  analyzerFirst = 0;
  analyzerSecond = 0;
  chainFlags = 0;
  /** Whether the request had a checksum, and so its reply needs one. */
  checksummed = false;
  handler: Handler | undefined;
  /** Not OK if the request is to be refused without being run. */
  verdict: number = Status.OK;
  chain: Chain | undefined;
  /** The files as its credentials find them. Whatever is done for the caller goes through this. */
  store!: Namespace;
  /** Whether the response cache may have something for this stream. */
  hasResponse = false;
  /** Of a response that has been erased, but may still be on the disk; or -1. */
  unerasedSequence = -1;

  /** 0 unless it is being timed. */
  startMs = 0;
  span: Span | undefined;

  input = NO_MEMORY;
  /** Where the fixed section starts in `input`. */
  at = 0;
  end = 0;

  // Of a read or write that the store is working on.
  use: FileUse | undefined;
  file: Pick<StoreFile, 'handle'> | undefined;
  /** Where the transfer starts, if a hint says that its data is not worth caching; or else -1. */
  unwantedFrom = -1;
  /** The position of a read that asks for a reference; or else -1. */
  wantedAt = -1;
  verifier: Buffer | undefined;
  onTransferred: ((request: Request, outcome: Outcome) => void) | undefined;

  constructor(
    readonly session: Session,
    readonly stream: number,
  ) {}

  load(input: WireMemory, at: number, length: number): void {
    const { view } = input;
    const { littleEndian } = this.session;
    this.busy = true;
    this.hasBegun = false;
    this.input = input;
    this.at = at + HEADER_BYTES;
    this.end = at + length;
    this.sequence = view.getUint16(at + HEADER.sequence, littleEndian);
    this.analyzerFirst = view.getInt32(at + HEADER.analyzer, true);
    this.analyzerSecond = view.getInt32(at + HEADER.analyzer + 4, true);
    this.chainFlags = view.getUint16(at + HEADER.chainFlags, littleEndian);
    this.checksummed = this.session.terms.checksums;
  }

  /** Copies the message, which is otherwise valid only while it is being delivered. */
  keep(): void {
    const start = this.at - HEADER_BYTES;
    this.input = wireMemory(Buffer.from(this.input.bytes.subarray(start, this.end)));
    this.at -= start;
    this.end -= start;
  }

  run(): void {
    try {
      if (!this.handler || this.verdict !== Status.OK) {
        this.replyStatus(this.verdict);
        return;
      }
      const { fences, holds } = this.session.server;
      if (!holds.isEmpty && holds.park(this)) return;
      if (!fences.isEmpty) this.checkFence(this.handler);
      this.hasBegun = true;
      this.handler.run(this);
    } catch (error) {
      this.fail(error);
    }
  }

  readArguments<T>(procedure: Procedure<T>): T {
    const reader = new Reader(this.input, this.end, this.session.littleEndian);
    return readSection(reader, procedure.arguments, this.at);
  }

  /** The data of an inline write or append. It is valid as long as the message is. */
  inlineData(fixedBytes: number, isPadded: boolean, length: number): Uint8Array {
    const start = isPadded
      ? this.at - HEADER_BYTES + this.session.terms.inlineWriteHeaderBytes
      : this.at + fixedBytes;
    refuseUnless(start + length <= this.end);
    return this.input.bytes.subarray(start, start + length);
  }

  /** Returns the offset in the connection's output at which the result goes. */
  beginReply(): number {
    return this.session.connection.beginMessage() + HEADER_BYTES;
  }

  sendReply(status: number, resultAt: number, resultBytes: number): void {
    this.session.respond(this, status, resultAt - HEADER_BYTES, HEADER_BYTES + resultBytes);
  }

  replyStatus(status: number): void {
    this.sendReply(status, this.beginReply(), 0);
  }

  reply<T>(procedure: Procedure<unknown, T>, result: T, status: number = Status.OK): void {
    const at = this.beginReply();
    this.sendReply(status, at, this.write(this.session.connection.output, at, procedure, result));
  }

  /** What the body of the reply would be. */
  encode<T>(procedure: Procedure<unknown, T>, result: T): ByteString {
    return scratch.bytes.toString('latin1', 0, this.write(scratch, 0, procedure, result));
  }

  fail(error: unknown): void {
    this.replyStatus(statusOfFailure(error, this.session.server));
  }

  onDone(outcome: Outcome): void {
    if (this.unwantedFrom >= 0 && this.file) {
      this.session.evictor.drop(this.file.handle, {
        position: this.unwantedFrom,
        length: outcome.value,
      });
    }
    // The reply may start the stream's next request, which has a use of its own.
    const { use } = this;
    this.onTransferred?.(this, outcome);
    use?.transfers.leave();
  }

  private write<T>(
    output: WireMemory,
    at: number,
    procedure: Procedure<unknown, T>,
    result: T,
  ): number {
    if (result === undefined) return 0;
    const { terms, littleEndian } = this.session;
    const maxBytes = this.handler?.ignoresMessageLimits
      ? MAX_MESSAGE_BYTES
      : terms.maxResponseBytes;
    const writer = new Writer(output, at, at - HEADER_BYTES + maxBytes, littleEndian);
    writeSection(writer, procedure.result, result);
    return writer.end - at;
  }

  private checkFence({ procedure, passesFence }: Handler): void {
    const offset = procedure.arguments.offsets.file;
    if (passesFence === true || offset === undefined) return;
    const start = this.at + offset;
    refuseUnless(start + fileHandle.size <= this.end);
    const { server, client } = this.session;
    server.fences.check(
      client,
      this.input.bytes.toString('latin1', start, start + fileHandle.size),
    );
  }
}

export function statusOfFailure(error: unknown, server: ServerContext): number {
  if (error instanceof Refusal) return error.status;
  if (error instanceof MalformedMessage) return Status.INVAL;
  if (error instanceof MessageTooLong) return Status.TOOSMALL;
  server.onFault(error);
  return Status.SERVERFAULT;
}
