import { doNothing } from '../base/abort.js';
import { type Clock, sleep } from '../base/clock.js';
import { asError, DafsError, hasCode } from '../base/errors.js';
import { damaged, type Log, type Reserve, type Shelf } from './shelf.js';

export const JOURNAL = 'journal';

/** How long a change that nobody waits for may stay in memory. */
const LAZY_MS = 50;
const RETRY_MS = 500;
/** A write that takes longer than this is waiting for a stalled disk. */
export const STALL_MS = 1000;
/** The log is rewritten when it has grown to this, and to twice what it began with. */
const REWRITE_BYTES = 1024 * 1024;

/** A value of null deletes. */
type Change = [table: string, key: string, value: unknown];

/** Values that JSON can hold, by key. A value is not altered once it has been set. */
export interface Table<Value> {
  readonly rows: ReadonlyMap<string, Value>;
  set(key: string, value: Value): void;
  delete(key: string): void;
}

/**
 * Small tables, kept in memory and logged. Changes reach the disk in order, and those that are made
 * without an `await` between them reach it together or not at all. All who wait share one sync.
 */
export class Journal {
  private readonly tables = new Map<string, Map<string, unknown>>();
  private pending = new Map<string, Change>();
  private listeners: (() => void)[] = [];
  /** Undefined after a rewrite has failed half-way. */
  private log: Log | undefined;
  private rewriteAt = REWRITE_BYTES;
  private running: Promise<void> = Promise.resolve();
  private next: Promise<void> | undefined;
  private cancelTimer: (() => void) | undefined;
  private isPatient = true;
  private isClosed = false;
  /** What the log began with, or 0 if it has not been rewritten in this run. */
  private rewrittenBytes = 0;
  /** The size up to which the log can grow, and be rewritten, on a full disk. */
  private reservedBytes = 0;
  /** Set while too little of the reserve is left, to the reason why it cannot be extended. */
  private shortage: Error | undefined;
  private isStalled = false;
  /** Hears of each write that fails, and of each attempt to extend the reserve that does. */
  onFailure: (error: unknown) => void = doNothing;

  /** It starts empty. */
  constructor(
    readonly shelf: Shelf,
    private readonly clock: Clock,
  ) {}

  static async load(shelf: Shelf, clock: Clock): Promise<Journal> {
    const journal = new Journal(shelf, clock);
    journal.log = await shelf.open(JOURNAL, (record) => {
      try {
        for (const change of JSON.parse(record.toString()) as Change[]) journal.apply(change);
      } catch {
        throw damaged(shelf.place, `${JOURNAL} holds the records of another kind of log`);
      }
    });
    return journal;
  }

  /** Whether `checkRoom` may reject. */
  get isShortOfSpace(): boolean {
    return this.shortage !== undefined;
  }

  table<Value>(name: string): Table<Value> {
    const rows = this.rowsOf(name) as Map<string, Value>;
    return {
      rows,
      set: (key, value) => {
        this.change([name, key, value]);
      },
      delete: (key) => {
        if (rows.has(key)) this.change([name, key, null]);
      },
    };
  }

  /** Settles when every change so far is stable. After a failure they are still to be written. */
  flush(): Promise<void> {
    return this.pending.size === 0 && this.listeners.length === 0 ? this.running : this.writeNext();
  }

  /** As `flush`, for a caller that can go on without it. False if the disk fails or has stalled. */
  async tryFlush(): Promise<boolean> {
    if (this.isStalled) return false;
    let cancelTimer = doNothing;
    const stalled = new Promise<false>((resolve) => {
      cancelTimer = this.clock.after(STALL_MS, () => {
        this.isStalled = true;
        resolve(false);
      });
    });
    // `onFailure` has heard of the error.
    const flushed = this.flush().then(
      () => true,
      () => false,
    );
    void flushed.then(() => {
      cancelTimer();
      this.isStalled = false;
    });
    return Promise.race([flushed, stalled]);
  }

  /**
   * Rejects if the disk is full and only the reserve is left, which is kept for the changes that
   * free space and for the records of clients. Call it before recording any other change.
   */
  async checkRoom(): Promise<void> {
    if (this.shortage) await this.writeNext();
    if (this.shortage) throw this.shortage;
  }

  /** As `flush`, for what must not go on without it: tries until it works, or the server stops. */
  async insist(): Promise<void> {
    for (;;) {
      try {
        await this.flush();
        return;
      } catch (error) {
        if (!this.isPatient) throw error;
      }
      await sleep(this.clock, RETRY_MS);
    }
  }

  /** Calls back when every change so far is stable, and does not hurry that. */
  afterFlush(listener: () => void): void {
    this.listeners.push(listener);
    this.flushIn(LAZY_MS);
  }

