import { DafsError } from '../base/errors.js';
import { type Tally } from '../base/tally.js';
import { MAX_TRANSFER_BYTES } from '../protocol/types.js';
import { checkUsable } from './buffer-checks.js';
import { type Link } from './link.js';
import { type OpenFile } from './open-file.js';
import { Piece } from './piece.js';
import { type Region } from './regions.js';

const MAX_PIECES_IN_FLIGHT = 8;

/**
 * A read or write of any length, sent as pieces. It ends only when no piece is in flight, also
 * after an error or abort, so that the caller never gets back a buffer that the server still uses.
 */
export abstract class Transfer {
  readonly link: Link;
  readonly region: Region | undefined;
  /** Where the transfer starts in the region. */
  readonly regionOffset: number;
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
    length: number,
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
    if (this.region) this.region.users++;
    if (this.isWrite) this.writes = this.file.writes.begin();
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
    const isOurs = (piece: unknown): boolean => piece instanceof Piece && piece.transfer === this;
    this.link.staging.withdraw(isOurs, error);
    this.link.session.withdraw(isOurs, error);
  }

  onPieceDone(piece: Piece, count: number, endOfFile: boolean, error: Error | undefined): void {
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

  private stopAt(limit: number, error: Error | undefined): void {
    if (limit >= this.limit) return;
    this.limit = limit;
    this.stoppedBy = error;
  }

  private launch(start: number, length: number): void {
    this.inFlight++;
    new Piece(this, start, length).launch();
  }

  private advance(): void {
    if (this.launching) return; // a piece that fails at once comes back here
    this.launching = true;
    while (this.next < this.limit && this.inFlight < MAX_PIECES_IN_FLIGHT) {
      const start = this.next;
      this.next = Math.min(start + MAX_TRANSFER_BYTES, this.limit);
      this.launch(start, this.next - start);
    }
    this.launching = false;
    if (this.inFlight === 0) this.end();
  }

  private end(): void {
    const { link, file, stoppedBy } = this;
    if (this.region) this.region.users--;
    if (this.isWrite) link.counters.bytesWritten += this.limit;
    else link.counters.bytesRead += this.limit;
    const syscall = this.isWrite ? 'write' : 'read';
    this.onEnd(stoppedBy instanceof DafsError ? stoppedBy.during(syscall, file.path) : stoppedBy);
    this.writes?.leave();
    file.operations.leave();
    link.operations.leave();
  }
}
