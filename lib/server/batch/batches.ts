import { Tally } from '../../base/tally.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { type ValueOf } from '../../protocol/layout.js';
import {
  BATCH_SUBMIT,
  type BatchCompletion,
  completionsWithin,
} from '../../protocol/procedures/batch.js';
import { refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Namespace } from '../../storage/namespace.js';
import { type Answer } from '../../storage/store.js';
import { engine } from '../../transport/engine.js';
import { Operation } from '../../transport/records.js';
import { withFile } from '../files/file-use.js';
import { statusOfFailure } from '../request.js';
import { type Session } from '../session.js';
import { Gatherer } from './gatherer.js';
import { Job, type Report } from './job.js';
import { Notifier } from './notifier.js';

type Batch = ValueOf<typeof BATCH_SUBMIT.arguments>;

/** A session's batch requests (draft section 6.5.5). */
export class Batches {
  readonly notifier: Notifier;
  private readonly gatherer: Gatherer;
  /** Those that have not finished. */
  private readonly jobs = new Map<bigint, Job>();
  private readonly running = new Tally();

  constructor(private readonly session: Session) {
    this.notifier = new Notifier(session);
    this.gatherer = new Gatherer(session);
  }

  /** Gives the completions that belong in the reply. */
  submit(
    { requests, synchronous, windowUs, completionsPerNotice }: Batch,
    store: Namespace,
  ): Answer<BatchCompletion[]> {
    const { notifier } = this;
    const room = completionsWithin(this.session.terms.maxResponseBytes - HEADER_BYTES);
    if (synchronous && requests.length === 0) return notifier.poll(room);
    const ids = new Set(requests.map(({ id }) => id));
    refuseUnless(
      ids.size === requests.length &&
        ![...ids].some((id) => this.jobs.has(id) || notifier.owes(id)),
    );

    const { batchRequests } = this.session.server.limits;
    refuseUnless(requests.length <= batchRequests, Status.WHOA_COWBOY);

    if (synchronous || !notifier.hasChannel) {
      refuseUnless(requests.length <= room, Status.TOOSMALL);
      return Promise.all(
        requests.map(
          (request) =>
            new Promise<BatchCompletion>((resolve) => {
              this.start(request, store, 0, (_, completion) => {
                resolve(completion);
              });
            }),
        ),
      );
    }
    refuseUnless(notifier.owed + requests.length <= batchRequests, Status.WHOA_COWBOY);
    const report = notifier.expect(ids, completionsPerNotice);
    for (const request of requests) this.start(request, store, windowUs / 1000, report);
    return [];
  }

  hurry(id: bigint): void {
    const job = this.jobs.get(id);
    if (!job) {
      refuseUnless(this.notifier.owes(id), Status.BATCH_REQUEST_NOT_FOUND);
      this.notifier.sendNow();
      return;
    }
    job.isUrgent = true;
    // A write keeps its place, or it could overtake an earlier one to the same bytes.
    if (job.isWrite) this.gatherer.flush(job.request.file);
    else engine().reorder(Operation.PROMOTE, job);
  }

  cancel(id: bigint): void {
    const job = this.jobs.get(id);
    refuseUnless(job !== undefined, Status.BATCH_REQUEST_NOT_FOUND);
    job.isUrgent = true;
    if (this.gatherer.holds(job)) {
      this.gatherer.remove(job);
      job.finish(refusal('ECANCELED').status);
    } else {
      engine().reorder(Operation.WITHDRAW, job);
    }
  }

  /** Starts the writes that are being held for one file, or for all. */
  flush(file?: FileHandle): void {
    this.gatherer.flush(file);
  }

  /** The function tells whether any of the writes that there are now has yet to finish. */
  watchWrites(): () => boolean {
    const writes = [...this.jobs.values()].filter(({ isWrite }) => isWrite);
    return () => writes.some((job) => this.jobs.get(job.request.id) === job);
  }

  /** Settles when every request has finished and has been reported. */
  async drain(): Promise<void> {
    this.flush();
    await this.running.idle();
    await this.notifier.drain();
  }

  idle(): Promise<void> {
    return this.running.idle();
  }

  /** The client has gone, and its memory with it. */
  close(): void {
    for (const id of [...this.jobs.keys()]) this.cancel(id);
    this.notifier.close();
  }

  private start(
    request: Batch['requests'][number],
    store: Namespace,
    windowMs: number,
    report: Report,
  ): void {
    const { session } = this;
    const job = new Job(session, request, windowMs, (_, completion) => {
      this.jobs.delete(request.id);
      report(job, completion);
      this.running.leave();
    });
    this.jobs.set(request.id, job);
    this.running.enter();
    withFile({ session, store }, request, job.isWrite ? 'write' : 'read', (use) => {
      job.check();
      job.hold(use);
      if (job.isWrite) this.gatherer.add(job);
      else job.start();
    }).catch((error: unknown) => {
      job.finish(statusOfFailure(error, session.server));
    });
  }
}
