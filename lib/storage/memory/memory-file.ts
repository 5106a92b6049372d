import { type FileHandle } from '../../protocol/types.js';
import { addon } from '../../transport/addon.js';
import { type DoneListener } from '../../transport/engine.js';
import { NativeFile } from '../native/native-file.js';
import { type DirectTarget, type StoreFile } from '../store.js';

export interface MemoryFileOwner {
  readonly handle: FileHandle;
  readonly verifier: Buffer;
  readonly isUnprivileged?: boolean;
  /** Called before each change to the data. */
  onChange(): void;
  onClose(abandoned: boolean): Promise<void>;
}

/** One use of a file in native memory. */
export class MemoryFile extends NativeFile implements StoreFile {
  constructor(
    private readonly owner: MemoryFileOwner,
    number: number,
  ) {
    super(owner, number);
  }

  get isUnprivileged(): boolean {
    return this.owner.isUnprivileged === true;
  }

  override writeInline(position: number, data: Uint8Array, listener: DoneListener): void {
    if (data.length > 0) this.owner.onChange();
    super.writeInline(position, data, listener);
  }

  override writeDirect(
    position: number,
    source: DirectTarget,
    checksum: number,
    listener: DoneListener,
  ): void {
    if (source.buffers.totalBytes > 0) this.owner.onChange();
    super.writeDirect(position, source, checksum, listener);
  }

  truncate(size: number): void {
    this.owner.onChange();
    addon().resizeMemoryFile(this.number, size);
  }

  findData(position: number): { start: number; end: number } {
    const [start, end] = addon().findDataInMemory(this.number, position);
    return { start, end };
  }

  close(abandoned = false): Promise<void> {
    return this.owner.onClose(abandoned);
  }
}
