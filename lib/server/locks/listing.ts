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
import { isUnprivileged, type Place } from '../../storage/store.js';
import { shownNameOf } from '../clients/known-client.js';
import { type Caller } from '../request.js';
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
    if (!known.has(key))
      known.set(
        key,
        look().catch(() => false),
      );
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
  for (const { file, locks, waiters } of [...server.locks.active]) {
    const place = placeOfLocks(server, file);
    const names = store.pathOf(file, place);
    const isBelow = names.length > base.length && startsWith(names, base);
    if (file !== top && !isBelow) continue;
    if (!(await isVisible(file, place))) continue;
    const path = names.slice(above).join('/');
    for (const lock of locks.all().sort((a, b) => compareOffsets(a.start, b.start)))
      yield entryOf(
        lock,
        lock.isBroken ? LockState.BROKEN : LockState.HELD,
        lock.undo !== undefined,
        path,
      );
    for (const { wish } of waiters) yield entryOf(wish, LockState.WAITING, wish.autorecovers, path);
  }
}

export async function listLocks(
  caller: Caller,
  top: FileHandle,
  skip: number,
  roomBytes: number,
): Promise<{ ended: boolean; locks: ListedLock[] }> {
  const locks: ListedLock[] = [];
  let [seen, usedBytes] = [0, PAGE_OVERHEAD_BYTES];
  for await (const entry of entriesUnder(caller, top)) {
    if (seen++ < skip) continue;
    usedBytes += ENTRY_BYTES + entry.clientName.length + entry.path.length;
    if (usedBytes > roomBytes && locks.length > 0) return { ended: false, locks };
    locks.push(entry);
  }
  return { ended: true, locks };
}
