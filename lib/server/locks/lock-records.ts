// Persistent and autorecovery locks, to the journal and back.
import { narrowed } from '../../base/spans.js';
import { type ServerContext } from '../context.js';
import { type FileState } from '../files/file-states.js';
import { type ExportState } from '../state/export-state.js';
import { type LockRecord } from '../state/records.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Place } from '../../storage/store.js';
import { isDurable, type Lock } from './lock.js';
import { checkUndoLog, Undo, UNDO_NAME } from './undo.js';

export function placeOfLocks({ state, store }: ServerContext, file: FileHandle): Place {
  return store.lastPlaceOf(file) ?? state.of(file).locks.rows.get(file)?.place ?? [];
}

/** Of those that are durable. */
export function recordsOf(all: readonly Lock[]): LockRecord[] {
  return all.filter(isDurable).map((lock) => {
    const { client, owner, stateId, isWrite, isPersistent, isBroken, isRepair = false } = lock;
    const { start, end } = narrowed(lock); // The bounds of a durable lock are numbers already.
    return {
      ...{ client, owner, stateId, start, isWrite, isPersistent, isBroken, isRepair },
      end: end === Infinity ? null : end,
      undo: lock.undo?.name ?? null,
    };
  });
}

/** Rejects if its undo log is missing or damaged. */
export async function lockOfRecord(
  { store, state }: ServerContext,
  file: FileHandle,
  { end, undo: name, ...rest }: LockRecord,
): Promise<Lock> {
  const { shelf } = state.of(file).journal;
  const undo = name === null ? undefined : await Undo.load(shelf, store, file, name);
  return { ...rest, end: end ?? Infinity, undo };
}

/** It is not yet flushed. */
export function recordLocks(
  server: ServerContext,
  { file }: FileState,
  all: readonly Lock[],
): void {
  const table = server.state.of(file).locks;
  const locks = recordsOf(all);
  if (locks.length === 0) table.delete(file);
  else table.set(file, { place: placeOfLocks(server, file), locks });
}

/** Follows a rename, so that the file's locks are listed under the right name after a restart. */
export function recordPlace(server: ServerContext, file: FileHandle): void {
  const table = server.state.of(file).locks;
  const row = table.rows.get(file);
  if (!row) return;
  const place = placeOfLocks(server, file);
  if (place.join('/') !== row.place.join('/')) table.set(file, { ...row, place });
}

/** Rejects if an undo log is missing or damaged. Call it before anything is changed. */
export async function checkUndoLogs({ locks, journal }: ExportState): Promise<void> {
  for (const { undo } of [...locks.rows.values()].flatMap((row) => row.locks))
    if (undo !== null) await checkUndoLog(journal.shelf, undo);
}

/** Gives each file's locks to `adopt`. Rejects if an undo log is missing or damaged. */
export async function loadLocks(
  server: ServerContext,
  { locks: table, journal }: ExportState,
  adopt: (file: FileHandle, locks: Lock[]) => void,
): Promise<void> {
  const { shelf } = journal;
  const logs = new Set<string>();
  for (const [recorded, row] of [...table.rows]) {
    const needsFile = row.locks.some(({ undo }) => undo !== null);
    const found = await server.store.recall(recorded, row.place, needsFile ? Infinity : 0);
    const file = found ?? recorded;
    const locks: Lock[] = [];
    for (const record of row.locks) {
      // A file that cannot be found now may be on a disk that is not mounted yet, so all is kept.
      locks.push(await lockOfRecord(server, file, record));
      if (record.undo !== null) logs.add(record.undo);
    }
    if (file !== recorded) {
      table.delete(recorded);
      table.set(file, row);
    }
    adopt(file, locks);
  }
  for (const name of await shelf.names())
    if (UNDO_NAME.test(name) && !logs.has(name)) await shelf.remove(name);
}
