import { type FileHandle } from '../../protocol/types.js';
import { setUint64 } from '../../protocol/wire.js';
import { type DoneListener, engine } from '../../transport/engine.js';
import { APPENDS, CHECKSUMMED, Command, Operation } from '../../transport/records.js';
import { AT_END, type DirectTarget } from '../store.js';

const RANGE_BYTES = 16;

/** A file that the addon holds, on a disk or in memory, and whose data it moves by itself. */
export class NativeFile {
  private readonly engine = engine();

  constructor(
    private readonly identity: { readonly handle: FileHandle; readonly verifier: Buffer },
    /** The addon's number for it. */
    readonly number: number,
  ) {}

  get handle(): FileHandle {
    return this.identity.handle;
  }

  get verifier(): Buffer {
    return this.identity.verifier;
  }

  readInline(position: number, length: number, listener: DoneListener): void {
    const at = this.begin(Operation.READ_INLINE, position, 0);
    this.engine.output.view.setUint32(at + Command.COUNT, length, true);
    this.engine.commit(0, listener);
  }

  readDirect(position: number, target: DirectTarget, listener: DoneListener): void {
    this.direct(Operation.READ_DIRECT, position, target, 0, listener);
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
    this.direct(Operation.WRITE_DIRECT, position, source, checksum, listener);
  }

  private begin(operation: number, position: number, payloadBytes: number, flags = 0): number {
    const at = this.engine.begin(operation, payloadBytes);
    const { view } = this.engine.output;
    view.setUint32(at + Command.FILE, this.number, true);
    view.setUint32(at + Command.FLAGS, position === AT_END ? flags | APPENDS : flags, true);
    setUint64(view, at + Command.POSITION, Math.max(position, 0), true);
    return at;
  }

  private direct(
    operation: number,
    position: number,
    { connection, buffers, checksummed, ranges }: DirectTarget,
    checksum: number,
    listener: DoneListener,
  ): void {
    const payloadBytes = buffers.encodedBytes + (ranges ? ranges.length * RANGE_BYTES : 0);
    const at = this.begin(operation, position, payloadBytes, checksummed ? CHECKSUMMED : 0);
    const { view } = this.engine.output;
    view.setUint32(at + Command.CONNECTION, connection.id, true);
    view.setUint32(at + Command.COUNT, buffers.count, true);
    view.setUint32(at + Command.CHECKSUM, checksum, true);
    buffers.encode(view, at + Command.SIZE);
    if (ranges) {
      view.setUint32(at + Command.ARGUMENT, ranges.length, true);
      let rangeAt = at + Command.SIZE + buffers.encodedBytes;
      for (const range of ranges) {
        setUint64(view, rangeAt, range.position, true);
        setUint64(view, rangeAt + 8, range.length, true);
        rangeAt += RANGE_BYTES;
      }
    }
    this.engine.commit(payloadBytes, listener);
  }
}
