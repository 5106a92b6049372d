// A log on a disk. docs/state.md has the format.
import { crc32 } from 'node:zlib';

import { doNothing } from '../base/abort.js';
import { damaged, type Log, type RecordReader } from './shelf.js';
import { type StateFile } from './state-file.js';

const MAGIC = 'DAFSLOG\n';
const HEADER_BYTES = 20;
const SYNCED_AT = 8;
const HEADER_SUM_AT = 16;
/** A record's length, and the sum of that and the record. */
const FRAME_BYTES = 8;
const READ_BYTES = 256 * 1024;

function headerOf(syncedBytes: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.write(MAGIC, 'latin1');
  header.writeBigUint64LE(BigInt(syncedBytes), SYNCED_AT);
  header.writeUint32LE(crc32(header.subarray(0, HEADER_SUM_AT)), HEADER_SUM_AT);
  return header;
}

function sumOf(frame: Buffer, record: Buffer): number {
  return crc32(record, crc32(frame.subarray(0, 4)));
}

function framed(record: Buffer): Buffer {
  const whole = Buffer.concat([Buffer.alloc(FRAME_BYTES), record]);
  whole.writeUint32LE(record.length);
  whole.writeUint32LE(sumOf(whole, record), 4);
  return whole;
}

/** Returns where the last whole record ends. */
async function readRecords(file: StateFile, size: number, reader: RecordReader): Promise<number> {
  let at = HEADER_BYTES;
  let ahead = Buffer.alloc(0);
  const has = async (bytes: number): Promise<boolean> => {
    if (at + bytes > size) return false;
    while (ahead.length < bytes) {
      const more = await file.read(at + ahead.length, Math.max(bytes - ahead.length, READ_BYTES));
      if (more.length === 0) return false;
      ahead = Buffer.concat([ahead, more]);
    }
    return true;
  };
  while ((await has(FRAME_BYTES)) && (await has(FRAME_BYTES + ahead.readUint32LE()))) {
    const end = FRAME_BYTES + ahead.readUint32LE();
    const record = ahead.subarray(FRAME_BYTES, end);
    if (sumOf(ahead, record) !== ahead.readUint32LE(4)) break;
    await reader(record);
    ahead = ahead.subarray(end);
    at += end;
  }
  return at;
}

/**
 * The header says how far the log has been synced. That tells damage, which lies before that point,
 * from an append that a crash cut short. Zeros may follow the records, and are no valid record.
 */
export class LogFile implements Log {
  private constructor(
    private readonly file: StateFile,
    private readonly path: string,
    public bytes: number,
  ) {}

  /** Writes a log over the contents of `draft`, which the caller is to rename to `path`. */
  static create(draft: StateFile, path: string, first: Buffer): Promise<LogFile> {
    const record = framed(first);
    const bytes = HEADER_BYTES + record.length;
    return draft.closingOnFailure(async () => {
      await draft.write(0, Buffer.concat([headerOf(bytes), record]));
      await draft.clearFrom(bytes);
      await draft.sync();
      return new LogFile(draft, path, bytes);
    });
  }

  static open(file: StateFile, reader: RecordReader): Promise<LogFile> {
    const { path } = file;
    return file.closingOnFailure(async () => {
      const header = Buffer.concat([await file.read(0, HEADER_BYTES)], HEADER_BYTES);
      const syncedBytes =
        header.readUint32LE(SYNCED_AT) + header.readUint16LE(SYNCED_AT + 4) * 2 ** 32;
      if (!header.equals(headerOf(syncedBytes))) throw damaged(path, 'a header is wrong');
      const end = await readRecords(file, await file.size(), reader);
      if (end < syncedBytes) throw damaged(path, `it cannot be read from byte ${end} on`);
      await file.clearFrom(end);
      // The last run may have written a record that it did not live to sync. If its sync failed,
      // the kernel counts those pages as clean, so they are written again.
      if (end > syncedBytes) {
        await file.write(syncedBytes, await file.read(syncedBytes, end - syncedBytes));
        await file.datasync();
      }
      return new LogFile(file, path, end);
    });
  }

  /** After a failure, the next record takes the same place. */
  async append(record: Buffer): Promise<void> {
    const { file } = this;
    const whole = framed(record);
    await file.write(this.bytes, whole);
    // A file that has lost its name can still be written and synced, but no restart would read it.
    const outcomes = await Promise.allSettled([file.datasync(), file.checkIsAt(this.path)]);
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    // The header may lag behind the records, so the record counts even if this write fails.
    await file.write(0, headerOf((this.bytes += whole.length))).catch(doNothing);
  }

  async read(reader: RecordReader): Promise<void> {
    const end = await readRecords(this.file, this.bytes, reader);
    if (end < this.bytes) throw damaged(this.path, `it cannot be read from byte ${end} on`);
  }

  close(): Promise<void> {
    return this.file.close();
  }
}
