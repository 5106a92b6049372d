// Where a server keeps what must outlast it: logs of records, by name.
import { DafsError } from '../base/errors.js';

export type RecordReader = (record: Buffer) => void | Promise<void>;

export interface Log {
  readonly bytes: number;
  /** Settles when the record would survive a power cut. It survives whole or not at all. One at a time. */
  append(record: Buffer): Promise<void>;
  read(reader: RecordReader): Promise<void>;
  close(): Promise<void>;
}

/** Disk space that is allocated in advance, so that the journal goes on working on a full disk. */
export interface Reserve {
  /** How much the journal should be able to grow without any free space. */
  readonly headroomBytes: number;
  /**
   * Tries to make sure that the journal can grow to `bytes`, and can be rewritten at that size.
   * Returns the size for which that holds. Do not call it while the journal is being rewritten.
   */
  extendTo(bytes: number): Promise<number>;
}

export interface Shelf {
  /** Only a shelf that can run out of space has one. */
  readonly reserve?: Reserve;
  /** For messages. */
  readonly place: string;
  names(): Promise<string[]>;
  /** Reads the log, and rejects if it is missing or damaged. */
  open(name: string, reader: RecordReader): Promise<Log>;
  /** Makes a log with one record, or replaces one, in one step. */
  create(name: string, first: Buffer): Promise<Log>;
  remove(name: string): Promise<void>;
  /** Marks the state as one that only servers of the newest format can read. */
  raiseFormat?(): Promise<void>;
  /** Rejects unless the next start of the server would find the journal. */
  checkInPlace?(): Promise<void>;
  close(): Promise<void>;
}

export function damaged(place: string, problem: string): DafsError {
  const reason =
    `the server's state is damaged: ${problem}. Restore the state directory from a backup, or ` +
    'remove it to start without its fence lists, persistent locks and recovery records';
  return new DafsError('EBADMSG', reason, { syscall: 'load', path: place });
}

/** For files that do not outlast the server either. */
export class MemoryShelf implements Shelf {
  readonly place = 'memory';
  private readonly logs = new Map<string, Buffer[]>();

  names(): Promise<string[]> {
    return Promise.resolve([...this.logs.keys()]);
  }

  async open(name: string, reader: RecordReader): Promise<Log> {
    const records = this.logs.get(name);
    if (!records) throw damaged(this.place, `${name} is missing`);
    const log = logOf(records);
    await log.read(reader);
    return log;
  }

  create(name: string, first: Buffer): Promise<Log> {
    const records = [first];
    this.logs.set(name, records);
    return Promise.resolve(logOf(records));
  }

  remove(name: string): Promise<void> {
    this.logs.delete(name);
    return Promise.resolve();
  }

  close(): Promise<void> {
    return Promise.resolve();
  }
}

function logOf(records: Buffer[]): Log {
  const log = {
    bytes: 0,
    append(record: Buffer): Promise<void> {
      records.push(record);
      log.bytes += record.length;
      return Promise.resolve();
    },
    async read(reader: RecordReader): Promise<void> {
      for (const record of records) await reader(record);
    },
    close: (): Promise<void> => Promise.resolve(),
  };
  return log;
}
