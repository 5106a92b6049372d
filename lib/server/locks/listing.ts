// Who holds and who waits, for an operator.
import { constants } from 'node:fs';

import { startsWith } from '../../base/names.js';
import { compareOffsets, narrowed } from '../../base/spans.js';
import {
  type ListedLock,
  listedLock,
  LockOption,
  LockState,
  LockType,
  rangeOf,
} from '../../protocol/procedures/locks.js';
import { type FileHandle } from '../../protocol/types.js';
import { ignoreDeadEnd, isUnprivileged, type Place } from '../../storage/store.js';
import { shownNameOf } from '../clients/known-client.js';
import { type Caller } from '../request.js';
import { type Cursor } from './listing-cursors.js';
import { placeOfLocks } from './lock-records.js';
import { type Lock } from './lock.js';

/** The fixed section and the array's count; and for each lock, the lengths and pads of two strings. */
const PAGE_OVERHEAD_BYTES = 16;
const ENTRY_BYTES = listedLock.size + 2 * (4 + 7);

function entryOf(lock: Lock, state: number, autorecovers: boolean, path: string): ListedLock {
  return {
    ...rangeOf(narrowed(lock)),
    type: lock.isWrite ? LockType.WRITE : LockType.READ,
    options:
      (lock.isPersistent ? LockOption.PERSIST : 0) | (autorecovers ? LockOption.AUTORECOVER : 0),
    state,
    clientName: shownNameOf(lock.client),
    path,
  };
}

/** As with a listing, the caller must be able to read each directory on the way. */
function visibilityFor({
  store: { plain: store },
}: Caller): (file: FileHandle, place: Place) => Promise<boolean> {
  const known = new Map<string, Promise<boolean>>();
  const isReadable = async (root: FileHandle, directory: Place): Promise<boolean> => {
    const key = root + directory.join('/');
    const look = async (): Promise<boolean> =>
      ((await store.access((await store.lookUp(root, directory)).file)) & constants.R_OK) !== 0;
    // A directory that is gone or barred hides its locks. Any other error fails the listing.
    if (!known.has(key)) known.set(key, look().catch(ignoreDeadEnd).then(Boolean));
    return known.get(key) as Promise<boolean>;
  };
  return async (file, place) => {
    if (!store.mayRead(file)) return false;
    if (!isUnprivileged(store.rightsAt(file).account)) return true;
    for (let depth = 0; depth < place.length; depth++)
      if (!(await isReadable(store.rootOf(file), place.slice(0, depth)))) return false;
    return true;
  };
}

async function* entriesUnder(caller: Caller, top: FileHandle): AsyncGenerator<ListedLock> {
  const { server } = caller.session;
  const { store } = server;
  if (store.isGuest(top)) return;
  const { fileset } = caller.session.client;
  const above = fileset === undefined ? 0 : server.cell?.pathOf(fileset)?.length;
  const base = store.pathOf(top, caller.store.placeOf(top));
  const isVisible = visibilityFor(caller);
  // Only regular files have opens or locks, and nothing lies below those.
  const own = server.files.find(top);
  const isFile = own !== undefined && own.opens.size + own.locks.size > 0;
  for (const state of isFile ? [own] : [...server.locks.active]) {
    const { file } = state;
    const place = placeOfLocks(server, file);
    const names = store.pathOf(file, place);
    const isBelow = names.length > base.length && startsWith(names, base);
    if (file !== top && !isBelow) continue;
    if (!(await isVisible(file, place))) continue;
    const path = names.slice(above).join('/');
    const locks = state.locks.all().sort((a, b) => compareOffsets(a.start, b.start));
    const waiters = [...(state.queue?.all() ?? [])];
    for (const lock of locks)
      yield entryOf(
        lock,
        lock.isBroken ? LockState.BROKEN : LockState.HELD,
        lock.undo !== undefined,
        path,
      );
    for (const { wish } of waiters) yield entryOf(wish, LockState.WAITING, wish.autorecovers, path);
  }
}

/** Starts a listing, and goes past its first `skip` entries. */
async function openCursor(caller: Caller, top: FileHandle, skip: number): Promise<Cursor> {
  const { session, store } = caller;
  const entries = entriesUnder({ session, store }, top);
  let next = await entries.next();
  for (let seen = 0; seen < skip && !next.done; seen++) next = await entries.next();
  return { store, top, skip, next, entries };
}

export async function listLocks(
  caller: Caller,
  top: FileHandle,
  skip: number,
  roomBytes: number,
): Promise<{ ended: boolean; locks: ListedLock[] }> {
  const { cursors } = caller.session.server.locks;
  const cursor = cursors.take(caller.store, top, skip) ?? (await openCursor(caller, top, skip));
  const locks: ListedLock[] = [];
  let usedBytes = PAGE_OVERHEAD_BYTES;
  for (; !cursor.next.done; cursor.next = await cursor.entries.next()) {
    const entry = cursor.next.value;
    usedBytes += ENTRY_BYTES + entry.clientName.length + entry.path.length;
    if (usedBytes > roomBytes && locks.length > 0) {
      cursors.keep({ ...cursor, skip: skip + locks.length });
      return { ended: false, locks };
    }
    locks.push(entry);
  }
  return { ended: true, locks };
}
