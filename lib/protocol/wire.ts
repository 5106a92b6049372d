// Bounds-checked access to one message. Offsets count from the start of the memory that holds it,
// in which every message starts at a multiple of 8.

/** Two views of the same bytes. */
export interface WireMemory {
  readonly view: DataView;
  readonly bytes: Buffer;
}

export function wireMemory(bytes: Buffer): WireMemory {
  return { view: new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength), bytes };
}

/** A message does not follow its layout. */
export class MalformedMessage extends Error {}

/** A message does not fit in the size that the session allows. */
export class MessageTooLong extends Error {}

export function alignUp(offset: number, alignment: number): number {
  return Math.ceil(offset / alignment) * alignment;
}

const TWO_TO_32 = 2 ** 32;

/** Reads a u64 as a number. One above 2^53 - 1 comes out inexact, but never as a safe integer. */
export function getUint64(view: DataView, at: number, littleEndian: boolean): number {
  const first = view.getUint32(at, littleEndian);
  const second = view.getUint32(at + 4, littleEndian);
  return littleEndian ? second * TWO_TO_32 + first : first * TWO_TO_32 + second;
}

export function setUint64(view: DataView, at: number, value: number, littleEndian: boolean): void {
  const low = value >>> 0;
  const high = value < TWO_TO_32 ? 0 : Math.floor(value / TWO_TO_32);
  view.setUint32(at, littleEndian ? low : high, littleEndian);
  view.setUint32(at + 4, littleEndian ? high : low, littleEndian);
}

/** References may share a target, but so many could make a message decode to the square of its size. */
const MAX_HEAP_READINGS = 4;

export class Reader {
  readonly view: DataView;
  readonly bytes: Buffer;
  /** From the first heap value to the end of the message. */
  private heapBytes = 0;
  private heapBytesRead = 0;

  constructor(
    memory: WireMemory,
    readonly end: number,
    readonly littleEndian: boolean,
  ) {
    this.view = memory.view;
    this.bytes = memory.bytes;
  }

  /** Returns `at`, having checked that the message has `size` bytes there. */
  need(at: number, size: number): number {
    if (at + size > this.end) throw new MalformedMessage('a field lies outside the message');
    return at;
  }

  /** Counts a heap value, before anything is made of it. */
  noteHeapValue(at: number, size: number): void {
    this.heapBytes = Math.max(this.heapBytes, this.end - at);
    this.heapBytesRead += Math.min(size, this.end - at);
    if (this.heapBytesRead > MAX_HEAP_READINGS * this.heapBytes)
      throw new MalformedMessage('too many references share their target');
  }
}

export class Writer {
  readonly view: DataView;
  readonly bytes: Buffer;

  constructor(
    memory: WireMemory,
    /** Where the message ends so far. */
    public end: number,
    private readonly limit: number,
    readonly littleEndian: boolean,
  ) {
    this.view = memory.view;
    this.bytes = memory.bytes;
  }

  /** Adds `size` bytes and returns where. They and any padding are zeroed: the memory is reused. */
  allocate(size: number, alignment: number): number {
    const at = alignUp(this.end, alignment);
    if (at + size > this.limit) throw new MessageTooLong('the message is too long');
    if (at + size > this.end) this.bytes.fill(0, this.end, at + size);
    this.end = at + size;
    return at;
  }
}
