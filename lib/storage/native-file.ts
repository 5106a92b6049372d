import { type FileHandle } from '../protocol/types.js';
import { setUint64 } from '../protocol/wire.js';
import { type DoneListener, engine } from '../transport/engine.js';
import { CHECKSUMMED, Command, Operation } from '../transport/records.js';
import { type Node } from './node-table.js';
import { type DirectTarget, type StoreFile } from './store.js';

/** A file that the addon holds open, and whose data it moves by itself. */
export class NativeFile implements StoreFile {
  private readonly engine = engine();

  constructor(
    private readonly node: Node,
    private readonly descriptor: number,
    readonly close: () => Promise<void>,
  ) {}

  get handle(): FileHandle {
    return this.node.handle;
  }

  get verifier(): Buffer {
    return this.node.verifier;
  }

  readInline(position: number, length: number, listener: DoneListener): void {
    const at = this.begin(Operation.READ_INLINE, position, 0);
    this.engine.output.view.setUint32(at + Command.COUNT, length, true);
    this.engine.commit(0, listener);
  }

  readDirect(position: number, target: DirectTarget, listener: DoneListener): void {
    this.beginDirect(Operation.READ_DIRECT, position, target);
    this.engine.commit(target.buffers.encodedBytes, listener);
  }

  writeInline(position: number, data: Uint8Array, listener: DoneListener): void {
    const at = this.begin(Operation.WRITE_INLINE, position, data.length);
    this.engine.output.bytes.set(data, at + Command.SIZE);
    this.engine.commit(data.length, listener);
  }

  writeDirect(
    position: number,
    source: DirectTarget,
    checksum: number,
    listener: DoneListener,
  ): void {
    const at = this.beginDirect(Operation.WRITE_DIRECT, position, source);
    this.engine.output.view.setUint32(at + Command.CHECKSUM, checksum, true);
    this.engine.commit(source.buffers.encodedBytes, listener);
  }

  private begin(operation: number, position: number, payloadBytes: number): number {
    const at = this.engine.begin(operation, payloadBytes);
    const { view } = this.engine.output;
    view.setUint32(at + Command.FILE, this.descriptor, true);
    setUint64(view, at + Command.POSITION, position, true);
    return at;
  }

  private beginDirect(operation: number, position: number, target: DirectTarget): number {
    const { buffers } = target;
    const at = this.begin(operation, position, buffers.encodedBytes);
    const { view } = this.engine.output;
    view.setUint32(at + Command.CONNECTION, target.connection.id, true);
    view.setUint32(at + Command.COUNT, buffers.count, true);
    view.setUint32(at + Command.FLAGS, target.checksummed ? CHECKSUMMED : 0, true);
    buffers.encode(view, at + Command.SIZE);
    return at;
  }
}
