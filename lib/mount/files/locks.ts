// Requests of fcntl(2) and flock(2). Both kinds become the server's byte-range locks.
import { EVERYTHING } from '../../base/spans.js';
import { type Wish } from '../../client/locks/lock-options.js';
import { type Handler, type MountContext } from '../context.js';
import { FuseAnswer, fuseLock, FuseOperation, FuseOption } from '../records.js';
import { type Request } from '../request.js';
import { ownerKeyOf } from './file-locks.js';

const { MAX_SAFE_INTEGER } = Number;

/** All bytes beyond those that the protocol can name count as its last. */
function wishOf(request: Request): Wish {
  const { position, length } = request.given;
  const isEndless = length === 0 || position + length >= MAX_SAFE_INTEGER;
  return {
    start: Math.min(position, MAX_SAFE_INTEGER - 1),
    end: isEndless ? Infinity : position + length,
    isWrite: request.has(FuseOption.WRITE_LOCK),
    isPersistent: false,
    autorecovers: false,
    waits: request.has(FuseOption.WAITS),
    repairs: false,
    signal: request.signal,
  };
}

async function setLock({ handles }: MountContext, request: Request): Promise<void> {
  const handle = handles.get(request.given.handle);
  const { locks } = handle.file;
  const isWholeFile = request.has(FuseOption.WHOLE_FILE);
  const key = ownerKeyOf(request.given.lockOwner, isWholeFile);
  const wish = wishOf(request);
  if (!wish.isWrite && !request.has(FuseOption.READ_LOCK)) return locks.unlock(key, wish);
  // As on Linux, so that two who want to make their shared lock exclusive do not wait for each other.
  const isShared = locks.owners.get(key)?.held()[0]?.isWrite === false;
  if (isWholeFile && isShared && wish.isWrite) await locks.unlock(key, EVERYTHING);
  await locks.lock(key, handle, request.given.pid, wish);
}

async function testLock({ handles }: MountContext, request: Request): Promise<void> {
  const handle = handles.get(request.given.handle);
  const key = ownerKeyOf(request.given.lockOwner, false);
  const found = await handle.file.locks.test(key, handle, wishOf(request));
  const type = found?.type === 'read' ? FuseOption.READ_LOCK : FuseOption.WRITE_LOCK;
  request.record(FuseAnswer.LOCK, fuseLock, {
    position: found?.position ?? 0,
    length: found && found.length !== Infinity ? found.length : 0,
    options: found ? type : 0,
    pid: found?.pid ?? 0,
  });
}

export const lockHandlers: Record<number, Handler> = {
  [FuseOperation.SETLK]: setLock,
  [FuseOperation.GETLK]: testLock,
};
