// Reads. They are the hot request, so they go from callback to callback, without a promise.
import { DafsError } from '../../base/errors.js';
import { Transfer } from '../../client/io/transfer.js';
import { type Arena, type Borrower } from '../../client/memory/staging.js';
import { type OpenFile } from '../../client/open-file.js';
import { type MountContext } from '../context.js';
import { FuseAnswer } from '../records.js';
import { type Request } from '../request.js';

const { MAX_SAFE_INTEGER } = Number;

/** Hears once that a request's work is over, with the error if it has failed. */
export interface Finisher {
  finish(request: Request, error?: unknown): void;
}

/** The server writes into staging, and the kernel copies from there. */
class Reading implements Borrower {
  readonly length: number;
  private arena!: Arena;
  private offset = 0;
  private blocks = 0;

  constructor(
    private readonly open: OpenFile,
    private readonly request: Request,
    private readonly finisher: Finisher,
  ) {
    this.length = request.given.length;
  }

  start(): void {
    const refusal = this.open.refusal(false);
    if (refusal) this.onFailure(refusal);
    else this.open.link.staging.borrow(this);
  }

  onStaged(arena: Arena, offset: number, blocks: number): void {
    const { open, length, request } = this;
    this.arena = arena;
    this.offset = offset;
    this.blocks = blocks;
    new StagedRead(this, open, false, arena.bytes, offset, length, request.given.position).start();
  }

  onFailure(error: unknown): void {
    this.finisher.finish(this.request, error);
  }

  /** A part is no answer: the kernel would take it for the end of the file. */
  onRead(count: number, error: Error | undefined): void {
    const { arena, request } = this;
    if (!error) request.answer(FuseAnswer.DATA, this.offset, arena.bytes, this.offset + count);
    this.open.link.staging.giveBack(arena, this.blocks);
    this.finisher.finish(request, error);
  }
}

class StagedRead extends Transfer {
  constructor(
    private readonly reading: Reading,
    ...transfer: ConstructorParameters<typeof Transfer>
  ) {
    super(...transfer);
  }

  protected override onEnd(error: Error | undefined): void {
    this.reading.onRead(this.limit, error);
  }
}

export function startRead({ handles }: MountContext, request: Request, finisher: Finisher): void {
  const { open, file } = handles.get(request.given.handle);
  const { given } = request;
  if (given.length > MAX_SAFE_INTEGER - given.position) {
    // The protocol cannot name such offsets, and a short read would pass for the end of the file.
    if ((file.node.attributes.size ?? 0) > MAX_SAFE_INTEGER) {
      finisher.finish(request, new DafsError('EOVERFLOW'));
      return;
    }
    given.length = MAX_SAFE_INTEGER - given.position;
  }
  const reading = new Reading(open, request, finisher);
  const waiting = file.makeWayFor(request);
  if (waiting) waiting.then(reading.start.bind(reading), reading.onFailure.bind(reading));
  else reading.start();
}
