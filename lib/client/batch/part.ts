import { doNothing } from '../../base/abort.js';
import { asError, DafsError, hasCode } from '../../base/errors.js';
import {
  type BatchCompletion,
  BatchOperation,
  type BatchRange,
  type BatchRequest,
} from '../../protocol/procedures/batch.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { type DirectBuffer, Stability } from '../../protocol/types.js';
import { inDoubt } from '../../transport/call.js';
import { checksumOf } from '../../transport/memory.js';
import { type Transfer } from '../io/transfer.js';
import { lostWrites } from '../io/write-tracker.js';
import { checkUsable } from '../memory/buffer-checks.js';
import { directBufferOf, Loan } from '../memory/loan.js';
import { type Region } from '../memory/regions.js';
import { type Arena, type Borrower } from '../memory/staging.js';
import { isOutage } from '../session/outage.js';
import { type ListRoute, type Slice } from './list-route.js';

/** How often a read is sent before it fails. Each time it is waited for twice as long. */
const MAX_SENDS = 3;

/** One sending of a part, under an id of its own. */
export class Attempt implements Borrower {
  /** Set when it is sent. */
  id: bigint | undefined;
  /** It has been sent on a connection that was lost. */
  mayHaveRun = false;
  loan: Loan | undefined;
  readonly length: number;

  constructor(readonly part: Part) {
    this.length = part.length;
  }

  onStaged(arena: Arena, offset: number, blocks: number): void {
    const { link } = this.part.transfer;
    this.loan = new Loan(link.staging, arena, blocks, offset, this.length);
    link.batcher.add(this);
  }

  onFailure(error: Error, wasSent: boolean): void {
    this.part.onAttemptFailed(this, error, wasSent || this.mayHaveRun);
  }
}

/**
 * As much of a transfer as one batch request carries. A read with a time-out goes through staging
 * even if its buffers are registered: a sending that was given up may still deliver, and must not
 * do so into a buffer that the caller has back.
 */
export class Part {
  readonly transfer: Transfer;
  readonly isStaged: boolean;
  /** Those that have not ended. */
  readonly attempts = new Set<Attempt>();
  isDone = false;
  private sends = 0;
  private cancelledBy: Error | undefined;
  private cancelTimer = doNothing;

  constructor(
    readonly route: ListRoute,
    readonly start: number,
    readonly length: number,
    private readonly ranges: BatchRange[],
    private readonly slices: readonly Slice[],
  ) {
    this.transfer = route.transfer;
    this.isStaged = this.timeoutMs < Infinity || slices.some(({ region }) => !region?.registration);
  }

  get segments(): number {
    return this.ranges.length + (this.isStaged ? 1 : this.slices.length);
  }

  get isCancelled(): boolean {
    return this.cancelledBy !== undefined;
  }

  private get timeoutMs(): number {
    return this.transfer.isWrite ? Infinity : this.route.pace.timeoutMs;
  }

  launch(): void {
    this.route.parts.add(this);
    this.arm();
    this.attempt();
  }

  cancel(error: Error): void {
    this.cancelledBy ??= error;
    this.withdrawAttempts(error);
  }

  /** For an attempt whose connection has gone, and can deliver nothing any more. */
  sendAgain(attempt: Attempt): void {
    attempt.id = undefined;
    attempt.mayHaveRun = true;
    if (this.isDone || this.cancelledBy)
      attempt.onFailure(this.cancelledBy ?? new DafsError('ECANCELED'), true);
    else this.transfer.link.batcher.add(attempt);
  }

  expedite(): void {
    for (const attempt of this.attempts) this.transfer.link.batcher.expedite(attempt);
  }

  /** Throws if a buffer has been detached meanwhile. */
  requestOf({ loan }: Attempt, id: bigint): BatchRequest {
    const { file, isWrite, link } = this.transfer;
    this.checkBuffers();
    if (isWrite && loan)
      this.copy(this.length, (own, at) => {
        loan.bytes.set(own, at);
      });
    const buffers: DirectBuffer[] = loan
      ? [loan.buffer]
      : this.slices.map(({ data, region, offset, length }) =>
          directBufferOf(region as Region, data.byteOffset + offset, length),
        );
    const checksum =
      isWrite && link.session.channel.checksums ? this.checksum(loan, this.length) : 0;
    const operation = isWrite ? BatchOperation.WRITE : BatchOperation.READ;
    return {
      file: file.handle,
      id,
      stateId: file.stateId,
      operation,
      ranges: this.ranges,
      buffers,
      checksum,
    };
  }

