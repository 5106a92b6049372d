import { bytesIn } from '../../base/spans.js';
import { isUnwanted } from '../../protocol/hints.js';
import {
  type BatchCompletion,
  BatchOperation,
  type BatchRange,
  type BatchRequest,
} from '../../protocol/procedures/batch.js';
import { refuseUnless, Status, statusOfErrno } from '../../protocol/status.js';
import { type DirectBuffer } from '../../protocol/types.js';
import { type StoreFile } from '../../storage/store.js';
import { type DoneListener, type Outcome } from '../../transport/engine.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { type FileUse } from '../files/opens.js';
import { type WritableFile } from '../files/writer.js';
import { type Session } from '../session.js';
import { logShortage } from '../watch/shortages.js';

/** The parts that are not empty, as far as one transfer reaches. */
function within<Part extends { length: number }>(parts: readonly Part[], bytes: number): Part[] {
  let left = bytes;
  return parts.flatMap((part) => {
    const length = Math.min(part.length, left);
    left -= length;
    return length === 0 ? [] : length === part.length ? part : { ...part, length };
  });
}

export type Report = (job: Job, completion: BatchCompletion) => void;

/** One read or write of a batch. */
export class Job implements DoneListener {
  readonly isWrite: boolean;
  readonly ranges: BatchRange[];
  readonly buffers: DirectBuffer[];
  readonly length: number;
  /** Whether its completion is to be reported without waiting for others. */
  isUrgent = false;
  private held: { file: StoreFile | WritableFile; use: FileUse } | undefined;
  private verifier = '';

  constructor(
    private readonly session: Session,
    readonly request: BatchRequest,
    readonly windowMs: number,
    private readonly report: Report,
  ) {
    this.isWrite = request.operation === BatchOperation.WRITE;
    const { transferBytes } = session.server.limits;
    this.ranges = within(request.ranges, transferBytes);
    this.buffers = within(request.buffers, transferBytes);
    this.length = bytesIn(this.ranges);
  }

  /** Throws a Refusal. */
  check(): void {
    const { operation, ranges, buffers } = this.request;
    const asked = bytesIn(ranges);
    refuseUnless(this.isWrite || operation === BatchOperation.READ);
    refuseUnless(asked === bytesIn(buffers));
    // A checksum covers the whole request, so a part of one cannot be checked.
    refuseUnless(
      asked === this.length || !this.isWrite || !this.session.terms.checksums,
      Status.WRITE_TOOBIG,
    );
  }

  /** Keeps the file open until the job has finished. */
  hold(use: FileUse): void {
    use.transfers.enter();
    this.held = { file: (this.isWrite ? use.writer : use.reader) as WritableFile, use };
  }

  get file(): WritableFile {
    return this.held?.file as WritableFile;
  }

  /** Call before the write, so that a loss while it runs shows as a change afterwards. */
  noteVerifier(): void {
    this.verifier = this.file.verifier.toString('latin1', 0, 4);
  }

  start(): void {
    const { file, ranges } = this;
    const [first] = ranges;
    const buffers = RemoteBuffers.upTo(this.length, this.buffers);
    const target = {
      ...this.session.target,
      buffers,
      ranges: ranges.length > 1 ? ranges : undefined,
    };
    if (this.isWrite) this.noteVerifier();
    if (!first) this.finish(Status.OK);
    else if (this.isWrite) file.writeDirect(first.position, target, this.request.checksum, this);
    else (file as StoreFile).readDirect(first.position, target, this);
  }

  onDone({ error, value, checksum }: Outcome): void {
    this.finish(statusOfErrno(error), value, checksum >>> 0);
  }

  finish(status: number, length = 0, checksum = 0): void {
    const { evictor } = this.session;
    if (status !== Status.OK) logShortage(this.session.server.log, status);
    if (this.isWrite) this.session.noteWritten(length);
    else this.session.noteRead(length);
    if (length > 0) {
      for (const range of this.ranges)
        if (isUnwanted(range.hint)) evictor.drop(this.file.handle, range);
    }
    this.held?.use.transfers.leave();
    this.report(this, { id: this.request.id, status, length, checksum, verifier: this.verifier });
  }
}
