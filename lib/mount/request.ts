import { type ByteString } from '../base/byte-string.js';
import { type Field } from '../protocol/layout.js';
import { writeSection } from '../protocol/procedure.js';
import { wireMemory, Writer } from '../protocol/wire.js';
import { type Kernel } from './kernel.js';
import { type Node } from './nodes.js';
import { FuseAnswer, type FuseArguments } from './records.js';

const scratch = wireMemory(Buffer.allocUnsafeSlow(512));

/** One request of the kernel. The first answer counts; each tells whether the kernel has taken it. */
export class Request {
  isAnswered = false;
  /** It has asked the server for a change, which nothing can call back. */
  isChanging = false;
  /** The node that the kernel has named, if `given.node` has been pointed at a substitute. */
  original: Node | undefined;
  private controller: AbortController | undefined;

  constructor(
    private readonly kernel: Kernel,
    readonly given: FuseArguments,
    /** That of a write is valid only until its handler first waits. */
    readonly data: Buffer,
  ) {}

  /** Aborts when the caller no longer wants to wait. */
  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  get name(): ByteString {
    const end = this.data.indexOf(0);
    return this.data.toString('latin1', 0, end < 0 ? undefined : end);
  }

  /** What follows the name. */
  get second(): Buffer {
    return this.data.subarray(this.data.indexOf(0) + 1);
  }

  has(option: number): boolean {
    return (this.given.options & option) !== 0;
  }

  abort(): void {
    (this.controller ??= new AbortController()).abort();
  }

  /** An errno, or 0. */
  status(errno: number): boolean {
    return this.answer(FuseAnswer.STATUS, errno) >= 0;
  }

  bytes(bytes: Uint8Array): boolean {
    return this.answer(FuseAnswer.DATA, 0, bytes, bytes.length) >= 0;
  }

  record<T>(kind: number, layout: Field<T>, value: T): boolean {
    writeSection(new Writer(scratch, 0, scratch.bytes.length, true), layout, value);
    return this.answer(kind, 0, scratch.bytes, layout.size) >= 0;
  }

  /** Negative if the kernel has not taken it. */
  answer(kind: number, value: number, bytes?: Uint8Array, length?: number): number {
    if (this.isAnswered) return -1;
    this.isAnswered = true;
    // The kernel refuses an answer if the caller has been killed or the mount has ended. Only
    // handlers that have handed out a node or an open file need to know.
    return this.kernel.answer(this.given.id, kind, value, bytes, length);
  }
}
