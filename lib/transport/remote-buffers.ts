import { type DirectBuffer, directBuffer } from '../protocol/types.js';
import { setUint64 } from '../protocol/wire.js';

/** A list of the peer's buffers, which can be filled again and again without allocating. */
export class RemoteBuffers {
  count = 0;
  totalBytes = 0;
  private readonly buffers: DirectBuffer[] = [];

  static of(...buffers: DirectBuffer[]): RemoteBuffers {
    return RemoteBuffers.upTo(Infinity, buffers);
  }

  /** The first `maxBytes` of the buffers. */
  static upTo(maxBytes: number, buffers: readonly DirectBuffer[]): RemoteBuffers {
    const list = new RemoteBuffers();
    for (const { address, length, key } of buffers) {
      if (list.totalBytes < maxBytes)
        list.add(address, Math.min(length, maxBytes - list.totalBytes), key);
    }
    return list;
  }

  /** The size of the list in a command. */
  get encodedBytes(): number {
    return this.count * directBuffer.size;
  }

  copy(): RemoteBuffers {
    return RemoteBuffers.upTo(Infinity, this.buffers.slice(0, this.count));
  }

  clear(): void {
    this.count = this.totalBytes = 0;
  }

  add(address: number, length: number, key: number): void {
    const buffer = (this.buffers[this.count++] ??= { address, length, key });
    buffer.address = address;
    buffer.length = length;
    buffer.key = key;
    this.totalBytes += length;
  }

  encode(view: DataView, start: number): void {
    for (let index = 0, at = start; index < this.count; index++, at += directBuffer.size) {
      const { address, length, key } = this.buffers[index] as DirectBuffer;
      setUint64(view, at, address, true);
      view.setUint32(at + 8, length, true);
      view.setUint32(at + 12, key, true);
    }
  }
}
