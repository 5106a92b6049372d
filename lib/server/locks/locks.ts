import {
  contains,
  EVERYTHING,
  isWide,
  type LockSpan,
  narrowed,
  overlap,
  uncovered,
} from '../../base/spans.js';
import { type Conflict, LockType, rangeOf } from '../../protocol/procedures/locks.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, type StateId } from '../../protocol/types.js';
import { Claim } from '../clients/claims.js';
import { type KnownClient, shownNameOf } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { type FileState } from '../files/file-states.js';
import { type Open } from '../files/opens.js';
import { recordSuccess, retract } from '../once/intents.js';
import { type Request } from '../request.js';
import { type Session } from '../session.js';
import { grantDurably, grantWithUndo } from './durable-grants.js';
import { ListingCursors } from './listing-cursors.js';
import { loadLocks, recordPlace } from './lock-records.js';
import { LockTable } from './lock-table.js';
import { isDurable, isHeldBy, type Lock, locked, lockOf, unlocked, type Wish } from './lock.js';
import { type Waiter, WaitQueue } from './queue.js';

export function claimOf({ isWrite }: Lock): number {
  return isWrite ? Claim.WRITE_LOCK : Claim.READ_LOCK;
}

/**
 * The open's locks within `span`. An autorecovery lock goes whole or not at all, and a persistent one
 * is not split at an offset that the journal cannot record.
 */
function heldWithin({ state, stateId }: Open, span: LockSpan): Lock[] {
  const held = state.locks
    .ownNear(stateId, span)
    .filter((lock) => overlap(lock, span) && isHeldBy(stateId, lock));
  refuseUnless(
    held.every((lock) => contains(span, lock) || !(isWide(span) ? isDurable(lock) : lock.undo)),
    Status.LOCK_RANGE,
  );
  return held;
}

/** What keeps a wish from being granted: a broken lock, a held one, or an earlier wish that waits. */
function obstacleOf({ locks, queue }: FileState, wish: Wish): Lock | undefined {
  return locks.obstacleTo(wish) ?? queue?.predecessorOf(wish)?.wish;
}

/** All of a server's byte-range locks (draft section 4.4.1). */
export class Locks {
  /** The files that have locks or waiters. */
  readonly active: ReadonlySet<FileState>;
  readonly cursors = new ListingCursors();
  private readonly table: LockTable;

  constructor(private readonly server: ServerContext) {
    this.table = new LockTable(server);
    this.active = this.table.active;
  }

  /** Restores the durable locks, and finishes the rollbacks that the last run had begun or owed. */
  async load(): Promise<void> {
    for (const each of this.server.state.durable)
      await loadLocks(this.server, each, this.adopt.bind(this));
    await this.breakOrphans();
  }

  /** For durable locks from the journal, or from another server. Follow with `breakOrphans`. */
  adopt(file: FileHandle, locks: readonly Lock[]): FileState {
    const { files } = this.server;
    const state = files.acquire(file);
    this.table.apply(state, { before: [], after: locks });
    files.release(state);
    return state;
  }

  async breakOrphans(among: Iterable<FileState> = this.active): Promise<void> {
    const { byKey } = this.server.clients;
    for (const state of [...among])
      await this.table.inTurn(state, () =>
        this.table.revoke(
          state,
          state.locks.all().filter(({ client }) => !byKey.has(client)),
        ),
      );
  }

  /** With `waits`, a wish that is refused for another's sake keeps a place in the queue. */
  async lock(request: Request, open: Open, wish: Wish, waits: boolean): Promise<void> {
    const { state, client } = open;
    const { claims, fences, quotas } = this.server;
    await this.clearWay(request.session, state, wish);
    await this.table.inTurn(state, async () => {
      if (state.hasUndo) await this.table.rollBackOwed(state);
      const waiter = state.queue?.find(wish);
      if (!waiter) quotas.check(client, 'locks');
      const obstacle = obstacleOf(state, wish);
      const status = this.verdictOn(open, fences.admits(client, state.file));
      if (waits && obstacle?.isBroken === false && status === Status.OK)
        (state.queue ??= new WaitQueue(state)).enqueue(client, wish);
      else if (waits && waiter) state.queue?.dequeue(waiter);
      refuseUnless(status === Status.OK, status);
      if (obstacle) throw this.refusalFor(obstacle, wish);

      const replaced = heldWithin(open, wish);
      refuseUnless(
        replaced.every(({ undo }) => !undo),
        Status.LOCK_RANGE,
      );
      if (!claims.isRecorded(client, state.file, claimOf(wish)))
        await claims.record(client, state.file, claimOf(wish));
      if (wish.autorecovers) {
        await quotas.opening(client, false, () =>
          state.writeGate.alone(() => grantWithUndo(this.table, request, state, wish)),
        );
      } else if (wish.isPersistent || replaced.some(isDurable)) {
        await grantDurably(this.table, request, state, lockOf(wish), replaced);
      } else {
        this.table.apply(state, locked(state.locks, lockOf(wish)));
      }
    });
  }

