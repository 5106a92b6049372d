import { toText } from '../../base/byte-string.js';
import { asError, DafsError } from '../../base/errors.js';
import { MultiMap } from '../../base/multi-map.js';
import { errorOfStatus, Refusal, Status } from '../../protocol/status.js';
import { type ServerContext } from '../context.js';
import { type FileState } from '../files/file-states.js';
import { type Purpose } from '../limits/quotas.js';
import { type ClientKey } from '../state/records.js';
import { placeOfLocks, recordLocks } from './lock-records.js';
import { type Edit } from './lock-set.js';
import { isDurable, type Lock } from './lock.js';
import { protectRollback } from './protection.js';

/** Its log, and its file. */
const UNDO_DESCRIPTORS = 2;

function pathOf(server: ServerContext, { file }: FileState): string {
  return toText(server.store.pathOf(file, placeOfLocks(server, file)).join('/'));
}

function rollbackFailure(server: ServerContext, state: FileState, cause: unknown): DafsError {
  const failure = cause instanceof Refusal ? errorOfStatus(cause.status) : asError(cause);
  const reason = `an autorecovery lock stays broken until its rollback works (${failure.message})`;
  const path = pathOf(server, state);
  return new DafsError('EIO', reason, { syscall: 'rollback', path, cause });
}

/** Changes a file's locks, and keeps records, quotas, waiters and rollbacks in step. Call within `inTurn`. */
export class LockTable {
  readonly active = new Set<FileState>();
  /** For each client, the files on which it holds locks. */
  readonly filesByHolder = new MultiMap<ClientKey, FileState>();

  constructor(private readonly server: ServerContext) {}

  async inTurn<T>(state: FileState, work: () => T | Promise<T>): Promise<T> {
    state.users++;
    try {
      return await state.lockGate.alone(work);
    } finally {
      this.tidy(state);
      this.server.files.release(state);
    }
  }

  apply(state: FileState, edit: Edit): void {
    this.charge(edit.before, -1);
    this.charge(edit.after, 1);
    state.locks.apply(edit);
    state.queue?.noteEdit(edit);
    for (const { client } of edit.before.concat(edit.after)) {
      if (state.locks.heldBy(client).size > 0) this.filesByHolder.add(client, state);
      else this.filesByHolder.delete(client, state);
    }
    this.track(state);
  }

  /**
   * Each change writes all of a file's durable locks to the journal, and broken ones are nobody's.
   * A release that splits a range has extra room, since others may have taken the rest.
   */
  checkRoom(state: FileState, edit: Edit, purpose: Purpose = 'new'): void {
    const { limits, log } = this.server;
    const countOf = (some: readonly Lock[]): number => some.filter(isDurable).length;
    if (countOf(edit.after) <= countOf(edit.before)) return;
    const most = limits.durableLocksPerFile * (purpose === 'split' ? 2 : 1);
    if (state.locks.preview(edit).length <= most) return;
    const path = `/${pathOf(this.server, state)}`;
    const message = `'${path}' can have no more persistent, autorecovery or broken locks`;
    log.limitReached('durableLocksPerFile', message, { path });
    throw new Refusal(Status.LOCK_LIMIT);
  }

  async applyDurably(state: FileState, edit: Edit): Promise<void> {
    recordLocks(this.server, state, state.locks.preview(edit));
    await this.server.state.of(state.file).journal.insist();
    this.apply(state, edit);
  }

  tidy(state: FileState): void {
    if (state.queue?.size === 0) state.queue = undefined;
    state.queue?.callNext();
    this.track(state);
  }

  /** Ends these locks as if their holders had died. */
  async revoke(state: FileState, locks: readonly Lock[]): Promise<void> {
    const before = locks.filter(({ isBroken }) => !isBroken);
    const after = before.filter(isDurable).map((lock) => ({ ...lock, isBroken: true }));
    if (after.length > 0) await this.applyDurably(state, { before, after });
    else this.apply(state, { before, after });
    await this.rollBackOwed(state);
  }

  /** False if one has failed. Its lock then stays broken, and each later locker tries again. */
  async rollBackOwed(state: FileState): Promise<boolean> {
    for (const lock of [...state.locks.withUndo]) {
      const { undo } = lock;
      if (!undo || !lock.isBroken) continue;
      const isDone = await state.writeGate.alone(async () => {
        try {
          await protectRollback(this.server.store, state, undo);
          await undo.rollBack();
        } catch (cause) {
          this.server.onFault(rollbackFailure(this.server, state, cause));
          return false;
        }
        const after = lock.isPersistent ? [{ ...lock, undo: undefined }] : [];
        await this.applyDurably(state, { before: [lock], after });
        return true;
      });
      if (isDone) await undo.discard();
    }
    return ![...state.locks.withUndo].some(({ isBroken }) => isBroken);
  }

  private charge(locks: readonly Lock[], each: number): void {
    const { clients, quotas } = this.server;
    for (const { client, isBroken, undo } of locks) {
      const holder = isBroken ? undefined : clients.byKey.get(client);
      if (!holder) continue;
      quotas.charge(holder, 'locks', each);
      if (undo) quotas.charge(holder, 'opens', each * UNDO_DESCRIPTORS);
    }
  }

  private track(state: FileState): void {
    if (state.locks.size === 0 && !state.queue?.size) {
      if (this.active.delete(state)) this.server.files.release(state);
    } else if (!this.active.has(state)) {
      this.active.add(state);
      state.users++;
    }
  }
}
