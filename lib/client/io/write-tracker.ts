import { type ByteString, toBuffer } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { Tally } from '../../base/tally.js';

export function lostWrites(): DafsError {
  return new DafsError(
    'EIO',
    'the server has lost earlier writes, to a restart or a failing disk; write them again',
  );
}

/** Keeps a file's writes from being lost in silence. */
export class WriteTracker {
  private current = new Tally();
  private earlier: Promise<unknown> = Promise.resolve();
  private acknowledged = 0;
  private committed = 0;
  private verifierFirst = 0;
  /** A batch's completion has only the first half. */
  private verifierSecond: number | undefined;
  private lost = false;
  /** The first halves of verifiers whose writes have gone with the file to another server's disk. */
  private carried: readonly number[] | undefined;
  /** Failures of submitted writes that the application has not looked at. */
  readonly unseenFailures = new Set<Error>();

  /** Whether the server holds written data that may not be on its disk yet. */
  get isDirty(): boolean {
    return this.acknowledged > this.committed;
  }

  /** Leave the returned tally when the write has ended. */
  begin(): Tally {
    this.current.enter();
    return this.current;
  }

  /** Settles when the writes that have begun so far have ended. */
  ended(): Promise<unknown> {
    if (this.current.count === 0) return this.earlier;
    this.earlier = Promise.all([this.earlier, this.current.idle()]).then(() => undefined);
    this.current = new Tally();
    return this.earlier;
  }

  /** The verifier of a reply other than a write's. */
  noteRecalled(verifier: ByteString): void {
    const bytes = toBuffer(verifier);
    this.noteVerifier(bytes.readInt32LE(0), bytes.readInt32LE(4));
  }

  noteUnstable(verifier: ByteString): void {
    const bytes = toBuffer(verifier);
    if (this.noteVerifier(bytes.readInt32LE(0), bytes.readInt32LE(4))) this.acknowledged++;
  }

  /** What was written under these is stable where the file is now. */
  noteCarried(verifiers: readonly ByteString[]): void {
    this.carried = verifiers.map((each) => toBuffer(each).readInt32LE());
    if (this.carried.includes(this.verifierFirst)) this.settle(this.acknowledged);
  }

  /** The file cannot be reached any more, so nobody can say that its writes are safe. */
  noteGone(): void {
    this.lost ||= this.isDirty;
    this.settle(this.acknowledged);
  }

  noteWritten(view: DataView, verifierAt: number, isStable: boolean): void {
    const counts = this.noteVerifier(
      view.getInt32(verifierAt, true),
      view.getInt32(verifierAt + 4, true),
    );
    if (counts && !isStable) this.acknowledged++;
  }

  noteBatchWritten(verifierStart: ByteString): void {
    if (this.noteVerifier(toBuffer(verifierStart).readInt32LE(), undefined)) this.acknowledged++;
  }

  /** Runs `commit`, which gives the server's verifier, after the writes that have begun so far. */
  async sync(commit: () => Promise<ByteString>): Promise<void> {
    await this.ended();
    const covered = this.acknowledged;
    try {
      this.noteRecalled(await commit());
    } catch (error) {
      // The server's own refusal reports the loss; without an answer, nothing is settled.
      if (error instanceof DafsError && error.status !== undefined) this.settle(covered);
      throw error;
    }
    this.settle(covered);
    this.report();
  }

  /** Throws, once, what has gone wrong and has not been told. */
  report(): void {
    const [unseen] = this.unseenFailures;
    const { lost } = this;
    this.unseenFailures.clear();
    this.lost = false;
    if (unseen) throw unseen;
    if (lost) {
      throw lostWrites();
    }
  }

  private settle(covered: number): void {
    this.committed = Math.max(this.committed, covered);
  }

  /** False for one that says nothing any more. */
  private noteVerifier(first: number, second: number | undefined): boolean {
    if (this.carried?.includes(first)) return false;
    const known = this.verifierSecond;
    const isSame = first === this.verifierFirst && (second ?? known) === (known ?? second);
    if (!isSame) this.lost ||= this.isDirty;
    this.verifierFirst = first;
    this.verifierSecond = isSame ? (second ?? known) : second;
    return true;
  }
}