  /** Throws the Refusal that `lock` would. */
  test(session: Session, file: FileHandle, wish: Wish): Promise<void> {
    return this.server.files.using(file, async (state) => {
      await this.clearWay(session, state, wish);
      const obstacle = await this.table.inTurn(state, () => obstacleOf(state, wish));
      if (obstacle) throw this.refusalFor(obstacle, wish);
    });
  }

  /** If one of an open's locks cannot be had back, it loses them all. */
  async reclaim(open: Open, wish: Wish): Promise<void> {
    const { state, client, stateId } = open;
    const { claims, grace } = this.server;
    grace.noteReclaim(client);
    const isHeld = await this.table.inTurn(state, () => {
      if (this.verdictOn(open, true) !== Status.OK) return false;
      const near = state.locks.ownNear(stateId, wish);
      const own = near.filter((lock) => overlap(lock, wish) && isHeldBy(stateId, lock));
      const covering = own.filter((lock) => lock.isWrite || !wish.isWrite);
      if (uncovered(wish, covering).length === 0) return true;
      const mayReclaim =
        !wish.isPersistent &&
        !wish.autorecovers &&
        !grace.isClosedTo(client) &&
        // A write lock comes back as a read lock if the client was in the middle of a downgrade.
        [claimOf(wish), Claim.WRITE_LOCK].some((kind) => claims.has(client, state.file, kind));
      if (!mayReclaim || state.locks.obstacleTo(wish)) return false;
      this.server.quotas.check(client, 'locks', 'reclaim');
      for (const piece of uncovered(wish, own.filter(isDurable)))
        this.table.apply(state, locked(state.locks, { ...lockOf(wish), ...piece }));
      return true;
    });
    if (isHeld) return;
    await this.forfeit(open);
    throw new Refusal(Status.EXPIRED);
  }

  /**
   * What was written under a durable lock is stable before the lock goes. A client that is fenced off
   * may have been stopped half-way, and cannot declare its work done.
   */
  unlock(request: Request, open: Open, span: LockSpan): Promise<void> {
    const { state, stateId, client } = open;
    const { fences, store } = this.server;
    return this.table.inTurn(state, async () => {
      refuseUnless(!open.hasLostLocks, Status.EXPIRED);
      const held = heldWithin(open, span);
      const splits = held.some(({ start, end }) => start < span.start && end > span.end);
      if (splits) this.server.quotas.check(open.client, 'locks', 'split');
      if (!held.some(isDurable)) {
        this.table.apply(state, unlocked(state.locks, stateId, span));
        return;
      }
      const edit = unlocked(state.locks, stateId, span);
      this.table.checkRoom(state, edit, 'split');
      const commits = held.some((lock) => lock.isWrite && isDurable(lock));
      await state.writeGate.alone(() =>
        fences.guard(client, commits ? [state.file] : [], async () => {
          if (commits) await store.commit(state.file);
          recordSuccess(request, state.file);
          await this.table.applyDurably(state, edit);
        }),
      );
      for (const { undo } of held) await undo?.discard();
    });
  }

  /** For an open that is being closed. */
  async unlockAll(request: Request, open: Open): Promise<void> {
    if (!this.active.has(open.state) && open.state.lockGate.isIdle) return;
    this.withdraw(open);
    if (!open.hasLostLocks) await this.unlock(request, open, EVERYTHING);
  }

  /** Rolls back the open's autorecovery locks within `span`, and releases them. */
  abort(request: Request, open: Open, span: LockSpan): Promise<void> {
    const { state } = open;
    return this.table.inTurn(state, async () => {
      refuseUnless(!open.hasLostLocks, Status.EXPIRED);
      const held = heldWithin(open, span).filter(({ undo }) => undo);
      refuseUnless(held.length > 0);
      // The bytes are again as they were when it was taken, and so a repair is still needed.
      const after = held.map((lock) => ({
        ...lock,
        isBroken: true,
        isPersistent: lock.isRepair === true,
      }));
      await state.writeGate.alone(() => {
        recordSuccess(request, state.file);
        return this.table.applyDurably(state, { before: held, after });
      });
      if (await this.table.rollBackOwed(state)) return;
      retract(request);
      throw new Refusal(Status.IO);
    });
  }

