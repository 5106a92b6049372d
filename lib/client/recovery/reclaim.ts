// Brings the server's idea of what the client has back in line with the client's own.
import { concurrently } from '../../base/concurrently.js';
import { DafsError } from '../../base/errors.js';
import { FOLLOW_HANDLE } from '../../protocol/procedures/cell.js';
import { OPEN } from '../../protocol/procedures/files.js';
import { RECALL_HANDLE } from '../../protocol/procedures/recovery.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { step } from '../../transport/call.js';
import { type Link } from '../link.js';
import { forfeitStep, reclaimStep } from '../locks/steps.js';
import { type Session } from '../session/session.js';
import { type Holding } from './holding.js';
import { type Lease } from './lease.js';

const AT_ONCE = 32;

/** False if the file cannot be reached any more. */
async function recall(session: Session, { file, names, writes }: Holding): Promise<boolean> {
  const reply = names && (await session.ask(step(RECALL_HANDLE, { file, path: names })));
  if (reply?.ok) writes.noteRecalled(reply.result.verifier);
  return reply?.ok === true || reply?.status === Status.NOTSUPP;
}

/** As `recall`, within a fileset. The file may have another handle here. */
async function follow(session: Session, link: Link, holding: Holding): Promise<boolean> {
  const { file, names = [], version, writes } = holding;
  const { ok, result } = await session.ask(step(FOLLOW_HANDLE, { file, version, path: names }));
  writes.noteCarried(link.formerVerifiers);
  if (!ok && link.reconnector.hasOtherLocations && holding.terms)
    throw new DafsError('EAGAIN', 'this location lacks the version of a file that is open');
  if (!ok) return false;
  writes.noteRecalled(result.verifier);
  link.session.alias(file, result.file);
  holding.identify(result.file);
  if (file !== result.file) link.family.onFollowed(link, file, result.file);
  return true;
}

/** An open that has once been refused is not asked for again: others may have had the file since. */
async function reopen(session: Session, link: Link, holding: Holding): Promise<void> {
  const { file, terms, locks } = holding;
  if (!terms || holding.isRefused) return;
  const claim = { type: 'previous', file, delegation: 0 } as const;
  const { ok, status, result } = await session.ask(
    step(OPEN, { ...terms, claim, creation: { type: 'none' } }),
  );
  if (ok) {
    link.session.alias(holding.stateId, result.stateId);
    holding.identify(file, result.stateId);
    return;
  }
  holding.isRefused = true;
  locks.lose(`its file could not be opened again (${errorOfStatus(status).reason})`);
}

async function relock(session: Session, lease: Lease, holding: Holding): Promise<void> {
  const { locks } = holding;
  const replies = await Promise.all(
    locks.toReclaim().map(async (piece) => {
      const reply = await session.ask(reclaimStep(holding, piece));
      if (reply.ok) lease.noteNothingLost();
      return reply;
    }),
  );
  if (replies.some(({ ok }) => !ok))
    locks.lose('the server has taken it away, as this client was not heard from in time');
}

/** Gives false if the holding is no more. */
async function restore(
  session: Session,
  lease: Lease,
  link: Link,
  holding: Holding,
): Promise<boolean> {
  if (!(await (link.fileset ? follow(session, link, holding) : recall(session, holding)))) {
    holding.writes.noteGone();
    holding.locks.lose('its file is no longer there');
    return false;
  }
  await reopen(session, link, holding);
  await relock(session, lease, holding);
  return true;
}

/** `isForgotten` says that the server has restarted, or has let the client's lease run out. */
export async function reclaim(
  session: Session,
  lease: Lease,
  link: Link,
  isForgotten: boolean,
): Promise<void> {
  const { holdings } = link;
  await concurrently(isForgotten ? [...holdings] : [], AT_ONCE, async (holding) => {
    if (!holding.isAbandoned && !(await restore(session, lease, link, holding)))
      holdings.delete(holding);
  });
  // Before any write that was waiting is sent, or a CLOSE, which would release the locks in order.
  // The loss of one open's lock can bar another, so only now is it known which are barred.
  await concurrently([...holdings], AT_ONCE, async (holding) => {
    if (holding.locks.isBarred) await session.ask(forfeitStep(holding));
  });
}
