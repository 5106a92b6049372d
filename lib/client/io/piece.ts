// One READ or WRITE request. These are the hot procedures, so they are encoded by hand.
import { performance } from 'node:perf_hooks';

import { DafsError } from '../../base/errors.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { readSection } from '../../protocol/procedure.js';
import {
  READ_DIRECT,
  READ_INLINE,
  WRITE_DIRECT,
  WRITE_INLINE,
} from '../../protocol/procedures/data.js';
import { reference, WANTS_REFERENCE } from '../../protocol/references.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { directBuffer, Stability } from '../../protocol/types.js';
import {
  alignUp,
  MalformedMessage,
  Reader,
  setUint64,
  type WireMemory,
} from '../../protocol/wire.js';
import { type Registration } from '../../transport/connection.js';
import { checksumOf } from '../../transport/memory.js';
import { checkUsable } from '../memory/buffer-checks.js';
import { type Call, inDoubt } from '../../transport/call.js';
import { type Region } from '../memory/regions.js';
import { type Session } from '../session/session.js';
import { type Arena, type Borrower } from '../memory/staging.js';
import { type Transfer } from './transfer.js';

const RANGE = READ_INLINE.arguments.offsets; // the start of all four
const DIRECT_READ = READ_DIRECT.arguments.offsets;
const INLINE_WRITE = WRITE_INLINE.arguments.offsets;
const DIRECT_WRITE = WRITE_DIRECT.arguments.offsets;
const READ_RESULT = READ_DIRECT.result.offsets;
const WRITE_RESULT = WRITE_DIRECT.result.offsets;
const BUFFER = directBuffer.offsets;
const BUFFER_ARRAY_BYTES = 8 + directBuffer.size;

/** Where inline write data starts, counted from the fixed section. */
function inlineDataOffset({ inlineWriteHeaderBytes }: Session): number {
  return Math.max(inlineWriteHeaderBytes - HEADER_BYTES, WRITE_INLINE.arguments.size);
}

export function inlineRoom(session: Session, isWrite: boolean): number {
  return isWrite
    ? session.maxRequestBytes - HEADER_BYTES - inlineDataOffset(session)
    : session.maxResponseBytes - HEADER_BYTES - READ_INLINE.result.size;
}

function zero(view: DataView, start: number, end: number): void {
  for (let at = start; at < end; at += 8) view.setFloat64(at, 0, true);
}

export class Piece implements Call, Borrower {
  procedure = 0;
  readonly chainFlags = 0;
  readonly stepsLeft = 1;

  /** The registered memory that the server is to use, unless the data goes inline. */
  private region: Region | undefined;
  private regionOffset = 0;
  private arena: Arena | undefined;
  private blocks = 0;
  /** When it set out to ask for a reference; or 0. */
  private askedAt = 0;

  /** `start` counts from the beginning of the transfer. */
  constructor(
    readonly transfer: Transfer,
    readonly start: number,
    readonly length: number,
  ) {}

  get dataBytes(): number {
    return this.length;
  }

  get isKept(): boolean {
    return this.transfer.isWrite;
  }

  get isChange(): boolean {
    return this.transfer.isWrite;
  }

  launch(): void {
    const { file, link } = this.transfer;
    if (!file.holding.asking || !link.references.read(this)) this.request();
  }

  /** The data is in the caller's buffer. */
  onReferenceRead(count: number, error?: Error): void {
    const { counters } = this.transfer.link;
    counters.optimisticReads++;
    counters.bytesCopied += count;
    this.finish(count, count < this.length, error);
  }

  onReferenceFetched(data: Uint8Array): void {
    try {
      if (!this.transfer.isAbandoned) this.callerBytes(data.length).set(data);
    } catch (error) {
      this.onReferenceRead(0, error as Error);
      return;
    }
    this.onReferenceRead(data.length);
  }

  onReferenceMissed(): void {
    this.transfer.link.counters.optimisticMisses++;
    this.request();
  }