  /** The open's locks end as if its client had died, and its writes are refused. */
  async forfeit(open: Open): Promise<void> {
    const { state, client, stateId } = open;
    open.hasLostLocks = true;
    this.withdraw(open);
    await client.drain(this.server.clock, ({ files }) => files.includes(state.file));
    await this.table.inTurn(state, () => this.table.revoke(state, state.locks.of(stateId)));
  }

  /** None of the client's changes to the files that are concerned may still be running. */
  async revokeAll(
    client: KnownClient,
    isLost: (stateId: StateId) => boolean,
    isConcerned: (file: FileHandle) => boolean = () => true,
  ): Promise<void> {
    const lostOn = ({ locks }: FileState): Lock[] =>
      [...locks.heldBy(client.key)].filter(({ stateId }) => isLost(stateId));
    this.stopWaiting(client);
    const held = [...this.table.filesByHolder.get(client.key)].filter(
      (state) => lostOn(state).length > 0,
    );
    // A request that has the file's turn may be about to grant the client a lock.
    const busy = client.opens.all().flatMap(({ state }) => (state.lockGate.isIdle ? [] : [state]));
    await Promise.all(
      [...new Set([...held, ...busy])]
        .filter(({ file }) => isConcerned(file))
        .map((state) => this.table.inTurn(state, () => this.table.revoke(state, lostOn(state)))),
    );
  }

  /** The open no longer waits for exactly `span`, or for anything. */
  withdraw({ state, stateId }: Open, span?: LockSpan): void {
    this.dequeue(state.queue?.of(stateId, span) ?? []);
  }

  stopWaiting(client: KnownClient): void {
    this.dequeue([...client.waiters]);
  }

  /** Whether a client whose lease has run out must go now, and not only when somebody asks. */
  isInTheWay({ key, waits }: KnownClient): boolean {
    if (waits > 0) return true;
    for (const { locks, queue } of this.table.filesByHolder.get(key))
      for (const lock of locks.heldBy(key))
        if ((lock.undo && !lock.isPersistent) || queue?.isBlockedBy(lock)) return true;
    return false;
  }

  tick(): void {
    this.cursors.tick();
    for (const state of this.active) {
      recordPlace(this.server, state.file);
      if (!state.queue) continue;
      state.queue.ageTurns();
      this.table.tidy(state);
    }
  }

  /** For a file that nobody can reach any more. */
  discard(state: FileState): Promise<void> {
    return this.table.inTurn(state, async () => {
      const before = state.locks.all();
      await this.table.applyDurably(state, { before, after: [] });
      for (const { undo } of before) await undo?.discard();
    });
  }

  /** The records stay, for the next run. */
  async close(): Promise<void> {
    for (const state of [...this.active]) {
      await state.lockGate.alone(async () => {
        recordPlace(this.server, state.file);
        for (const { undo } of state.locks.withUndo) await undo?.close();
      });
    }
  }

  private verdictOn({ isClosed, hasLostLocks, client }: Open, isAdmitted: boolean): number {
    if (isClosed) return Status.BAD_STATEID;
    if (!isAdmitted) return Status.FENCED;
    return hasLostLocks || client.departure ? Status.EXPIRED : Status.OK;
  }

  /** Waits for reclaims that could conflict, and for the locks of lapsed clients to go. */
  private async clearWay(session: Session, state: FileState, wish: Wish): Promise<void> {
    const { clients, grace } = this.server;
    if (!grace.isOver) {
      await session.unlessClosed(grace.finish(session.client));
      await grace.clearOf(
        session,
        Claim.WRITE_LOCK | (wish.isWrite ? Claim.READ_LOCK : 0),
        state.file,
      );
    }
    // The first holder that is alive settles the answer, so the others need not be looked at.
    for (;;) {
      const lock = state.locks.heldObstacleTo(wish);
      const holder = lock && clients.byKey.get(lock.client);
      if (!holder?.hasLapsed) return;
      await session.unlessClosed(clients.expire(holder, state.file));
    }
  }

  private dequeue(waiters: readonly Waiter[]): void {
    for (const waiter of waiters) waiter.state.queue?.dequeue(waiter);
    for (const { state } of waiters) this.table.tidy(state);
  }

  private refusalFor(lock: Lock, wish: Wish): Refusal {
    const conflict: Conflict = {
      clientId: this.server.clients.byKey.get(lock.client)?.id ?? '',
      owner: lock.owner,
      clientName: shownNameOf(lock.client),
      // Only a client that asks with offsets above 2^53 - 1 is known to be able to read them.
      ...rangeOf(isWide(wish) ? lock : narrowed(lock)),
      type: lock.isWrite ? LockType.WRITE : LockType.READ,
    };
    return new Refusal(lock.isBroken ? Status.LOCK_BROKEN : Status.DENIED, conflict);
  }
}