  stopInsisting(): void {
    this.isPatient = false;
  }

  async close(): Promise<void> {
    this.stopInsisting();
    // Nothing that was promised is still to be written, and `onFailure` hears of an error.
    await this.flush().catch(doNothing);
    this.isClosed = true;
    this.cancelTimer?.();
    await Promise.allSettled([this.running]);
    await this.log?.close();
    await this.shelf.close();
  }

  private rowsOf(table: string): Map<string, unknown> {
    const rows = this.tables.get(table) ?? new Map<string, unknown>();
    this.tables.set(table, rows);
    return rows;
  }

  private apply([table, key, value]: Change): void {
    if (value === null) this.rowsOf(table).delete(key);
    else this.rowsOf(table).set(key, value);
  }

  private change(change: Change): void {
    this.apply(change);
    this.pending.set(`${change[0]}/${change[1]}`, change);
    this.flushIn(LAZY_MS);
  }

  private flushIn(delayMs: number): void {
    if (this.isClosed) return;
    this.cancelTimer ??= this.clock.after(delayMs, () => {
      this.cancelTimer = undefined;
      this.flush().catch(doNothing); // A write that fails tells `onFailure`, and tries again.
    });
  }

  private writeNext(): Promise<void> {
    return (this.next ??= Promise.allSettled([this.running]).then(() => {
      this.next = undefined;
      return (this.running = this.write());
    }));
  }

  private async write(): Promise<void> {
    if (this.isClosed) throw new DafsError('EIO', 'the journal is closed');
    const { pending, listeners } = this;
    this.pending = new Map();
    this.listeners = [];
    try {
      if (pending.size > 0) await this.append([...pending.values()]);
    } catch (error) {
      this.pending = new Map([...pending, ...this.pending]);
      this.listeners.push(...listeners);
      this.flushIn(RETRY_MS);
      this.onFailure(error);
      throw error;
    }
    for (const listener of listeners) listener();
    if (this.log && this.log.bytes >= this.rewriteAt) await this.shrink();
    if (this.shelf.reserve) await this.keepReserve(this.shelf.reserve);
  }

  private async append(changes: readonly Change[]): Promise<void> {
    try {
      if (this.log) {
        await this.log.append(Buffer.from(JSON.stringify(changes)));
        return;
      }
    } catch (error) {
      // A rewrite may still fit, because it leaves out the rows that have been replaced.
      if (!hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
    }
    await this.rewrite();
  }

  /** Replaces the log with one record that has every row, including those of pending changes. */
  private async rewrite(): Promise<void> {
    const old = this.log;
    this.log = undefined;
    this.reservedBytes = 0;
    await old?.close().catch(doNothing); // All that was promised has been synced.
    const all = [...this.tables].flatMap(([table, rows]) =>
      [...rows].map((row) => [table, ...row]),
    );
    try {
      this.log = await this.shelf.create(JOURNAL, Buffer.from(JSON.stringify(all)));
    } catch (error) {
      // Whichever of the two logs has the name now, it holds all that has been promised. If it
      // cannot be opened, the next write tries a rewrite again.
      this.log = await this.shelf.open(JOURNAL, doNothing).catch(() => undefined);
      throw error;
    }
    this.rewrittenBytes = this.log.bytes;
    this.rewriteAt = Math.max(REWRITE_BYTES, 2 * this.log.bytes);
  }

  /** A failure loses nothing, and only leaves the log longer. */
  private async shrink(): Promise<void> {
    await this.rewrite().catch((error: unknown) => {
      this.rewriteAt += REWRITE_BYTES;
      this.onFailure(error);
    });
  }

  /** Keeps the headroom allocated beyond the end of the log, or else notes the shortage. */
  private async keepReserve(reserve: Reserve): Promise<void> {
    const { headroomBytes } = reserve;
    const logBytes = (): number => this.log?.bytes ?? 0;
    const hasHeadroom = (): boolean => logBytes() + headroomBytes <= this.reservedBytes;
    const extend = async (): Promise<void> => {
      // Asking for more than is needed saves most writes this step.
      this.reservedBytes = await reserve.extendTo(logBytes() + Math.ceil(1.5 * headroomBytes));
    };
    try {
      if (!hasHeadroom()) await extend();
      if (!hasHeadroom() && logBytes() > this.rewrittenBytes + headroomBytes / 8) {
        await this.rewrite();
        await extend();
      }
      if (!hasHeadroom()) {
        const reason = 'there is no space left for the journal to grow';
        throw new DafsError('ENOSPC', reason, { syscall: 'fallocate', path: this.shelf.place });
      }
      this.shortage = undefined;
    } catch (error) {
      this.shortage = asError(error);
      this.onFailure(error);
    }
  }
}
