import { ChainFlag } from '../protocol/chaining.js';
import { HEADER_BYTES } from '../protocol/header.js';
import { type Procedure, readSection, writeSection } from '../protocol/procedure.js';
import { Status } from '../protocol/status.js';
import { Reader, type WireMemory, wireMemory, Writer } from '../protocol/wire.js';
import { MAX_MESSAGE_BYTES } from './limits.js';

/** One request: the primitive under everything that the client does. */
export interface Call {
  readonly procedure: number;
  readonly chainFlags: number;
  /** How many calls, from this one on, should go out together. */
  readonly stepsLeft: number;
  /** How much data the server must move for it. */
  readonly dataBytes: number;
  /** Writes the fixed section and heap at `at`, and returns their length. */
  encode(output: WireMemory, at: number): number;
  /** The result lies between `at` and `end`, until this returns. Throws if it is malformed. */
  onReply(status: number, input: WireMemory, at: number, end: number): void;
  /** There will be no reply. If the call was sent, the server may have carried it out. */
  onFailure(error: Error, wasSent: boolean): void;
}

/** A few procedures have a result also when they fail. */
export type Reply<Result> =
  | { ok: true; status: number; result: Result }
  | { ok: false; status: number; result: Result | undefined };

/** A procedure with its arguments. In a chain, `inherits` holds ChainFlags. */
export interface Step<Result = unknown> {
  procedure: Procedure<unknown, Result>;
  input: unknown;
  inherits: number;
}

export function step<Arguments, Result>(
  procedure: Procedure<Arguments, Result>,
  input: NoInfer<Arguments>,
  inherits = 0,
): Step<Result> {
  return { procedure, input, inherits };
}

export interface WireTerms {
  readonly littleEndian: boolean;
  readonly maxRequestBytes: number;
}

const scratch = wireMemory(Buffer.allocUnsafeSlow(MAX_MESSAGE_BYTES));

/** A call that is encoded and decoded from its procedure's layout. */
export class LayoutCall<Result> implements Call {
  readonly procedure: number;
  readonly chainFlags: number;
  readonly stepsLeft: number;
  readonly dataBytes = 0;
  readonly reply: Promise<Reply<Result>>;
  private readonly body: Buffer;
  private resolve!: (reply: Reply<Result>) => void;
  private reject!: (error: Error) => void;

  /** Encodes at once, so that a step that is too long fails before any of its chain is sent. */
  constructor(
    private readonly wire: WireTerms,
    private readonly content: Step<Result>,
    index = 0,
    steps = 1,
  ) {
    this.procedure = content.procedure.number;
    this.stepsLeft = steps - index;
    this.chainFlags =
      content.inherits |
      (index > 0 ? ChainFlag.BACK : 0) |
      (index + 1 < steps ? ChainFlag.FORWARD : 0);
    const writer = new Writer(scratch, 0, wire.maxRequestBytes - HEADER_BYTES, wire.littleEndian);
    writeSection(writer, content.procedure.arguments, content.input);
    this.body = Buffer.from(scratch.bytes.subarray(0, writer.end));
    this.reply = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  encode(output: WireMemory, at: number): number {
    output.bytes.set(this.body, at);
    return this.body.length;
  }

  onReply(status: number, input: WireMemory, at: number, end: number): void {
    const read = (): Result =>
      readSection(
        new Reader(input, end, this.wire.littleEndian),
        this.content.procedure.result,
        at,
      );
    if (status === Status.OK) this.resolve({ ok: true, status, result: read() });
    else this.resolve({ ok: false, status, result: end > at ? read() : undefined });
  }

  onFailure(error: Error): void {
    this.reject(error);
  }
}