  private request(): void {
    const { isWrite, region, link, file } = this.transfer;
    const { session } = link;
    if (file.holding.asking && link.references.shouldAsk(this)) this.askedAt = performance.now();
    const isRegistered = region?.registration !== undefined;
    // A direct write costs a second round trip, except on shm. A direct read never does.
    const prefersDirect = isRegistered && (!isWrite || session.connection.transport === 'shm');
    if (session.failure) {
      this.onFailure(session.failure, false);
    } else if (!prefersDirect && this.length <= inlineRoom(session, isWrite)) {
      this.procedure = isWrite ? WRITE_INLINE.number : READ_INLINE.number;
      session.submit(this);
    } else if (isRegistered) {
      this.sendDirect(region, this.transfer.regionOffset + this.start);
    } else {
      link.staging.borrow(this);
    }
  }

  /** Starts anew if the server has come back with smaller messages. */
  renew(): boolean {
    const { link, isWrite } = this.transfer;
    if (this.region || this.length <= inlineRoom(link.session, isWrite)) return true;
    queueMicrotask(() => {
      this.request();
    });
    return false;
  }

  onStaged(arena: Arena, offset: number, blocks: number): void {
    this.arena = arena;
    this.blocks = blocks;
    arena.region.users++;
    this.sendDirect(arena.region, offset);
  }

  encode(output: WireMemory, at: number): number {
    const { file, position, isWrite, link } = this.transfer;
    const { littleEndian } = link.session;
    output.bytes.set(file.holding.name, at);
    setUint64(output.view, at + RANGE.position, position + this.start, littleEndian);
    output.view.setUint32(at + RANGE.length, this.length, littleEndian);
    if (isWrite) return this.encodeWrite(output, at);
    const hint = this.askedAt > 0 ? WANTS_REFERENCE : this.transfer.hint;
    output.view.setUint32(at + RANGE.hint, hint, littleEndian);
    if (!this.region) return READ_INLINE.arguments.size;
    return this.encodeBuffer(output.view, at, DIRECT_READ.buffers);
  }

  onReply(status: number, input: WireMemory, at: number, end: number): void {
    if (status !== Status.OK) {
      this.finish(0, false, errorOfStatus(status));
    } else if (this.transfer.isWrite) {
      const count = this.countOf(
        input,
        at + WRITE_RESULT.length,
        at + WRITE_DIRECT.result.size,
        end,
      );
      const isStable = input.view.getUint32(at + WRITE_RESULT.stability) !== Stability.UNSTABLE;
      this.transfer.file.writes.noteWritten(input.view, at + WRITE_RESULT.verifier, isStable);
      this.finish(count, false, undefined);
    } else {
      const resultEnd = at + (this.region ? READ_DIRECT : READ_INLINE).result.size;
      const count = this.countOf(input, at + READ_RESULT.length, resultEnd, end);
      if (!this.region && resultEnd + count > end)
        throw new MalformedMessage('its data is cut off');
      const endOfFile = input.view.getUint32(at + READ_RESULT.endOfFile) !== 0;
      if (this.askedAt > 0) this.takeReference(input, resultEnd + (this.region ? 0 : count), end);
      const error = this.deliver(input, at, count);
      this.finish(error ? 0 : count, endOfFile, error);
    }
  }

  onFailure(error: Error, wasSent: boolean): void {
    const isInDoubt = wasSent && this.transfer.isWrite && error instanceof DafsError;
    this.finish(0, false, isInDoubt ? inDoubt(error) : error);
  }

  private sendDirect(region: Region, offset: number): void {
    this.region = region;
    this.regionOffset = offset;
    this.procedure = this.transfer.isWrite ? WRITE_DIRECT.number : READ_DIRECT.number;
    this.transfer.link.session.submit(this);
  }

  /** Our part of the caller's buffer. Throws if that has been detached meanwhile. */
  private callerBytes(length: number): Uint8Array {
    const { data, offset } = this.transfer;
    if (data.length === 0) checkUsable(data);
    return data.subarray(offset + this.start, offset + this.start + length);
  }

  private stagedBytes(length: number): Uint8Array | undefined {
    return this.arena?.bytes.subarray(this.regionOffset, this.regionOffset + length);
  }

