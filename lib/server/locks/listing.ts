// Who holds and who waits, for an operator.
import {
  type ListedLock,
  listedLock,
  LockOption,
  LockState,
  LockType,
} from '../../protocol/procedures/locks.js';
import { type FileHandle } from '../../protocol/types.js';
import { nameOf } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { placeOfLocks } from './lock-records.js';
import { type Lock } from './lock.js';

/** The fixed section and the array's count; and for each lock, the lengths and pads of two strings. */
const PAGE_OVERHEAD_BYTES = 16;
const ENTRY_BYTES = listedLock.size + 2 * (4 + 7);

function entryOf(lock: Lock, state: number, autorecovers: boolean, path: string): ListedLock {
  return {
    position: lock.start,
    length: lock.end - lock.start,
    type: lock.isWrite ? LockType.WRITE : LockType.READ,
    options:
      (lock.isPersistent ? LockOption.PERSIST : 0) | (autorecovers ? LockOption.AUTORECOVER : 0),
    state,
    clientName: nameOf(lock.client),
    path,
  };
}

function* entriesUnder(server: ServerContext, top: FileHandle): Generator<ListedLock> {
  const { store } = server;
  const base = store.pathOf(top, store.placeOf(top));
  for (const { file, locks, waiters } of server.locks.active) {
    const names = store.pathOf(file, placeOfLocks(server, file));
    if (
      file !== top &&
      !(names.length > base.length && base.every((name, at) => name === names[at]))
    )
      continue;
    const path = names.join('/');
    for (const lock of [...locks].sort((a, b) => a.start - b.start))
      yield entryOf(
        lock,
        lock.isBroken ? LockState.BROKEN : LockState.HELD,
        lock.undo !== undefined,
        path,
      );
    for (const { wish } of waiters) yield entryOf(wish, LockState.WAITING, wish.autorecovers, path);
  }
}

export function listLocks(
  server: ServerContext,
  top: FileHandle,
  skip: number,
  roomBytes: number,
): { ended: boolean; locks: ListedLock[] } {
  const locks: ListedLock[] = [];
  let [seen, usedBytes] = [0, PAGE_OVERHEAD_BYTES];
  for (const entry of entriesUnder(server, top)) {
    if (seen++ < skip) continue;
    usedBytes += ENTRY_BYTES + entry.clientName.length + entry.path.length;
    if (usedBytes > roomBytes && locks.length > 0) return { ended: false, locks };
    locks.push(entry);
  }
  return { ended: true, locks };
}
