import { DafsError } from '../base/errors.js';
import { ChainFlag, PASSED_ON } from '../protocol/chaining.js';
import { HEADER_BYTES } from '../protocol/header.js';
import { changesState, type Procedure, readSection, writeSection } from '../protocol/procedure.js';
import { Status } from '../protocol/status.js';
import { MessageTooLong, Reader, type WireMemory, wireMemory, Writer } from '../protocol/wire.js';
import { MAX_MESSAGE_BYTES } from './limits.js';

/** One request: the primitive under everything that the client does. */
export interface Call {
  readonly procedure: number;
  readonly chainFlags: number;
  /** How many calls, from this one on, should go out together. */
  readonly stepsLeft: number;
  /** How much data the server must move for it. */
  readonly dataBytes: number;
  /** Whether the server keeps its reply, so that it is looked for before the call is sent again. */
  readonly isKept?: boolean;
  /** Whether it must not be sent again while nobody knows if it has been carried out. */
  readonly isChange?: boolean;
  /** Whether it fails with its connection, instead of waiting for the next. */
  readonly isExpendable?: boolean;
  /** Prepares it for a new connection. False if it has settled instead. */
  renew?(): boolean;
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
  /** Hears of the reply at once, before any later reply is looked at. */
  observe?(reply: Reply<Result>): void;
  isExpendable?: boolean;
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
  /** The handles and state ids that have got others in their place, at another server. */
  readonly aliases?: ReadonlyMap<unknown, string> | undefined;
}

const scratch = wireMemory(Buffer.allocUnsafeSlow(MAX_MESSAGE_BYTES));

/** The error for a change whose reply never came. */
export function inDoubt(cause: DafsError): DafsError {
  const reason = `the change may or may not have been made, because ${cause.reason}`;
  return new DafsError('EINDOUBT', reason, { cause });
}

type Fields = Partial<Record<string, unknown>>;

function withAliases(input: Fields, aliases: ReadonlyMap<unknown, string>): Fields {
  const output = { ...input };
  for (const key of ['file', 'source', 'stateId'])
    while (aliases.has(output[key])) output[key] = aliases.get(output[key]);
  if (input.claim) output.claim = withAliases(input.claim, aliases);
  return output;
}

/** A call that is encoded and decoded from its procedure's layout. */
export class LayoutCall<Result> implements Call {
  readonly procedure: number;
  chainFlags: number;
  stepsLeft = 1;
  readonly dataBytes = 0;
  isChange = false;
  readonly reply: Promise<Reply<Result>>;
  private input: unknown;
  private body: Buffer;
  private previous: LayoutCall<unknown> | undefined;
  private outcome: Reply<Result> | Error | undefined;
  private resolve!: (reply: Reply<Result>) => void;
  private reject!: (error: Error) => void;

  /** Encodes at once, so that a step that is too long fails before any of its chain is sent. */
  constructor(
    private readonly wire: WireTerms,
    private readonly content: Step<Result>,
  ) {
    this.procedure = content.procedure.number;
    this.chainFlags = content.inherits;
    this.input = content.input;
    this.body = this.encodeInput();
    this.reply = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  static chain(wire: WireTerms, steps: readonly Step[], isChange: boolean): LayoutCall<unknown>[] {
    const lastChange = steps.findLastIndex(({ procedure }) => changesState(procedure));
    let previous: LayoutCall<unknown> | undefined;
    return steps.map((each, index) => {
      const call = new LayoutCall(wire, each);
      call.previous = previous;
      call.isChange = isChange;
      call.stepsLeft = steps.length - index;
      if (previous) call.chainFlags |= ChainFlag.BACK;
      if (call.stepsLeft > 1) call.chainFlags |= ChainFlag.FORWARD;
      if (index < lastChange && each.procedure.class === 'simple')
        call.chainFlags |= ChainFlag.SAVE;
      return (previous = call);
    });
  }

  get isKept(): boolean {
    return changesState(this.content.procedure) || (this.chainFlags & ChainFlag.SAVE) !== 0;
  }

  get isExpendable(): boolean {
    return this.content.isExpendable === true;
  }

  /** Where the steps before it have their replies, it begins a chain of those that are left. */
  renew(): boolean {
    const { previous } = this;
    const before = previous?.outcome;
    if (before instanceof Error) this.onFailure(before, false);
    else if (before?.ok === false)
      this.settle({ ok: false, status: Status.CHAIN_BROKEN, result: undefined });
    if (this.outcome) return false;
    if (before) {
      for (const { field, flag } of PASSED_ON)
        if ((this.chainFlags & flag) !== 0)
          this.input = { ...(this.input as Fields), [field]: previous.passedOn(field, flag) };
      this.chainFlags &= ChainFlag.FORWARD | ChainFlag.SAVE;
    }
    try {
      this.body = this.encodeInput(); // memory has other keys now
      return true;
    } catch (error) {
      if (!(error instanceof MessageTooLong)) throw error;
      if (previous && !before) previous.chainFlags &= ~(ChainFlag.FORWARD | ChainFlag.SAVE);
      const reason = 'the server has come back with a lower limits.messageBytes; try again';
      this.onFailure(new DafsError('EMSGSIZE', reason), false);
      return false;
    }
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
    if (status === Status.OK) this.settle({ ok: true, status, result: read() });
    else this.settle({ ok: false, status, result: end > at ? read() : undefined });
  }

  onFailure(error: Error, wasSent: boolean): void {
    const hasBegun =
      wasSent ||
      (this.previous?.outcome !== undefined && !(this.previous.outcome instanceof Error));
    this.outcome = this.isChange && hasBegun && error instanceof DafsError ? inDoubt(error) : error;
    this.reject(this.outcome);
  }

  private settle(reply: Reply<Result>): void {
    this.outcome = reply;
    this.content.observe?.(reply);
    this.resolve(reply);
  }

  private passedOn(field: string, flag: number): unknown {
    const made = ((this.outcome as Reply<Result>).result as Fields | undefined)?.[field];
    const used = (this.chainFlags & flag) === 0 ? (this.input as Fields)[field] : undefined;
    return made ?? used ?? this.previous?.passedOn(field, flag);
  }

  private encodeInput(): Buffer {
    const { maxRequestBytes, littleEndian, aliases } = this.wire;
    if (aliases) this.input = withAliases(this.input as Fields, aliases);
    const writer = new Writer(scratch, 0, maxRequestBytes - HEADER_BYTES, littleEndian);
    writeSection(writer, this.content.procedure.arguments, this.input);
    return Buffer.from(scratch.bytes.subarray(0, writer.end));
  }
}
