// A log on a disk. docs/state.md has the format.
import { type FileHandle, open } from 'node:fs/promises';
import { crc32 } from 'node:zlib';

import { damaged, type Log, type RecordReader } from './shelf.js';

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

async function writeAt(file: FileHandle, data: Buffer, position: number): Promise<void> {
  for (let done = 0; done < data.length;) {
    done += (await file.write(data, done, data.length - done, position + done)).bytesWritten;
  }
}

/** Returns where the last whole record ends. */
async function readRecords(file: FileHandle, size: number, reader: RecordReader): Promise<number> {
  let at = HEADER_BYTES;
  let ahead = Buffer.alloc(0);
  const has = async (bytes: number): Promise<boolean> => {
    if (at + bytes > size) return false;
    while (ahead.length < bytes) {
      const more = Buffer.allocUnsafe(Math.max(bytes - ahead.length, READ_BYTES));
      const { bytesRead } = await file.read(more, 0, more.length, at + ahead.length);
      if (bytesRead === 0) return false;
      ahead = Buffer.concat([ahead, more.subarray(0, bytesRead)]);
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
 * from an append that a crash cut short.
 */
export class LogFile implements Log {
  private constructor(
    private readonly file: FileHandle,
    private readonly path: string,
    public bytes: number,
  ) {}

  /** Writes a log at `draft`, which the caller is to rename to `path`. */
  static async create(draft: string, path: string, first: Buffer): Promise<LogFile> {
    const record = framed(first);
    const bytes = HEADER_BYTES + record.length;
    return closingOnFailure(await open(draft, 'w+', 0o600), async (file) => {
      await writeAt(file, Buffer.concat([headerOf(bytes), record]), 0);
      await file.sync();
      return new LogFile(file, path, bytes);
    });
  }

  static async open(path: string, reader: RecordReader): Promise<LogFile> {
    return closingOnFailure(await open(path, 'r+'), async (file) => {
      const { buffer: header } = await file.read(Buffer.alloc(HEADER_BYTES), 0, HEADER_BYTES, 0);
      const syncedBytes =
        header.readUint32LE(SYNCED_AT) + header.readUint16LE(SYNCED_AT + 4) * 2 ** 32;
      if (!header.equals(headerOf(syncedBytes))) throw damaged(path, 'a header is wrong');
      const { size } = await file.stat();
      const end = await readRecords(file, size, reader);
      if (end < syncedBytes) throw damaged(path, `it cannot be read from byte ${end} on`);
      if (end < size) await file.truncate(end);
      // The last run may have written a record that it did not live to sync.
      if (end > syncedBytes) await file.datasync();
      return new LogFile(file, path, end);
    });
  }

  /** After a failure, the next record takes the same place. */
  async append(record: Buffer): Promise<void> {
    const whole = framed(record);
    await writeAt(this.file, whole, this.bytes);
    await this.file.datasync();
    await writeAt(this.file, headerOf(this.bytes + whole.length), 0);
    this.bytes += whole.length;
  }

  async read(reader: RecordReader): Promise<void> {
    const end = await readRecords(this.file, this.bytes, reader);
    if (end < this.bytes) throw damaged(this.path, `it cannot be read from byte ${end} on`);
  }

  close(): Promise<void> {
    return this.file.close();
  }
}

async function closingOnFailure<T>(
  file: FileHandle,
  work: (file: FileHandle) => Promise<T>,
): Promise<T> {
  try {
    return await work(file);
  } catch (error) {
    await file.close();
    throw error;
  }
}
