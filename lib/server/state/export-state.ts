import { randomBytes } from 'node:crypto';

import { doNothing } from '../../base/abort.js';
import { toBuffer } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { hasCode } from '../../base/errors.js';
import { refusal, Refusal } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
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

/** Any other code, such as ENOENT or ESTALE, would seem to be about the client's own file. */
const SHORTAGES = ['ENOSPC', 'EDQUOT', 'EMFILE', 'ENFILE', 'ENOMEM'] as const;

/** Throws the answer to a request that needed the state directory, and could not have it. */
export function refuseForState(error: unknown): never {
  if (error instanceof Refusal) throw error;
  throw refusal(SHORTAGES.find((code) => hasCode(error, code)) ?? 'EIO');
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
  /** For each file, how many of the changes that it waits for are not yet stable. */
  private readonly barriers = new Map<FileHandle, number>();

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
    return this.journal.flush().catch(refuseForState);
  }

  /** Whether `checkRoom` may reject. */
  get isShortOfSpace(): boolean {
    return this.journal.isShortOfSpace;
  }

  /** As the journal's, but it rejects with a Refusal. */
  checkRoom(): Promise<void> {
    return this.journal.checkRoom().catch(refuseForState);
  }

  /**
   * Call this right after a change to the journal that must be stable before the file is written,
   * opened or locked again. So a journal that fails holds up that file alone.
   */
  addBarrier(file: FileHandle): void {
    if (!this.isDurable) return;
    const { barriers } = this;
    barriers.set(file, (barriers.get(file) ?? 0) + 1);
    this.journal.afterFlush(() => {
      const left = (barriers.get(file) ?? 0) - 1;
      if (left > 0) barriers.set(file, left);
      else barriers.delete(file);
    });
  }

  hasBarrier(file: FileHandle): boolean {
    return this.barriers.size > 0 && this.barriers.has(file);
  }

  /** Settles when the file has no barrier. Rejects with a Refusal if the journal fails. */
  async passBarrier(file: FileHandle): Promise<void> {
    while (this.hasBarrier(file)) await this.flush();
  }

  async verifierFor(mount: string | undefined): Promise<Buffer> {
    const holds = this.record.isSynced || this.record.mount === mount;
    const verifier = holds ? this.record.verifier : random(8);
    const mayHaveUnsynced = holds && this.record.mayHaveUnsynced === true;
    // The server must start even if its journal fails. It then uses a verifier that is recorded
    // nowhere, so that no later run can take this one's unstable writes for synced.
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
    // The caller fails in any case. The journal logs its own failure, and keeps trying.
    return this.update({ mount: null, mayHaveUnsynced: true }).catch(doNothing);
  }

  async noteOverlay(): Promise<void> {
    await this.journal.shelf.raiseFormat?.();
  }

  /** A client may come back and ask about writes that neither this run nor a later one will sync. */
  noteUnsynced(): void {
    if (!this.record.mayHaveUnsynced) this.set({ mayHaveUnsynced: true });
  }

  /** Call as the server stops, when it has synced every file that is open for writing. */
  async noteSynced(): Promise<void> {
    // Without the record, the next run reports a loss after a reboot, which is the safe mistake.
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