  onCompletion(attempt: Attempt, completion: BatchCompletion): void {
    const { status, length, verifier } = completion;
    const { isWrite, file } = this.transfer;
    const commits = isWrite && file.mode.stability !== Stability.UNSTABLE;
    if (isWrite && !commits && length > 0) file.writes.noteBatchWritten(verifier);
    if (isWrite && length < this.length) this.route.isUrgent = true; // it has had its window
    if (status !== Status.OK) {
      const error = errorOfStatus(status);
      this.onAttemptFailed(
        attempt,
        error.code === 'ECANCELED' ? (this.cancelledBy ?? error) : error,
        false,
      );
      return;
    }
    const error = this.isDone ? undefined : this.deliver(attempt, completion);
    this.drop(attempt);
    if (error) this.finish(0, error);
    else if (commits) void this.commit(completion);
    else this.finish(length, undefined);
  }

  onAttemptFailed(attempt: Attempt, error: Error, wasSent: boolean): void {
    this.drop(attempt);
    if (this.attempts.size > 0 && hasCode(error, 'ECANCELED')) return; // it has been sent again
    const isInDoubt = wasSent && this.transfer.isWrite && error instanceof DafsError;
    this.finish(0, isInDoubt ? inDoubt(error) : error);
  }

  private attempt(): void {
    const { session, staging, batcher } = this.transfer.link;
    const attempt = new Attempt(this);
    this.attempts.add(attempt);
    if (session.failure) attempt.onFailure(session.failure, false);
    else if (this.isStaged) staging.borrow(attempt);
    else batcher.add(attempt);
  }

  private arm(): void {
    if (this.timeoutMs === Infinity) return;
    this.cancelTimer = this.transfer.link.clock.after(this.timeoutMs * 2 ** this.sends++, () => {
      const waitedMs = this.timeoutMs * (2 ** this.sends - 1);
      if (this.sends === MAX_SENDS || this.cancelledBy) {
        this.finish(
          0,
          this.cancelledBy ??
            new DafsError('ETIMEDOUT', `the read has not completed in ${waitedMs} ms`),
        );
        return;
      }
      this.arm();
      const earlier = [...this.attempts];
      if (earlier.some(({ id }) => id === undefined)) return; // it still waits here
      const { batcher, counters } = this.transfer.link;
      for (const attempt of earlier) batcher.cancel(attempt, new DafsError('ECANCELED'));
      counters.resentReads++;
      this.attempt();
    });
  }

  private withdrawAttempts(error: Error): void {
    for (const attempt of [...this.attempts]) this.transfer.link.batcher.cancel(attempt, error);
  }

  private drop(attempt: Attempt): void {
    this.attempts.delete(attempt);
    attempt.loan?.release();
  }

  /** A batch cannot ask for stable writes, so a file that was opened for them commits each. */
  private async commit({ length, verifier }: BatchCompletion): Promise<void> {
    try {
      const { file } = this.transfer;
      const good = [await file.commit(), ...file.link.formerVerifiers];
      if (!good.some((each) => each.startsWith(verifier))) throw lostWrites();
    } catch (error) {
      this.finish(0, isOutage(error) ? inDoubt(error) : asError(error));
      return;
    }
    this.finish(length, undefined);
  }

  private deliver({ loan }: Attempt, { length, checksum }: BatchCompletion): Error | undefined {
    const { isWrite, link } = this.transfer;
    if (length > this.length)
      return new DafsError('EPROTO', 'the server counts more bytes than were asked for');
    if (isWrite || length === 0) return undefined;
    try {
      this.checkBuffers();
      if (link.session.channel.checksums && this.checksum(loan, length) !== checksum)
        return errorOfStatus(Status.CHKSUM);
      if (loan)
        this.copy(length, (own, at) => {
          own.set(loan.bytes.subarray(at, at + own.length));
        });
      return undefined;
    } catch (error) {
      return asError(error);
    }
  }

  /** No slice is empty, so a buffer that is has been detached or freed. */
  private checkBuffers(): void {
    for (const { data } of this.slices) if (data.length === 0) checkUsable(data);
  }

  /** The first `length` bytes of our part of the caller's buffers. */
  private ownBytes(length: number): Uint8Array[] {
    let left = length;
    return this.slices.map((slice) => {
      const taken = Math.min(slice.length, left);
      left -= taken;
      return slice.data.subarray(slice.offset, slice.offset + taken);
    });
  }

  private copy(length: number, each: (own: Uint8Array, stagedAt: number) => void): void {
    let at = 0;
    for (const own of this.ownBytes(length)) {
      each(own, at);
      at += own.length;
    }
    this.transfer.link.counters.bytesCopied += length;
  }

  private checksum(loan: Loan | undefined, length: number): number {
    return checksumOf(loan ? loan.bytes.subarray(0, length) : Buffer.concat(this.ownBytes(length)));
  }

  private finish(count: number, error: Error | undefined): void {
    if (this.isDone) return;
    this.isDone = true;
    this.cancelTimer();
    this.route.parts.delete(this);
    if (this.attempts.size > 0) this.withdrawAttempts(new DafsError('ECANCELED'));
    // A completion does not tell of the end of the file, so a short read is asked for again.
    this.transfer.onPieceDone(this, count, count === 0 && !this.transfer.isWrite, error);
  }
}
