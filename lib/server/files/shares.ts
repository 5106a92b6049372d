// Opens, as far as they concern other opens: share reservations and keys (draft section 4.4.2).
import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ShareAccess, type StateId } from '../../protocol/types.js';
import { type StoreFile } from '../../storage/store.js';
import { Claim } from '../clients/claims.js';
import { type ServerContext } from '../context.js';
import { type Session } from '../session.js';
import { type FileState } from './file-states.js';
import { Open, type Share, stateIdOf } from './opens.js';
import { conflictOf, isReservation, ShareIndex } from './share-index.js';
import { Writer } from './writer.js';

export function claimsOf({ deny, deniesDelete, key }: Share): number {
  return deny | (deniesDelete ? Claim.DENY_DELETE : 0) | (key === undefined ? 0 : Claim.KEY);
}

/**
 * Waits for the opens of lapsed clients to go, and throws a Refusal if another is in the way. It calls
 * `then` at a moment when none is.
 */
export async function whenShared<T>(
  session: Session,
  state: FileState,
  share: Share,
  own: StateId,
  then: () => T,
): Promise<T> {
  for (;;) {
    if (isReservation(share)) state.shares ??= new ShareIndex(state.opens);
    let first: Open | undefined;
    for (const rival of state.shares?.rivalsOf(share) ?? []) {
      if (rival.stateId === own) continue;
      refuseUnless(rival.client.hasLapsed, conflictOf(rival.share, share));
      first ??= rival;
    }
    if (!first) return then();
    const { clients, state: all } = session.server;
    // An open that is being closed waits only for its transfers, and its client may be gone already.
    await session.unlessClosed(
      first.isClosed ? first.transfers.idle() : clients.expire(first.client, state.file),
    );
    await all.of(state.file).passBarrier(state.file);
  }
}

/** Settles when no open that is still to be reclaimed could conflict. */
export function awaitReclaims(session: Session, file: FileHandle, share: Share): Promise<void> {
  const { grace } = session.server;
  if (share.deny !== 0) return grace.over(session, file);
  return grace.clearOf(session, share.access | (share.key === undefined ? 0 : Claim.KEY), file);
}

function setShare(open: Open, share: Share): void {
  const { shares, reservations } = open.state;
  shares?.delete(open);
  open.share = share;
  shares?.add(open);
  if (isReservation(share)) reservations.add(open);
  else reservations.delete(open);
}

/** A second open by the same owner adds to the first, and shares its state id. */
function addOpen(
  { server, client }: Session,
  file: StoreFile,
  owner: ByteString,
  stateId: StateId,
  share: Share,
): Open {
  refuseUnless(!client.departure, Status.EXPIRED);
  let open = client.opens.withStateId(stateId);
  const earlier = open?.share ?? share;
  refuseUnless((earlier.key ?? share.key) === (share.key ?? earlier.key), Status.KEY_MISMATCH);
  if (!open) {
    open = new Open(client, server.files.acquire(file.handle), owner, stateId);
    client.opens.add(open);
    open.state.opens.add(open);
    server.files.openCount++;
  }
  const gained = share.access & ~open.share.access;
  if ((gained & ShareAccess.READ) !== 0) open.reader = file;
  if ((gained & ShareAccess.WRITE) !== 0) open.writer = new Writer(server, open, file);
  // Nothing has been written through a descriptor that is closed here or in `admitOpen`.
  if (gained === 0) file.close().catch(doNothing);
  else open.files.push(file);
  server.quotas.charge(client, 'opens', Number(gained !== 0));
  setShare(open, {
    access: earlier.access | share.access,
    deny: earlier.deny | share.deny,
    deniesDelete: earlier.deniesDelete || share.deniesDelete,
    key: earlier.key ?? share.key,
  });
  return open;
}

/** Makes an open of a file that the store has opened, or closes that and throws a Refusal. */
export async function admitOpen(
  session: Session,
  file: StoreFile,
  owner: ByteString,
  share: Share,
  how: 'found' | 'made' | 'reclaimed',
): Promise<Open> {
  const { server, client } = session;
  const { handle } = file;
  const isReclaim = how === 'reclaimed';
  const stateId = stateIdOf(client.key, handle, owner);
  const claims = claimsOf(share);
  const state = server.files.acquire(handle);
  const exportState = server.state.of(handle);
  const mayReclaim = (): boolean =>
    !server.grace.isClosedTo(client) && server.claims.has(client, handle, claims);
  try {
    // A client keeps what it had through a fence, so that it can still let go of it in order.
    if (isReclaim) server.grace.noteReclaim(client);
    else server.fences.check(client, handle);
    const isFirst = how === 'made' || (isReclaim && (mayReclaim() || client.opens.has(stateId)));
    if (!isFirst && !server.grace.isOver) await awaitReclaims(session, handle, share);
    if (!isReclaim && claims !== 0) await server.claims.record(client, handle, claims);
    if (!isReclaim && exportState.hasBarrier(handle)) await exportState.passBarrier(handle);
    return await whenShared(session, state, share, stateId, () => {
      // A reservation that has lapsed is never renewed in silence: others may have had the file.
      refuseUnless(
        !isReclaim || claims === 0 || mayReclaim() || client.opens.has(stateId),
        Status.STALE_STATEID,
      );
      return addOpen(session, file, owner, stateId, share);
    });
  } catch (error) {
    await file.close(true).catch(doNothing);
    throw error;
  } finally {
    server.files.release(state);
  }
}

export async function downgradeOpen(
  { lender }: ServerContext,
  open: Open,
  { access, deny, key }: Omit<Share, 'deniesDelete'>,
): Promise<void> {
  const { share, state } = open;
  refuseUnless(access !== 0 && (access & ~share.access) === 0 && (deny & ~share.deny) === 0);
  refuseUnless(key === undefined || key === share.key, Status.KEY_MISMATCH);
  if (access !== share.access) open.revokePasses();
  if ((access & ShareAccess.READ) === 0) {
    open.reader = undefined;
    lender.endLoansOf(open);
  }
  if ((access & ShareAccess.WRITE) === 0) {
    refuseUnless(
      !state.locks.of(open.stateId).some((lock) => lock.isWrite && !lock.isBroken),
      Status.LOCKED,
    );
    open.writer = undefined;
  }
  // Whoever is let in next must not meet what this open has begun.
  if (access !== share.access) await open.transfers.idle();
  if (!open.isClosed) setShare(open, { ...share, access, deny, key });
}

/** Lets the transfers that have begun finish first. The open's locks must have been dealt with. */
export async function closeOpen(
  server: ServerContext,
  open: Open,
  abandoned: boolean,
): Promise<void> {
  if (open.isClosed) return;
  const { state } = open;
  open.isClosed = true;
  open.revokePasses();
  server.lender.endLoansOf(open);
  open.client.opens.remove(open);
  open.client.turns.delete(open.stateId);
  await open.transfers.idle();
  state.opens.delete(open);
  state.reservations.delete(open);
  state.shares?.delete(open);
  server.files.openCount--;
  server.quotas.charge(open.client, 'opens', -open.files.length);
  server.files.release(state);
  await Promise.all([
    discardIfUnreachable(server, state),
    ...open.files.map((file) => file.close(abandoned)),
  ]);
}

/** A file with no name and no open has no more use for a fence list, or for broken locks. */
export async function discardIfUnreachable(
  { fences, locks }: ServerContext,
  state: FileState,
): Promise<void> {
  if (!state.isNameless || state.opens.size > 0) return;
  fences.discard(state.file);
  if (state.locks.size > 0) await locks.discard(state);
}
