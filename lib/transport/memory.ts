import { addon, native } from './addon.js';
import { engine } from './engine.js';

/** Memory that the addon knows, and that a connection can register. */
export class Memory {
  constructor(readonly id: number) {}

  /** Holds on to the buffer until `release()`. */
  static adopt(shared: SharedArrayBuffer): Memory {
    engine();
    return new Memory(native((loaded) => loaded.adopt(new Uint8Array(shared))));
  }

  /** Cuts off a server that has this memory mapped. Address and contents stay as they are. */
  revoke(): void {
    native((loaded) => {
      loaded.revoke(this.id);
    });
  }

  /** Detaches `buffer`, which shows this memory, and frees its pages. */
  discard(buffer: ArrayBuffer): void {
    addon().discard(this.id, buffer);
  }

  release(): void {
    addon().release(this.id);
  }
}

let lastHeap = 0;

/** Page-aligned, zeroed memory that can be shared with one peer. */
export class Heap {
  private readonly id = ++lastHeap;

  allocate(bytes: number): { buffer: ArrayBuffer; memory: Memory } {
    const [buffer, id] = native((loaded) => loaded.allocate(this.id, bytes));
    return { buffer, memory: new Memory(id) };
  }

  /** What was allocated stays valid. */
  close(): void {
    addon().closeHeap(this.id);
  }
}

/** The checksum of bulk data, as protocol/checksum.ts would give it. */
export function checksumOf(data: Uint8Array): number {
  return addon().checksum(data);
}
