import { HEADER_BYTES, requestHeader } from '../protocol/header.js';
import { type Procedure, readSection, writeSection } from '../protocol/procedure.js';
import { Refusal, refuseUnless, Status } from '../protocol/status.js';
import {
  MalformedMessage,
  MessageTooLong,
  Reader,
  type WireMemory,
  wireMemory,
  Writer,
} from '../protocol/wire.js';
import { type StoreFile } from '../storage/store.js';
import { type DoneListener, type Outcome } from '../transport/engine.js';
import { type Chain } from './chain.js';
import { type ServerContext } from './context.js';
import { type FileUse } from './opens.js';
import { type Session } from './session.js';

const HEADER = requestHeader.offsets;
const NO_MEMORY = wireMemory(Buffer.alloc(0));

/** Answers a request, at once or later. It must read the arguments before it returns. */
export interface Handler {
  readonly procedure: Procedure;
  /** Whether the session must be authenticated first. */
  readonly needsSession: boolean;
  run(request: Request): void;
}

/** The request in progress on one stream. The object serves all of that stream's requests. */
export class Request implements DoneListener {
  busy = false;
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

  input = NO_MEMORY;
  /** Where the fixed section starts in `input`. */
  at = 0;
  end = 0;

  // Of a read or write that the store is working on.
  use: FileUse | undefined;
  file: StoreFile | undefined;
  /** Where the transfer starts, if a hint says that its data is not worth caching; or else -1. */
  unwantedFrom = -1;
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
      if (this.handler && this.verdict === Status.OK) this.handler.run(this);
      else this.replyStatus(this.verdict);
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
    const { connection, terms, littleEndian } = this.session;
    const at = this.beginReply();
    const limit = at - HEADER_BYTES + terms.maxResponseBytes;
    const writer = new Writer(connection.output, at, limit, littleEndian);
    writeSection(writer, procedure.result, result);
    this.sendReply(status, at, writer.end - at);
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
}

export function statusOfFailure(error: unknown, server: ServerContext): number {
  if (error instanceof Refusal) return error.status;
  if (error instanceof MalformedMessage) return Status.INVAL;
  if (error instanceof MessageTooLong) return Status.TOOSMALL;
  server.onFault(error);
  return Status.SERVERFAULT;
}
