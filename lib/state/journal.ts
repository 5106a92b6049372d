import { doNothing } from '../base/abort.js';
import { type Clock, sleep } from '../base/clock.js';
import { DafsError } from '../base/errors.js';
import { damaged, type Log, type Shelf } from './shelf.js';

export const JOURNAL = 'journal';

/** How long a change that nobody waits for may stay in memory. */
const LAZY_MS = 50;
const RETRY_MS = 500;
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
    if (this.pending.size === 0) return this.running;
    return (this.next ??= this.running.catch(doNothing).then(() => {
      this.next = undefined;
      return (this.running = this.write());
    }));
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

  /** Calls back when the change just made is stable, and does not hurry it. */
  afterFlush(listener: () => void): void {
    this.listeners.push(listener);
  }

  stopInsisting(): void {
    this.isPatient = false;
  }

  async close(): Promise<void> {
    this.stopInsisting();
    await this.flush().catch(doNothing); // nothing that was promised is still to be written
    this.isClosed = true;
    this.cancelTimer?.();
    await this.running.catch(doNothing);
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
      this.flush().catch(doNothing);
    });
  }

  private async write(): Promise<void> {
    if (this.isClosed) throw new DafsError('EIO', 'the journal is closed');
    const { pending, listeners } = this;
    this.pending = new Map();
    this.listeners = [];
    try {
      if (this.log) await this.log.append(Buffer.from(JSON.stringify([...pending.values()])));
      else await this.rewrite();
    } catch (error) {
      this.pending = new Map([...pending, ...this.pending]);
      this.listeners.push(...listeners);
      this.flushIn(RETRY_MS);
      throw error;
    }
    for (const listener of listeners) listener();
    if (this.log && this.log.bytes >= this.rewriteAt) await this.shrink(this.log);
  }

  private async rewrite(): Promise<void> {
    const all = [...this.tables].flatMap(([table, rows]) =>
      [...rows].map((row) => [table, ...row]),
    );
    this.log = await this.shelf.create(JOURNAL, Buffer.from(JSON.stringify(all)));
    this.rewriteAt = Math.max(REWRITE_BYTES, 2 * this.log.bytes);
  }

  private async shrink(old: Log): Promise<void> {
    this.log = undefined;
    await old.close().catch(doNothing);
    try {
      await this.rewrite();
    } catch {
      // Whichever of the two logs has the name now, it holds all that has been promised.
      this.rewriteAt += REWRITE_BYTES;
      this.log = await this.shelf.open(JOURNAL, doNothing).catch(() => undefined);
    }
  }
}
