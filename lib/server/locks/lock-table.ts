import { toText } from '../../base/byte-string.js';
import { asError, DafsError } from '../../base/errors.js';
import { errorOfStatus, Refusal } from '../../protocol/status.js';
import { type ServerContext } from '../context.js';
import { type FileState } from '../files/file-states.js';
import { placeOfLocks, recordLocks } from './lock-records.js';
import { isDurable, type Lock } from './lock.js';
import { protectRollback } from './protection.js';
import { callNext } from './queue.js';

function rollbackFailure(server: ServerContext, { file }: FileState, cause: unknown): DafsError {
  const failure = cause instanceof Refusal ? errorOfStatus(cause.status) : asError(cause);
  const reason = `an autorecovery lock stays broken until its rollback works (${failure.message})`;
  const path = toText(server.store.pathOf(file, placeOfLocks(server, file)).join('/'));
  return new DafsError('EIO', reason, { syscall: 'rollback', path, cause });
}

/** Changes a file's locks, and keeps records, quotas, waiters and rollbacks in step. Call within `inTurn`. */
export class LockTable {
  readonly active = new Set<FileState>();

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

  set(state: FileState, locks: readonly Lock[]): void {
    this.charge(state.locks, -1);
    this.charge(locks, 1);
    state.locks = locks;
    state.hasUndo = locks.some(({ undo }) => undo);
    this.track(state);
  }

  /** Neighbours are mostly one client's, and are charged together. */
  private charge(locks: readonly Lock[], each: number): void {
    const { clients, quotas } = this.server;
    let count = 0;
    for (const [at, { client, isBroken }] of locks.entries()) {
      if (!isBroken) count += each;
      if (locks[at + 1]?.client === client) continue;
      const holder = clients.byKey.get(client);
      if (holder) quotas.charge(holder, 'locks', count);
      count = 0;
    }
  }

  async setDurably(state: FileState, locks: readonly Lock[]): Promise<void> {
    recordLocks(this.server, state, locks);
    await this.server.state.of(state.file).journal.insist();
    this.set(state, locks);
  }

  tidy(state: FileState): void {
    if (state.waiters.length > 0) callNext(state);
    this.track(state);
  }

  private track(state: FileState): void {
    if (state.locks.length === 0 && state.waiters.length === 0) {
      if (this.active.delete(state)) this.server.files.release(state);
    } else if (!this.active.has(state)) {
      this.active.add(state);
      state.users++;
    }
  }

  async revoke(state: FileState, matches: (lock: Lock) => boolean): Promise<void> {
    const isLost = (lock: Lock): boolean => !lock.isBroken && matches(lock);
    const after = state.locks.flatMap((lock) => {
      if (!isLost(lock)) return lock;
      return isDurable(lock) ? { ...lock, isBroken: true } : [];
    });
    if (state.locks.some((lock) => isLost(lock) && isDurable(lock)))
      await this.setDurably(state, after);
    else this.set(state, after);
    await this.rollBackOwed(state);
  }

  /** False if one has failed. Its lock then stays broken, and each later locker tries again. */
  async rollBackOwed(state: FileState): Promise<boolean> {
    for (const lock of state.locks) {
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
        const rest = state.locks.filter((other) => other !== lock);
        await this.setDurably(
          state,
          lock.isPersistent ? [...rest, { ...lock, undo: undefined }] : rest,
        );
        return true;
      });
      if (isDone) await undo.discard();
    }
    return !state.locks.some(({ isBroken, undo }) => isBroken && undo);
  }
}
