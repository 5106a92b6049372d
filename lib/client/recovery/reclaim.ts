// Brings the server's idea of what the client has back in line with the client's own.
import { sleep } from '../../base/clock.js';
import { concurrently } from '../../base/concurrently.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { FOLLOW_HANDLE } from '../../protocol/procedures/cell.js';
import { OPEN } from '../../protocol/procedures/files.js';
import { RECALL_HANDLE } from '../../protocol/procedures/recovery.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { type Reply, type Step, step } from '../../transport/call.js';
import { type Link } from '../link.js';
import { forfeitStep, reclaimStep } from '../locks/steps.js';
import { type Session } from '../session/session.js';
import { type Holding } from './holding.js';
import { type Lease } from './lease.js';

const AT_ONCE = 32;
/** How often one recovery pauses while the server lacks a resource: for at most a lease in all. */
const MAX_PAUSES = 16;
const MAX_PAUSE_MS = 1000;

/** Whether the server's host lacks something for the moment, which says nothing about the file. */
function isShortage(status: number): boolean {
  if (status === Status.DELAY || status === Status.RESOURCE) return true;
  const error = errorOfStatus(status);
  return error.status === 'ERRNO' && hasCode(error, 'EMFILE', 'ENFILE', 'ENOMEM', 'ENOBUFS');
}

/** Locks and share reservations can be reclaimed only in the grace period, and plain opens at any time. */
function needsGrace({ locks, terms }: Holding): boolean {
  if (!locks.isEmpty) return true;
  return terms !== undefined && (terms.deny !== 0 || terms.denyDelete || terms.shareKeyType !== 0);
}

/** Reclaims a client's opens and locks on one new session. */
class Reclaimer {
  private pausesLeft = MAX_PAUSES;
  private pause: Promise<void> | undefined;

  constructor(
    private readonly session: Session,
    private readonly lease: Lease,
    private readonly link: Link,
  ) {}

  async restoreAll(holdings: readonly Holding[]): Promise<void> {
    await concurrently(holdings, AT_ONCE, async (holding) => {
      if (!holding.isAbandoned) await this.restore(holding);
    });
  }

  private async restore(holding: Holding): Promise<void> {
    const { link } = this;
    const status = await (link.fileset ? this.follow(holding) : this.recall(holding));
    if (status === Status.OK) {
      await this.reopen(holding);
      await this.relock(holding);
      return;
    }
    holding.writes.noteGone();
    holding.locks.lose(
      status === Status.STALE
        ? 'its file is no longer there'
        : `its file could not be found again (${errorOfStatus(status).reason})`,
    );
    link.holdings.delete(holding);
  }

  /** Asks the server to find the file, and returns the status. */
  private async recall({ file, names, writes }: Holding): Promise<number> {
    if (!names) return Status.STALE;
    const { ok, status, result } = await this.ask(step(RECALL_HANDLE, { file, path: names }));
    if (ok) writes.noteRecalled(result.verifier);
    return status === Status.NOTSUPP ? Status.OK : status;
  }

  /** As `recall`, within a fileset. The file may have another handle here. */
  private async follow(holding: Holding): Promise<number> {
    const { link } = this;
    const { file, names = [], version, writes } = holding;
    const { ok, status, result } = await this.ask(
      step(FOLLOW_HANDLE, { file, version, path: names }),
    );
    writes.noteCarried(link.formerVerifiers);
    if (!ok && link.reconnector.hasOtherLocations && holding.terms)
      throw new DafsError('EAGAIN', 'this location lacks the version of a file that is open');
    if (!ok) return status;
    writes.noteRecalled(result.verifier);
    link.session.alias(file, result.file);
    holding.identify(result.file);
    if (file !== result.file) link.family.onFollowed(link, file, result.file);
    return status;
  }

  /** An open that has once been refused is not asked for again: others may have had the file since. */
  private async reopen(holding: Holding): Promise<void> {
    const { file, terms, locks } = holding;
    if (!terms || holding.isRefused) return;
    const claim = { type: 'previous', file, delegation: 0 } as const;
    const { ok, status, result } = await this.ask(
      step(OPEN, { ...terms, claim, creation: { type: 'none' } }),
    );
    if (ok) {
      this.link.session.alias(holding.stateId, result.stateId);
      holding.identify(file, result.stateId);
      return;
    }
    holding.isRefused = true;
    locks.lose(`its file could not be opened again (${errorOfStatus(status).reason})`);
  }

  private async relock(holding: Holding): Promise<void> {
    const { locks } = holding;
    const replies = await Promise.all(
      locks.toReclaim().map((piece) => this.session.ask(reclaimStep(holding, piece))),
    );
    const refused = replies.find(({ ok }) => !ok);
    if (!refused) return;
    locks.lose(
      refused.status === Status.EXPIRED
        ? 'the server has taken it away, as this client was not heard from in time'
        : `the server has refused to restore it (${errorOfStatus(refused.status).reason})`,
    );
  }

  /** Sends the request again after a pause if the server lacks a resource. All requests share the pauses. */
  private async ask<Result>(request: Step<Result>): Promise<Reply<Result>> {
    for (;;) {
      const reply = await this.session.ask(request);
      if (reply.ok || this.pausesLeft === 0 || !isShortage(reply.status)) return reply;
      await (this.pause ??= sleep(this.link.clock, this.pauseMs).then(() => {
        this.pausesLeft--;
        this.pause = undefined;
      }));
    }
  }

  private get pauseMs(): number {
    return Math.min(this.lease.lengthMs / MAX_PAUSES, MAX_PAUSE_MS);
  }
}

/** `isForgotten` says that the server has restarted, or has let the client's lease run out. */
export function reclaim(
  session: Session,
  lease: Lease,
  link: Link,
  isForgotten: boolean,
): Promise<void> {
  return lease.whileReclaiming(session, async () => {
    if (isForgotten) {
      // What needs the grace period goes first, in case the server runs out of time or of room.
      const urgent = new Set([...link.holdings].filter(needsGrace));
      const others = [...link.holdings].filter((holding) => !urgent.has(holding));
      const reclaimer = new Reclaimer(session, lease, link);
      await reclaimer.restoreAll([...urgent]);
      await reclaimer.restoreAll(others);
    }
    // Before any write that was waiting is sent, or a CLOSE, which would release the locks in order.
    // The loss of one open's lock can bar another, so only now is it known which are barred.
    await concurrently([...link.holdings], AT_ONCE, async (holding) => {
      // The server bars the open before anything can fail, and refuses only an open that it does not have.
      if (holding.locks.isBarred) await session.ask(forfeitStep(holding));
    });
  });
}
