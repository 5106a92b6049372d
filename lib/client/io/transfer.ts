import { DafsError } from '../../base/errors.js';
import { type Tally } from '../../base/tally.js';
import { checkUsable } from '../memory/buffer-checks.js';
import { type Link } from '../link.js';
import { type OpenFile } from '../open-file.js';
import { Piece } from './piece.js';
import { type Region } from '../memory/regions.js';

const MAX_PIECES_IN_FLIGHT = 8;

/** A way to send a transfer other than as READ or WRITE requests. */
export interface Route {
  begin(transfer: Transfer): void;
  /** Where the piece that starts at `start` must end at the latest. */
  pieceEnd(start: number): number;
  /** Leads to one call of `onPieceDone`. */
  launch(start: number, length: number): void;
  abort(error: Error): void;
  expedite(): void;
  end(): void;
}

/**
 * A read or write of any length, sent as pieces. It ends only when no piece is in flight, also
 * after an error or abort, so that the caller never gets back a buffer that the server still uses.
 */
export abstract class Transfer {
  readonly link: Link;
  region: Region | undefined;
  /** Where the transfer starts in the region. */
  readonly regionOffset: number;
  route: Route | undefined;
  hint = 0;
  /** The caller has its buffer back, so what is still read is thrown away. */
  isAbandoned = false;
  /** Whether its buffer may go through the registration cache. */
  protected mayRegister = true;
  /** Everything before this has been moved, once the transfer has ended. */
  protected limit: number;
  /** What stopped it at `limit`, unless that was the end of the file. */
  private stoppedBy: Error | undefined;
  private next = 0;
  private inFlight = 0;
  private launching = false;
  private writes: Tally | undefined;

  constructor(
    readonly file: OpenFile,
    readonly isWrite: boolean,
    readonly data: Uint8Array,
    readonly offset: number,
    readonly length: number,
    readonly position: number,
  ) {
    this.link = file.link;
    this.limit = length;
    this.region = this.link.regions.find(data.buffer);
    if (!this.region) checkUsable(data);
    this.regionOffset = data.byteOffset + offset;
  }

  protected abstract onEnd(error: Error | undefined): void;

  /** With a `refusal`, it fails at once instead. */
  start(refusal?: Error): void {
    this.link.operations.enter();
    this.file.operations.enter();
    if (!refusal && !this.route && this.mayRegister)
      this.region ??= this.link.cache.regionFor(this.data.buffer, this.length);
    if (this.region) this.region.users++;
    if (this.isWrite) this.writes = this.file.writes.begin();
    if (this.isWrite && this.file.holding.asking) this.link.references.noteWrite(this.file.holding);
    this.route?.begin(this);
    if (refusal) {
      this.limit = 0;
      this.stoppedBy = refusal;
    }
    this.advance();
  }

  /** Sends no more of it. What the server has been sent already runs to its end. */
  abort(error: Error): void {
    if (this.inFlight === 0) return;
    this.stopAt(this.next, error);
    if (this.route) {
      this.route.abort(error);
      return;
    }
    const isOurs = this.isOurs.bind(this);
    this.link.staging.withdraw(isOurs, error);
    this.link.session.withdraw(isOurs, error);
  }

  expedite(): void {
    if (this.inFlight === 0) return;
    if (this.route) this.route.expedite();
    // A write could overtake an earlier one to the same bytes.
    else if (!this.isWrite) this.link.session.promote(this.isOurs.bind(this));
  }

  onPieceDone(
    piece: { start: number; length: number },
    count: number,
    endOfFile: boolean,
    error: Error | undefined,
  ): void {
    const reached = piece.start + count;
    if (error || endOfFile) {
      this.stopAt(reached, error);
    } else if (count === 0) {
      this.stopAt(reached, new DafsError('EIO', 'the server moved no data, and gave no reason'));
    } else if (count < piece.length && reached < this.limit) {
      // The server may stop short. Asking for the rest brings it, or the reason.
      this.launch(reached, piece.length - count);
    }
    this.inFlight--;
    this.advance();
  }

  private isOurs(piece: unknown): boolean {
    return piece instanceof Piece && piece.transfer === this;
  }

  private stopAt(limit: number, error: Error | undefined): void {
    if (limit >= this.limit) return;
    this.limit = limit;
    this.stoppedBy = error;
  }

  private launch(start: number, length: number): void {
    this.inFlight++;
    if (this.route) this.route.launch(start, length);
    else new Piece(this, start, length).launch();
  }

  private advance(): void {
    if (this.launching) return; // a piece that fails at once comes back here
    this.launching = true;
    while (this.next < this.limit && this.inFlight < MAX_PIECES_IN_FLIGHT) {
      const start = this.next;
      this.next = Math.min(
        this.route?.pieceEnd(start) ?? start + this.link.session.limits.transferBytes,
        this.limit,
      );
      this.launch(start, this.next - start);
    }
    this.launching = false;
    if (this.inFlight === 0) this.end();
  }

  private end(): void {
    const { link, file, stoppedBy } = this;
    if (this.region) this.region.users--;
    this.route?.end();
    if (this.isWrite) link.counters.bytesWritten += this.limit;
    else link.counters.bytesRead += this.limit;
    const syscall = this.isWrite ? 'write' : 'read';
    this.onEnd(stoppedBy instanceof DafsError ? stoppedBy.during(syscall, file.path) : stoppedBy);
    this.writes?.leave();
    file.operations.leave();
    link.operations.leave();
  }
}
