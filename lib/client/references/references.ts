// Optimistic DAFS: reads without a request where the server has given a reference to the data.
import { performance } from 'node:perf_hooks';

import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { type Reference } from '../../protocol/references.js';
import { type Piece } from '../io/piece.js';
import { type Holding } from '../recovery/holding.js';
import { type Origin } from '../recovery/reconnector.js';
import { type Session } from '../session/session.js';
import { Copies } from './copies.js';
import { type Directory } from './directory.js';
import { overdueMs } from './pacer.js';
import { Views } from './views.js';

/** A longer read gains nothing by saving a request, and would have the client do the copying. */
const MAX_READ_BYTES = 64 * 1024;
const LEAST_PAUSE_READS = 8;
const MOST_PAUSE_READS = 256;

/** When to ask for references to one file: not for its first reads, and seldom while there are none. */
export class Asking {
  private readsLeft = LEAST_PAUSE_READS;
  private pauseReads = LEAST_PAUSE_READS;

  isDue(): boolean {
    if (this.readsLeft === 0) return true;
    this.readsLeft--;
    return false;
  }

  noteAnswer(wasOfUse: boolean): void {
    this.readsLeft = wasOfUse ? 0 : this.pauseReads;
    this.pauseReads = wasOfUse
      ? LEAST_PAUSE_READS
      : Math.min(2 * this.pauseReads, MOST_PAUSE_READS);
  }
}

function isEligible({ transfer, length }: Piece): boolean {
  return (
    !transfer.isWrite && transfer.hint === 0 && transfer.length <= MAX_READ_BYTES && length > 0
  );
}

/** For the files that have `asking`. */
export class References {
  /** Of the present connection, from its first use. */
  private directory: Directory | undefined;
  private renewedAt = 0;

  constructor(
    private readonly session: Session,
    private readonly origin: Origin,
  ) {}

  /** False if the piece needs a request. */
  read(piece: Piece): boolean {
    if (!this.directory || !isEligible(piece)) return false;
    const lateMs = overdueMs();
    if (lateMs > 0 && this.mustRenew(lateMs, piece)) return false;
    return this.directory.read(piece.transfer.file.holding, piece, lateMs > 0);
  }

  /** For a piece that needs a request. */
  shouldAsk(piece: Piece): boolean {
    const { session } = this;
    const { transport } = session.connection;
    if (!isEligible(piece) || session.loss || session.failure || transport === 'tcp') return false;
    if (!piece.transfer.file.holding.asking?.isDue()) return false;
    this.directory ??=
      transport === 'shm' ? new Views(session.connection) : new Copies(session, this.origin);
    return this.directory.isReady();
  }

  onAnswer(holding: Holding, reference: Reference | undefined, askedAt: number): void {
    const isOfUse = reference && this.directory?.learn(holding, reference, askedAt);
    holding.asking?.noteAnswer(isOfUse === true);
  }

  noteWrite(holding: Holding): void {
    this.directory?.noteWrite?.(holding);
  }

  forget(holding: Holding): void {
    this.directory?.forget(holding);
  }

  afterClose(): void {
    this.directory?.afterClose?.();
  }

  /** Call when the connection has gone. */
  clear(): void {
    this.directory?.close();
    this.directory = undefined;
  }

  /** In a loop that polls, no timer runs. Only its requests keep the lease, so it must send some. */
  private mustRenew(lateMs: number, { transfer }: Piece): boolean {
    const periodMs = transfer.link.reconnector.lease.lengthMs / LEASE_TICKS;
    if (lateMs < periodMs || performance.now() - this.renewedAt < periodMs) return false;
    this.renewedAt = performance.now();
    return true;
  }
}
