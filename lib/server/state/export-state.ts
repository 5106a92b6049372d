import { randomBytes } from 'node:crypto';

import { doNothing } from '../../base/abort.js';
import { toBuffer } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { Refusal, Status, statusOfErrno } from '../../protocol/status.js';
import { Journal, type Table } from '../../state/journal.js';
import { MemoryShelf } from '../../state/shelf.js';
import { type Continuity } from '../../storage/directory/directory-store.js';
import {
  type ClientRecord,
  type FenceRecord,
  type LocationRecord,
  type LocksRecord,
  type ResponseRecord,
  type SessionRecord,
  type StoreRecord,
} from './records.js';

const ONLY_ROW = '';

function random(bytes: number): string {
  return randomBytes(bytes).toString('latin1');
}

/** The answer to a request that needed the state directory, and could not have it. */
export function refusalOfState(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  const { errno = 0 } = error as NodeJS.ErrnoException;
  return new Refusal(errno === 0 ? Status.IO : statusOfErrno(Math.abs(errno)));
}

/** What the server remembers about one export. */
export class ExportState implements Continuity {
  readonly clients: Table<ClientRecord>;
  readonly sessions: Table<SessionRecord>;
  readonly responses: Table<ResponseRecord>;
  /** By file handle and then client key: bits of Claim. */
  readonly claims: Table<number>;
  readonly locks: Table<LocksRecord>;
  readonly fences: Table<FenceRecord>;
  readonly locations: Table<LocationRecord>;
  /** A sync has failed in this run, and has given its file another verifier. */
  hasLostWrites = false;
  private readonly store: Table<StoreRecord>;
  private record: StoreRecord;

  constructor(
    readonly journal: Journal,
    /** Whether the export, and so this, outlasts the server. */
    readonly isDurable = true,
  ) {
    this.clients = journal.table('clients');
    this.sessions = journal.table('sessions');
    this.responses = journal.table('responses');
    this.claims = journal.table('claims');
    this.locks = journal.table('locks');
    this.fences = journal.table('fences');
    this.locations = journal.table('locations');
    this.store = journal.table('store');
    this.record = this.store.rows.get(ONLY_ROW) ?? {
      key: random(32),
      verifier: random(8),
      mount: null,
      isSynced: false,
    };
  }

  static inMemory(clock: Clock): ExportState {
    return new ExportState(new Journal(new MemoryShelf(), clock), false);
  }

  get key(): Buffer {
    return toBuffer(this.record.key);
  }

  /** As the journal's, but it rejects with a Refusal. */
  flush(): Promise<void> {
    return this.journal.flush().catch((error: unknown) => {
      throw refusalOfState(error);
    });
  }

  async verifierFor(mount: string | undefined): Promise<Buffer> {
    const holds = this.record.isSynced || this.record.mount === mount;
    const verifier = holds ? this.record.verifier : random(8);
    const mayHaveUnsynced = holds && this.record.mayHaveUnsynced === true;
    // With a full disk the server must still start, or nobody could remove a file through it.
    const isStable = await this.update({
      verifier,
      mount: mount ?? null,
      isSynced: false,
      mayHaveUnsynced,
    }).then(
      () => true,
      () => false,
    );
    return toBuffer(isStable ? verifier : random(8));
  }

  noteLoss(): Promise<void> {
    this.hasLostWrites = true;
    return this.update({ mount: null, mayHaveUnsynced: true }).catch(doNothing);
  }

  /** A client may come back and ask about writes that neither this run nor a later one will sync. */
  noteUnsynced(): void {
    if (!this.record.mayHaveUnsynced) this.set({ mayHaveUnsynced: true });
  }

  /** Call as the server stops, when it has synced every file that is open for writing. */
  async noteSynced(): Promise<void> {
    if (!this.record.mayHaveUnsynced) await this.update({ isSynced: true }).catch(doNothing);
  }

  private set(changes: Partial<StoreRecord>): void {
    this.record = { ...this.record, ...changes };
    this.store.set(ONLY_ROW, this.record);
  }

  private update(changes: Partial<StoreRecord>): Promise<void> {
    this.set(changes);
    return this.journal.flush();
  }
}
