import { constants } from 'node:os';

import { asError, DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { isMoved, isStale } from '../client/cell/detours.js';
import { MessageTooLong } from '../protocol/wire.js';
import { attributeHandlers } from './attributes.js';
import { type Handler, type MountContext } from './context.js';
import { entryHandlers } from './entries.js';
import { extendedHandlers } from './extended.js';
import { errandHandlers } from './files/errands.js';
import { lockHandlers } from './files/locks.js';
import { openingHandlers } from './files/opening.js';
import { type Finisher, startRead } from './files/reading.js';
import { transferHandlers } from './files/transfers.js';
import { MAX_DETOURS } from './junctions.js';
import { listingHandlers } from './listing.js';
import { pendingSignalsOf } from './processes.js';
import { type FuseArguments, FuseOperation, FuseOption } from './records.js';
import { Request } from './request.js';
import { Substitutes } from './substitutes.js';

const { EINTR, EIO, ENAMETOOLONG, ENOLCK, ENOSYS, ENOTCONN, ENOTSUP } = constants.errno;
const LOOK_AGAIN_MS = 100;

const HANDLERS: Partial<Record<number, Handler>> = {
  ...entryHandlers,
  ...attributeHandlers,
  ...extendedHandlers,
  ...listingHandlers,
  ...openingHandlers,
  ...transferHandlers,
  ...lockHandlers,
  ...errandHandlers,
};

/** Gives each request to its handler, and sees to it that it is answered once. */
export class Dispatcher implements Finisher {
  /** Handlers that have not ended, whether or not their callers still wait. */
  readonly running = new Tally();
  /** By id. */
  private readonly waiting: (Request | undefined)[] = [];
  private readonly interrupted = new Set<Request>();
  private readonly orphaned = new Set<Request>();
  private timer: NodeJS.Timeout | undefined;
  private isRefusing = false;

  constructor(private readonly mount: MountContext) {}

  receive(given: FuseArguments, data: Buffer): void {
    const { operation, id } = given;
    if (operation === FuseOperation.FORGET) {
      this.mount.nodes.forget(given.node, given.length);
    } else if (operation === FuseOperation.INTERRUPT) {
      this.interrupt(this.waiting[id]);
    } else {
      const isKept = operation !== FuseOperation.WRITE && data.length > 0;
      this.run(new Request(this.mount.kernel, given, isKept ? Buffer.from(data) : data));
    }
  }

  finish(request: Request, error?: unknown): void {
    const { id } = request.given;
    request.status(error === undefined ? 0 : this.errnoOf(request, error));
    if (this.waiting[id] === request) this.waiting[id] = undefined;
    if (request.isChanging && this.orphaned.delete(request)) this.mount.orphans.leave();
    this.running.leave();
  }

  /** Fails every request that waits, and all that come. */
  refuseAll(): void {
    this.isRefusing = true;
    for (const request of this.waiting) if (request) this.abandon(request, ENOTCONN);
  }

  private run(request: Request): void {
    const { id, operation } = request.given;
    this.waiting[id] = request;
    this.running.enter();
    if (this.isRefusing) this.finish(request, new DafsError('ENOTCONN'));
    else if (operation === FuseOperation.READ) startRead(this.mount, request, this);
    else void this.handle(HANDLERS[operation] as Handler, request);
  }

  private async handle(handler: Handler, request: Request): Promise<void> {
    const { mount } = this;
    let substitutes: Substitutes | undefined;
    let failure: unknown;
    mount.secondTries.noteStart(request);
    for (let detours = 1; ;) {
      try {
        await handler(mount, request);
        break;
      } catch (error) {
        try {
          if (isMoved(error) && detours++ < MAX_DETOURS && (await this.reroute(request))) continue;
          if (isStale(error)) {
            substitutes ??= new Substitutes(mount, request);
            if (await substitutes.redirect(error)) continue;
            if (await substitutes.answerLookUp()) break;
          }
          failure = error;
        } catch (cause) {
          failure = cause;
        }
        break;
      }
    }
    substitutes?.release();
    mount.secondTries.noteEnd(request, failure);
    this.finish(request, failure);
  }

  /** Whether it is to be tried again. A write's data is gone by now. */
  private async reroute(request: Request): Promise<boolean> {
    const isWanted = (): boolean => !request.isAnswered;
    if (!isWanted() || request.given.operation === FuseOperation.WRITE) return false;
    await this.mount.junctions.reroute(request);
    return isWanted();
  }

  private errnoOf({ given }: Request, thrown: unknown): number {
    const error = asError(thrown);
    if (error.name === 'AbortError') return EINTR;
    if (error instanceof MessageTooLong) return ENAMETOOLONG;
    if (!(error instanceof DafsError)) {
      this.mount.warn(`a request has failed: ${error.stack ?? error.message}`);
      return EIO;
    }
    if (error.code === 'ELOCKLOST') return given.operation === FuseOperation.SETLK ? ENOLCK : EIO;
    // With ENOSYS the kernel would never ask again, and with some calls take that for success.
    return -error.errno === ENOSYS ? ENOTSUP : -error.errno;
  }

  /** The kernel says this once, for any signal. */
  private interrupt(request: Request | undefined): void {
    if (!request) return;
    if (request.has(FuseOption.WAITS)) request.abort();
    this.interrupted.add(request);
    this.timer ??= setInterval(this.lookAtInterrupted, LOOK_AGAIN_MS).unref();
  }

  // Programs do not expect EINTR from a file. So a call is cut short only for one that is being
  // killed, or that is asked to end while there is no telling how long the call would take.
  private readonly lookAtInterrupted = (): void => {
    const isAway = this.mount.callers.isAway();
    for (const request of this.interrupted) {
      const signals = request.isAnswered ? 'none' : pendingSignalsOf(request.given.pid);
      if (signals === 'kill' || (isAway && (signals === 'end' || signals === 'unknown')))
        this.abandon(request, request.isChanging ? EIO : EINTR);
      if (request.isAnswered) this.interrupted.delete(request);
    }
    if (this.interrupted.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  };

  private abandon(request: Request, errno: number): void {
    if (request.isAnswered) return;
    request.status(errno);
    request.abort();
    if (!request.isChanging) return;
    this.orphaned.add(request);
    this.mount.orphans.enter();
  }
}
