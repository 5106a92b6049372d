// The requester's side of flow control (draft section 3.2.6.4.2): how many requests it may have
// outstanding, and on which streams.

export const MAX_CREDITS = 256;

export class StreamWindow {
  /** Nreq. */
  limit = 1;
  /** What the responder last said that it aims for. */
  target = 1;
  outstanding = 0;
  private readonly busy = new Int32Array(MAX_CREDITS / 32);
  private readonly sequences = new Uint16Array(MAX_CREDITS);

  /** Takes the lowest free stream, which lies below the limit whenever `outstanding` does. */
  acquire(): number {
    for (let word = 0; word < this.busy.length; word++) {
      const free = ~(this.busy[word] ?? -1);
      if (free === 0) continue;
      const lowest = free & -free;
      const stream = word * 32 + 31 - Math.clz32(lowest);
      this.busy[word] = ~free | lowest;
      this.sequences[stream] = this.sequenceOf(stream) + 1;
      this.outstanding++;
      return stream;
    }
    throw new RangeError('every stream is busy');
  }

  /** The sequence number of the latest request on a stream. The first is 1, and they wrap. */
  sequenceOf(stream: number): number {
    return this.sequences[stream] ?? 0;
  }

  /** Takes in a response. The limit rises at once, and falls by one for each response. */
  release(stream: number, target: number): void {
    this.busy[stream >> 5] = (this.busy[stream >> 5] ?? 0) & ~(1 << (stream & 31));
    this.outstanding--;
    this.target = Math.min(Math.max(target, 1), MAX_CREDITS);
    this.limit = Math.max(this.limit - 1, this.target);
  }
}
