import { randomBytes } from 'node:crypto';

import { doNothing } from '../../base/abort.js';
import { joined, overlap, type Span, uncovered } from '../../base/spans.js';
import { type FileHandle, MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { damaged, type Log, type RecordReader, type Shelf } from '../../state/shelf.js';
import { dropSetId, readBytes, sizeOf, writeBytes } from '../../storage/file-bytes.js';
import { type Store, type StoreFile } from '../../storage/store.js';
import { refuseForState } from '../state/export-state.js';

const UNDO_PREFIX = 'undo-';
/** Of a log, or the draft of one. */
export const UNDO_NAME = /^undo-[0-9a-f]{16}(\.new)?$/;

// A record is a start and an end, and then the bytes that were there; the rest of them were zeros.
// One whose end is 0 gives a size instead.
const SPAN_BYTES = 16;

function recordOf(start: number, end: number, data: Buffer = Buffer.alloc(0)): Buffer {
  const record = Buffer.concat([Buffer.alloc(SPAN_BYTES), data]);
  record.writeBigUint64LE(BigInt(start));
  record.writeBigUint64LE(BigInt(end), 8);
  return record;
}

function spanOf(record: Buffer): Span {
  return { start: Number(record.readBigUint64LE()), end: Number(record.readBigUint64LE(8)) };
}

/** Rejects if the log is missing or damaged, or is not an undo log. */
export async function checkUndoLog(shelf: Shelf, name: string): Promise<void> {
  let isFirst = true;
  const log = await shelf.open(name, (record) => {
    if (isFirst && (record.length !== SPAN_BYTES || spanOf(record).end !== 0))
      throw damaged(shelf.place, `${name} holds the records of another kind of log`);
    isFirst = false;
  });
  await log.close();
}

/**
 * What an autorecovery lock's range held before it was written. Each part is stable here before it
 * is overwritten. Use it only with the file's write gate alone.
 */
export class Undo {
  /** What the file's size goes back to. */
  size = 0;
  private saved: Span[] = [];
  private log!: Log;
  private opened: StoreFile | undefined;

  private constructor(
    readonly name: string,
    private readonly shelf: Shelf,
    private readonly store: Store,
    private readonly handle: FileHandle,
  ) {}

  static async begin(shelf: Shelf, store: Store, file: FileHandle): Promise<Undo> {
    const undo = new Undo(UNDO_PREFIX + randomBytes(8).toString('hex'), shelf, store, file);
    try {
      await undo.open();
      await store.commit(file); // or a power cut could take away what we are to go back to
      undo.size = await sizeOf(store, file);
      undo.log = await shelf.create(undo.name, recordOf(undo.size, 0)).catch(refuseForState);
    } catch (error) {
      await undo.opened?.close().catch(doNothing); // Nothing was written through it.
      throw error;
    }
    return undo;
  }

  static async load(shelf: Shelf, store: Store, file: FileHandle, name: string): Promise<Undo> {
    const undo = new Undo(name, shelf, store, file);
    undo.log = await shelf.open(name, (record) => {
      undo.note(spanOf(record));
    });
    // While it is open, its handle cannot expire. A failure shows again when the file is needed.
    await undo.open().catch(doNothing);
    return undo;
  }

  /** Where the last byte that a rollback would bring back ends. */
  get restoredEnd(): number {
    return this.saved.reduce(
      (most, { start, end }) =>
        start < this.size ? Math.max(most, Math.min(end, this.size)) : most,
      0,
    );
  }

  hasSaved(span: Span): boolean {
    return this.saved.some((saved) => overlap(saved, span));
  }

  async save(span: Span): Promise<void> {
    const file = await this.open();
    for (const piece of uncovered(span, this.saved)) {
      for (let at = piece.start; at < piece.end;) {
        const data = await this.dataWithin(file, { start: at, end: piece.end });
        if (at < data.start) await this.add(at, data.start);
        if (data.start < data.end)
          await this.add(
            data.start,
            data.end,
            await readBytes(file, data.start, data.end - data.start),
          );
        at = data.end;
      }
    }
  }

  async setSize(size: number): Promise<void> {
    if (size !== this.size) await this.add(size, 0);
  }

  /** It can be done again, so a crash in the middle does no harm. */
  async rollBack(): Promise<void> {
    const file = await this.open();
    await dropSetId(this.store, this.handle);
    await file.truncate(this.size);
    await this.log.read(async (record) => {
      const { start, end } = spanOf(record);
      const data = record.subarray(SPAN_BYTES, SPAN_BYTES + Math.max(this.size - start, 0));
      await writeBytes(file, start, data);
      await this.zero(file, { start: start + data.length, end: Math.min(end, this.size) });
    });
    await this.store.commit(this.handle);
  }

  /** For copying the log to another server. */
  read(reader: RecordReader): Promise<void> {
    return this.log.read(reader);
  }

  /** Whatever was promised has been synced, so a failure to close loses nothing. */
  async close(): Promise<void> {
    await Promise.allSettled([this.log.close(), this.opened?.close()]);
  }

  /** A log that stays behind is removed at the next start. */
  async discard(): Promise<void> {
    await this.close();
    await this.shelf.remove(this.name).catch(doNothing);
  }

  private async open(): Promise<StoreFile> {
    return (this.opened ??= (
      await this.store.open(this.handle, [], { read: true, write: true })
    ).opened);
  }

  private note(span: Span): void {
    if (span.end === 0) this.size = span.start;
    else this.saved = joined(this.saved, span);
  }

  private async add(start: number, end: number, data?: Buffer): Promise<void> {
    await this.log.append(recordOf(start, end, data)).catch(refuseForState);
    this.note({ start, end });
  }

  /** The first stretch that is not a hole, of at most one transfer. If there is none, the span's end. */
  private async dataWithin(file: StoreFile, span: Span): Promise<Span> {
    const found = await file.findData(span.start);
    const start = found.start < found.end ? Math.min(found.start, span.end) : span.end;
    return {
      start,
      end: Math.max(start, Math.min(found.end, span.end, start + MAX_TRANSFER_BYTES)),
    };
  }

  private async zero(file: StoreFile, { start, end }: Span): Promise<void> {
    for (let at = start; at < end;) {
      const data = await this.dataWithin(file, { start: at, end });
      await writeBytes(file, data.start, Buffer.alloc(data.end - data.start));
      at = data.end;
    }
  }
}
