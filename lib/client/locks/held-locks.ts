import { DafsError } from '../../base/errors.js';
import { SpanList } from '../../base/span-list.js';
import { overlap, type LockSpan, without } from '../../base/spans.js';

export interface LockKind {
  readonly isWrite: boolean;
  readonly isPersistent: boolean;
  readonly autorecovers: boolean;
}

/** One that `lock()` has given. */
export interface Grant {
  readonly position: number;
  readonly length: number;
  readonly autorecovers: boolean;
  onLost(error: DafsError): void;
}

/** Bytes belong to the latest grant that has covered them. */
export interface Piece extends LockSpan, LockKind {
  readonly grant: Grant;
}

export function isDurable({ isPersistent, autorecovers }: LockKind): boolean {
  return isPersistent || autorecovers;
}

/** A read lock that has been asked for, in the place of any write locks on its bytes. */
interface Downgrade extends LockSpan {
  /** Such a write lock has since been reclaimed as a read lock. */
  hasWeakened: boolean;
}

/** The locks of one open file, as far as the client is sure of them. */
export class HeldLocks {
  /** Those that have been lost and not yet released. While there are any, writes fail. */
  readonly lost = new Set<Grant>();
  /** Whether the server is to refuse the file's writes too. It does until it hears otherwise. */
  isBarred = false;
  /** Until it is answered. */
  downgrade: Downgrade | undefined;
  /** Hears of each loss at once. */
  onLoss: ((error: DafsError, spans: readonly LockSpan[]) => void) | undefined;
  private readonly pieces = new SpanList<Piece>();
  private loss: DafsError | undefined;

  get isEmpty(): boolean {
    return this.pieces.all.length === 0;
  }

  /** Why no write or lock can be had, if none can. */
  get refusal(): DafsError | undefined {
    return this.lost.size > 0 ? this.loss : undefined;
  }

  /** Those that overlap `span`, whole. */
  within(span: LockSpan): Piece[] {
    return this.pieces.near(span).filter((piece) => overlap(piece, span));
  }

  of(grant: Grant): Piece[] {
    const { position: start, length } = grant;
    return this.within({ start, end: start + length }).filter((piece) => piece.grant === grant);
  }

  add(piece: Piece): void {
    this.remove(piece);
    this.pieces.add(piece);
    if (this.isBarred) this.lose("another of the file's locks was lost");
  }

  remove(span: LockSpan): void {
    for (const piece of this.within(span)) {
      this.pieces.delete(piece);
      for (const rest of without(piece, span)) this.pieces.add(rest);
    }
  }

  /** If the server had granted a downgrade before it forgot us, others may have got read locks. */
  toReclaim(): readonly Piece[] {
    const { downgrade } = this;
    if (!downgrade) return this.pieces.all;
    for (const piece of this.within(downgrade)) {
      if (!piece.isWrite || isDurable(piece)) continue;
      downgrade.hasWeakened = true;
      const [start, end] = [
        piece.start > downgrade.start ? piece.start : downgrade.start,
        piece.end < downgrade.end ? piece.end : downgrade.end,
      ];
      this.add({ ...piece, start, end, isWrite: false });
    }
    return this.pieces.all;
  }

  /** All go together. False if there were none. */
  lose(reason: string): boolean {
    const pieces = [...this.pieces.all];
    const grants = new Set(pieces.map(({ grant }) => grant));
    if (grants.size === 0) return false;
    this.pieces.clear();
    const loss = new DafsError(
      'ELOCKLOST',
      `a lock of this file was lost: ${reason}. Release it to go on`,
    );
    for (const grant of grants) this.bar(grant, loss);
    for (const grant of grants) grant.onLost(loss);
    this.onLoss?.(loss, pieces);
    return true;
  }

  /** Writes fail until the grant is released. It may be a lock of another open. */
  bar(grant: Grant, loss: DafsError): void {
    this.isBarred = true;
    this.loss = loss;
    this.lost.add(grant);
  }
}
