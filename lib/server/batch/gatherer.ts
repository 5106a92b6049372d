import { bytesIn } from '../../base/spans.js';
import { Status } from '../../protocol/status.js';
import { type FileHandle, MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { type FileRange } from '../../storage/store.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { type Session } from '../session.js';
import { type Job } from './job.js';

/** Of one file's held writes. A transfer takes at most 1024 buffers. */
const MAX_BUFFERS = 256;

interface Held {
  job: Job;
  /** The one stretch of the file that it covers. */
  range: FileRange;
  cancelTimer: () => void;
}

function endOf({ position, length }: FileRange): number {
  return position + length;
}

/** Undefined unless the ranges follow on from each other. */
function stretchOf({ ranges, length }: Job): FileRange | undefined {
  const [first] = ranges;
  const isOne = ranges.every(
    (range, index) => index === 0 || range.position === endOf(ranges[index - 1] as FileRange),
  );
  return first && isOne ? { position: first.position, length } : undefined;
}

/** Holds writes for their latency window, and gives adjacent ones to the store as one. */
export class Gatherer {
  private readonly byFile = new Map<FileHandle, Held[]>();

  constructor(private readonly session: Session) {}

  add(job: Job): void {
    const { file } = job.request;
    // Each write has a checksum of its own, and the addon checks one for each transfer.
    const range = job.windowMs > 0 && !this.session.terms.checksums ? stretchOf(job) : undefined;
    if (!range || !this.hasRoomFor(job, range)) this.flush(file);
    if (!range) {
      job.start();
      return;
    }
    const cancelTimer = this.session.server.clock.after(job.windowMs, () => {
      job.isUrgent = true;
      this.flush(file);
    });
    const held = this.byFile.get(file) ?? [];
    held.push({ job, range, cancelTimer });
    this.byFile.set(file, held);
    if (bytesIn(held.map((each) => each.range)) === MAX_TRANSFER_BYTES) this.flush(file);
  }

  holds(job: Job): boolean {
    return this.byFile.get(job.request.file)?.some((held) => held.job === job) ?? false;
  }

  /** Forgets a job that is held. */
  remove(job: Job): void {
    const kept = this.take(job.request.file, (held) => held.job === job);
    for (const { cancelTimer } of kept) cancelTimer();
  }

  /** Starts the writes that are held for one file, or for all. */
  flush(file?: FileHandle): void {
    for (const each of file === undefined ? [...this.byFile.keys()] : [file]) {
      const held = this.take(each, () => true).sort((a, b) => a.range.position - b.range.position);
      let run: Job[] = [];
      held.forEach(({ job, range, cancelTimer }, index) => {
        cancelTimer();
        run.push(job);
        const next = held[index + 1];
        if (next?.range.position === endOf(range) && next.job.file === job.file) return;
        this.write(run);
        run = [];
      });
    }
  }

  private take(file: FileHandle, matches: (held: Held) => boolean): Held[] {
    const all = this.byFile.get(file) ?? [];
    const rest = all.filter((held) => !matches(held));
    if (rest.length > 0) this.byFile.set(file, rest);
    else this.byFile.delete(file);
    return all.filter(matches);
  }

  /** Writes that overlap are not held together, so that they land in the order they came in. */
  private hasRoomFor(job: Job, range: FileRange): boolean {
    let [bytes, buffers] = [job.length, job.buffers.length];
    for (const held of this.byFile.get(job.request.file) ?? []) {
      if (held.range.position < endOf(range) && range.position < endOf(held.range)) return false;
      bytes += held.job.length;
      buffers += held.job.buffers.length;
    }
    return bytes <= MAX_TRANSFER_BYTES && buffers <= MAX_BUFFERS;
  }

  private write(run: Job[]): void {
    const [first] = run as [Job];
    if (run.length === 1) {
      first.start();
      return;
    }
    const { target, server } = this.session;
    const buffers = RemoteBuffers.of(...run.flatMap((job) => job.buffers));
    server.counters.gatheredWrites += run.length;
    for (const job of run) job.noteVerifier();
    first.file.writeDirect(first.ranges[0]?.position ?? 0, { ...target, buffers }, 0, {
      onDone({ value }) {
        let left = value;
        for (const job of run) {
          const length = Math.min(job.length, left);
          left -= length;
          // One that was not reached tries by itself, and so gets its own result.
          if (length > 0) job.finish(Status.OK, length);
          else job.start();
        }
      },
    });
  }
}
