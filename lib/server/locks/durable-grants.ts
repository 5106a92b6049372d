// Grants that change the journal. They take effect only once they are stable, together with their
// response. Call them within the table's `inTurn`.
import { overlap } from '../../base/spans.js';
import { Refusal, Status } from '../../protocol/status.js';
import { type FileState } from '../files/file-states.js';
import { recordSuccess, retract } from '../once/intents.js';
import { type Request } from '../request.js';
import { recordLocks } from './lock-records.js';
import { type LockTable } from './lock-table.js';
import { isDurable, type Lock, locked, lockOf, type Wish } from './lock.js';
import { Undo } from './undo.js';

export async function grantWithUndo(
  table: LockTable,
  request: Request,
  state: FileState,
  wish: Wish,
): Promise<void> {
  const { store, state: all } = request.session.server;
  const undo = await Undo.begin(all.of(state.file).journal.shelf, store, state.file);
  const isRepair = state.locks.near(wish).some((lock) => lock.isBroken && overlap(lock, wish));
  await grantDurably(table, request, state, { ...lockOf(wish, undo), isRepair }, []).catch(
    async (error: unknown) => {
      const isRefused = error instanceof Refusal && error.status === Status.LOCK_LIMIT;
      // Otherwise the record may have reached the disk, and the next start decides.
      await (isRefused ? undo.discard() : undo.close());
      throw error;
    },
  );
}

export async function grantDurably(
  table: LockTable,
  request: Request,
  state: FileState,
  lock: Lock,
  replaced: readonly Lock[],
): Promise<void> {
  const { server } = request.session;
  const endsProtection = !lock.isPersistent || !lock.isWrite;
  if (endsProtection && replaced.some(({ isPersistent, isWrite }) => isPersistent && isWrite))
    await server.store.commit(state.file);
  const exportState = server.state.of(state.file);
  if (exportState.isShortOfSpace && isDurable(lock)) await exportState.checkRoom();
  const edit = locked(state.locks, lock);
  table.checkRoom(state, edit);
  recordLocks(server, state, state.locks.preview(edit));
  recordSuccess(request, state.file);
  try {
    await exportState.flush();
  } catch (error) {
    recordLocks(server, state, state.locks.all());
    retract(request);
    throw error;
  }
  table.apply(state, edit);
}
