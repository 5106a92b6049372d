// The updates and moves that a server runs. They go on whether or not a command is watching.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { DafsError } from '../../base/errors.js';
import { Gates } from '../../base/gate.js';
import { failureOf } from '../copy/failures.js';
import { isDirectory, type Listing } from '../copy/listing.js';
import { type Mirror } from '../copy/mirror.js';
import { Departure } from '../moves/departure.js';
import { type Fileset } from '../namespace/items.js';
import {
  type CopyOutcome,
  type CopyProgress,
  type Failure,
  type JobReport,
  NOTHING_DONE,
} from '../peers/messages.js';
import { Update } from '../replicas/update.js';
import { type Member } from './member.js';

const WATCH_MS = 200;
/** For a command to fetch the outcome. */
const KEPT_MS = 600_000;

export function totalsOf(listing: Listing): Pick<CopyOutcome, 'files' | 'bytes'> {
  const sizes = new Map(
    [...listing.values()]
      .filter((each) => !isDirectory(each))
      .map(({ file, size }) => [file, size]),
  );
  return { files: sizes.size, bytes: [...sizes.values()].reduce((sum, size) => sum + size, 0) };
}

export class Job {
  readonly id = randomUUID();
  readonly progress: CopyProgress = { phase: 'scanning', bytes: 0, totalBytes: 0, wireBytes: 0 };
  outcome: CopyOutcome | null = null;
  failure: Failure | null = null;
  done: Promise<void> = Promise.resolve();
  private mirrors: Mirror[] = [];

  constructor(
    readonly fileset: string,
    /** What in the repository has asked for it. */
    readonly request: string | undefined,
  ) {}

  get isOver(): boolean {
    return this.outcome !== null || this.failure !== null;
  }

  get wireBytes(): number {
    return this.mirrors.reduce((sum, { wireBytes }) => sum + wireBytes, this.progress.wireBytes);
  }

  get report(): JobReport {
    const { fileset, outcome, failure } = this;
    return { fileset, progress: { ...this.progress, wireBytes: this.wireBytes }, outcome, failure };
  }

  adopt(mirror: Mirror): Mirror {
    this.mirrors.push(mirror);
    return mirror;
  }

  closeMirrors(): void {
    this.progress.wireBytes = this.wireBytes;
    for (const mirror of this.mirrors.splice(0)) mirror.close();
  }
}

export class Jobs {
  private readonly byId = new Map<string, Job>();
  /** By fileset. */
  private readonly latest = new Map<string, Job>();
  private readonly requested = new Map<string, Job>();
  /** By the fileset that is copied from. */
  private readonly turns = new Gates();

  constructor(private readonly member: Member) {}

  get reports(): JobReport[] {
    return [...this.latest.values()].map(({ report }) => report);
  }

  /** What the repository asks for is done once, unless it fails. */
  start(id: string): Job {
    const { namespace } = this.member;
    const fileset = namespace.fileset(id);
    const request = fileset && (fileset.request ?? namespace.moveOf(fileset)?.id);
    const known = this.requested.get(id);
    // A move that is over has taken itself out of the repository.
    if (known && !known.failure && known.request === (request ?? known.request)) {
      this.byId.set(known.id, known);
      return known;
    }
    if (!fileset || request === undefined)
      throw new DafsError('ENOENT', 'the cell asks for no update or move of that fileset');
    const job = this.begin(fileset, request);
    this.requested.set(id, job);
    this.byId.set(job.id, job);
    return job;
  }

  startScheduled(id: string): void {
    const { member } = this;
    const [fileset, last] = [member.namespace.fileset(id), this.latest.get(id)];
    if (!fileset || last?.isOver === false) return;
    const job = this.begin(fileset, undefined);
    void job.done.then(() => {
      if (job.failure && job.failure.reason !== last?.failure?.reason && !member.stopping.aborted)
        member.warn(`'${fileset.name}' has not been updated: ${job.failure.reason}`);
    });
  }

  async watch(id: string): Promise<JobReport> {
    const job = this.byId.get(id);
    if (!job)
      throw new DafsError(
        'ESRCH',
        'the server has restarted, and the work was cut short; run the command again',
      );
    await Promise.race([job.done, sleep(WATCH_MS, 0, { ref: false })]);
    return job.report;
  }

  private begin(fileset: Fileset, request: string | undefined): Job {
    const { member } = this;
    const job = new Job(fileset.id, request);
    this.latest.set(fileset.id, job);
    job.done = this.turns.alone([fileset.source ?? fileset.id], async () => {
      try {
        member.stopping.throwIfAborted();
        job.outcome = await (fileset.source === undefined
          ? this.move(fileset, job)
          : this.update(fileset, job));
      } catch (error) {
        job.failure = failureOf(
          member.stopping.aborted ? member.stopping.reason : error,
          member.server.onFault,
        );
      } finally {
        job.closeMirrors();
        setTimeout(() => this.byId.delete(job.id), KEPT_MS).unref();
      }
    });
    member.background(job.done);
    return job;
  }

  private update(replica: Fileset, job: Job): Promise<CopyOutcome> {
    const source = this.member.layout.homeOf(replica.source);
    if (!source)
      throw new DafsError(
        'ESTALE',
        "the replica's source is no longer on this server; if it is being moved, complete that first",
      );
    return new Update(this.member, replica, source, job).run();
  }

  private async move(fileset: Fileset, job: Job): Promise<CopyOutcome> {
    const { member } = this;
    const [home, move] = [member.layout.homeOf(fileset.id), member.namespace.moveOf(fileset)];
    if (home && move?.id !== job.request)
      throw new DafsError('ECANCELED', 'the cell no longer has this move');
    const outcome =
      home && move ? await new Departure(member, home, move, job).run() : NOTHING_DONE;
    const left = member.layout.homeOf(fileset.id, 'left');
    if (!left) throw new DafsError('ENOENT', 'the fileset is not on this server');
    job.progress.phase = 'finishing';
    await member.farewells.complete(left.path);
    return outcome;
  }
}
