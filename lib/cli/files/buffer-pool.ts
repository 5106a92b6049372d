import { COPY_LANES } from '../../client/trees/copy-data.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';

/** Buffers of the largest transfer, used again from file to file. */
export class BufferPool {
  private readonly registered = new Set<Buffer>();
  private readonly free: Buffer[] = [];

  constructor(private readonly allocateRegistered?: (bytes: number) => Buffer) {}

  /** `work` must have no transfer under way when it ends. */
  async lend<T>(work: (take: () => Buffer) => Promise<T>): Promise<T> {
    const taken: Buffer[] = [];
    try {
      return await work(() => {
        const buffer = this.free.pop() ?? this.allocate();
        taken.push(buffer);
        return buffer;
      });
    } finally {
      for (const buffer of taken)
        this.free[this.registered.has(buffer) ? 'push' : 'unshift'](buffer);
    }
  }

  /** RDMA pins registered memory, of which a user may have little: enough for one file, then. */
  private allocate(): Buffer {
    if (this.allocateRegistered && this.registered.size < COPY_LANES) {
      try {
        const buffer = this.allocateRegistered(MAX_TRANSFER_BYTES);
        this.registered.add(buffer);
        return buffer;
      } catch {
        // Ordinary memory costs a copy, and works.
      }
    }
    return Buffer.allocUnsafeSlow(MAX_TRANSFER_BYTES);
  }
}
