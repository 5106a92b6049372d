import { type ByteString } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { filesetIn, unboundName } from '../../protocol/procedures/cell.js';
import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { type FileHandle, verifier } from '../../protocol/types.js';
import { type Connection } from '../../transport/connection.js';
import { CredentialTable } from '../auth/credentials.js';
import { OpenTable } from '../files/opens.js';
import { DueTurns } from '../locks/due-turns.js';
import { type Waiter } from '../locks/queue.js';
import { type Session } from '../session.js';
import { type ClientKey } from '../state/records.js';

/** How long a drain waits for a client to deliver the data of a write. */
const PATIENCE_MS = 250;

export function nameOf(key: ClientKey): ByteString {
  return key.slice(verifier.size);
}

/** The `clientId` that it was given. */
export function shownNameOf(key: ClientKey): ByteString {
  return unboundName(nameOf(key));
}

/** The owner of a record that names none. */
export const ANY_PRINCIPAL = '';

export function belongsTo({ principal }: { principal: string }, id: string): boolean {
  return principal === id || principal === ANY_PRINCIPAL;
}

/** A change to files that has passed its checks, and so may land at any moment. */
export class Change {
  /** For how many ticks of the lease others have waited for it. */
  ticksInTheWay = 0;
  private listeners: (() => void)[] | undefined;

  constructor(
    private readonly client: KnownClient,
    readonly files: readonly FileHandle[],
    /** Where its data is to come from, if a frozen client could hold it up for ever. */
    readonly source?: Connection,
  ) {
    client.changes.add(this);
  }

  end(): void {
    this.client.changes.delete(this);
    if (this.listeners) for (const listener of this.listeners) listener();
  }

  ended(): Promise<void> {
    return new Promise((resolve) => (this.listeners ??= []).push(resolve));
  }
}

/** One run of a client. Its opens and locks outlast its sessions, for as long as its lease. */
export class KnownClient {
  readonly sessions = new Set<Session>();
  readonly opens = new OpenTable();
  readonly changes = new Set<Change>();
  readonly credentials = new CredentialTable();
  /** As its quotas count them. `opens` are descriptors. */
  readonly usage = { sessions: 0, opens: 0, locks: 0 };
  /** Requests count only while the meter is on. */
  readonly traffic = { requests: 0, bytesRead: 0, bytesWritten: 0, lastMs: 0 };
  /** Set this with each request. */
  heard = false;
  /** That of its first session with this run of the server, or 0. */
  arrival = 0;
  /** It was known before the server restarted, and may still reclaim. */
  isAwaited = false;
  /** It uses our extensions, and so will say when it has reclaimed all. */
  announcesCompletion = false;
  /** It has said so, and thereby shown that it knows what to do after MOVED. */
  followsJunctions = false;
  /** Of the cell, as the client has last seen it. */
  revision = 0;
  /** The id of the fileset that is its root. */
  readonly fileset: string | undefined;
  /** Set when the server begins to forget it. Settles when all that it held is free. */
  departure: Promise<void> | undefined;
  /** Set when its opens and locks begin to go to others. No change of its may start after that. */
  isReleased = false;

  /** Its places in the queues for locks. */
  readonly waiters = new Set<Waiter>();
  /** Those that it should ask for again. */
  readonly turns = new DueTurns();
  /** Answers its AWAIT_TURN. */
  onTurn: (() => void) | undefined;
  private silentTicks = 0;

  constructor(
    readonly key: ClientKey,
    readonly id: ByteString,
    public fenceId: ByteString,
    readonly principal: string,
  ) {
    this.fileset = filesetIn(key);
  }

  /** How many locks it waits for. */
  get waits(): number {
    return this.waiters.size;
  }

  /** Whether what it holds goes to whoever asks for it. */
  get hasLapsed(): boolean {
    return this.departure !== undefined || (!this.heard && this.silentTicks >= LEASE_TICKS);
  }

  tick(): void {
    this.silentTicks = this.heard ? 0 : this.silentTicks + 1;
    this.heard = false;
  }

  /** Settles when those of its changes that match have landed, or no longer can. */
  async drain(clock: Clock, matches: (change: Change) => boolean): Promise<void> {
    const running = [...this.changes].filter(matches);
    if (running.length === 0) return;
    const cancelTimer = clock.after(PATIENCE_MS, () => {
      for (const change of running) if (this.changes.has(change)) change.source?.close();
    });
    await Promise.all(running.map((change) => change.ended()));
    cancelTimer();
  }
}