  private encodeWrite(output: WireMemory, at: number): number {
    const { view } = output;
    const { link, file, hint } = this.transfer;
    const { session, counters } = link;
    view.setUint32(at + INLINE_WRITE.stability, file.mode.stability, session.littleEndian);
    if (!this.region) {
      const dataOffset = inlineDataOffset(session);
      const padded = dataOffset > WRITE_INLINE.arguments.size;
      zero(view, at + INLINE_WRITE.padded, at + dataOffset);
      view.setUint32(at + INLINE_WRITE.padded, Number(padded), session.littleEndian);
      view.setUint32(at + INLINE_WRITE.hint, hint, session.littleEndian);
      output.bytes.set(this.callerBytes(this.length), at + dataOffset);
      counters.bytesCopied += this.length;
      return dataOffset + this.length;
    }
    const staged = this.stagedBytes(this.length);
    if (staged) {
      staged.set(this.callerBytes(this.length));
      counters.bytesCopied += this.length;
    }
    const sum = session.channel.checksums ? checksumOf(staged ?? this.callerBytes(this.length)) : 0;
    view.setUint32(at + DIRECT_WRITE.hint, hint, session.littleEndian);
    view.setUint32(at + DIRECT_WRITE.checksum, sum, true);
    return this.encodeBuffer(view, at, DIRECT_WRITE.buffers);
  }

  /** Writes the last field of the fixed section and the array it refers to. Returns their end. */
  private encodeBuffer(view: DataView, at: number, referenceOffset: number): number {
    const { littleEndian } = this.transfer.link.session;
    const { key, address } = this.region?.registration as Registration;
    const arrayOffset = alignUp(referenceOffset + 4, 8);
    const arrayAt = at + arrayOffset;
    zero(view, at + referenceOffset, arrayAt + 8);
    view.setUint32(at + referenceOffset, arrayOffset, littleEndian);
    view.setUint32(arrayAt, 1, littleEndian);
    setUint64(view, arrayAt + 8 + BUFFER.address, address + this.regionOffset, littleEndian);
    view.setUint32(arrayAt + 8 + BUFFER.length, this.length, littleEndian);
    view.setUint32(arrayAt + 8 + BUFFER.key, key, littleEndian);
    return arrayOffset + BUFFER_ARRAY_BYTES;
  }

  private takeReference(input: WireMemory, resultEnd: number, end: number): void {
    const { link, file } = this.transfer;
    const at = alignUp(resultEnd, 8);
    const given =
      at + reference.size <= end
        ? readSection(new Reader(input, end, link.session.littleEndian), reference, at)
        : undefined;
    link.references.onAnswer(file.holding, given, this.askedAt);
  }

  private countOf(input: WireMemory, countAt: number, resultEnd: number, end: number): number {
    if (resultEnd > end) throw new MalformedMessage('its result is cut off');
    const count = input.view.getUint32(countAt, this.transfer.link.session.littleEndian);
    if (count > this.length) throw new MalformedMessage('it counts more bytes than were asked for');
    return count;
  }

  /** Checks what was read, and copies it to the caller's buffer if it is not there already. */
  private deliver(input: WireMemory, at: number, count: number): Error | undefined {
    const { link, data, isAbandoned } = this.transfer;
    if (isAbandoned) return undefined;
    const isChecked = link.session.channel.checksums && this.region !== undefined;
    if (this.region && !this.arena && !isChecked && data.length > 0) return undefined;
    try {
      const target = this.callerBytes(count);
      const inlineAt = at + READ_INLINE.result.size;
      const source = this.region
        ? this.stagedBytes(count)
        : input.bytes.subarray(inlineAt, inlineAt + count);
      if (
        isChecked &&
        checksumOf(source ?? target) !== input.view.getUint32(at + READ_RESULT.checksum, true)
      ) {
        return errorOfStatus(Status.CHKSUM);
      }
      if (source) {
        target.set(source);
        link.counters.bytesCopied += count;
      }
      return undefined;
    } catch (error) {
      return error as Error;
    }
  }

  private finish(count: number, endOfFile: boolean, error: Error | undefined): void {
    if (this.arena) {
      this.arena.region.users--;
      this.transfer.link.staging.giveBack(this.arena, this.blocks);
    }
    this.transfer.onPieceDone(this, count, endOfFile, error);
  }
}
