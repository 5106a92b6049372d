// Brings the server's idea of what the client has back in line with the client's own.
import { concurrently } from '../../base/concurrently.js';
import { OPEN } from '../../protocol/procedures/files.js';
import { RECALL_HANDLE } from '../../protocol/procedures/recovery.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { step } from '../../transport/call.js';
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

/** An open that has once been refused is not asked for again: others may have had the file since. */
async function reopen(session: Session, holding: Holding): Promise<void> {
  const { file, terms, locks } = holding;
  if (!terms || holding.isRefused) return;
  const claim = { type: 'previous', file, delegation: 0 } as const;
  const { ok, status } = await session.ask(
    step(OPEN, { ...terms, claim, creation: { type: 'none' } }),
  );
  if (ok) return;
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
async function restore(session: Session, lease: Lease, holding: Holding): Promise<boolean> {
  if (!(await recall(session, holding))) {
    holding.writes.noteGone();
    holding.locks.lose('its file is no longer there');
    return false;
  }
  await reopen(session, holding);
  await relock(session, lease, holding);
  return true;
}

/** `isForgotten` says that the server has restarted, or has let the client's lease run out. */
export async function reclaim(
  session: Session,
  lease: Lease,
  holdings: Set<Holding>,
  isForgotten: boolean,
): Promise<void> {
  await concurrently(isForgotten ? [...holdings] : [], AT_ONCE, async (holding) => {
    if (!holding.isAbandoned && !(await restore(session, lease, holding))) holdings.delete(holding);
  });
  // Before any write that was waiting is sent, or a CLOSE, which would release the locks in order.
  // The loss of one open's lock can bar another, so only now is it known which are barred.
  await concurrently([...holdings], AT_ONCE, async (holding) => {
    if (holding.locks.isBarred) await session.ask(forfeitStep(holding));
  });
}
