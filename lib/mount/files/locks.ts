// Requests of fcntl(2) and flock(2). Both kinds become the server's byte-range locks.
import { DafsError } from '../../base/errors.js';
import {
  EVERYTHING,
  isWide,
  lengthOf,
  type LockSpan,
  narrowed,
  overlap,
  spanAt,
  toOffset,
} from '../../base/spans.js';
import { type Wish } from '../../client/locks/lock-options.js';
import { type OpenFile } from '../../client/open-file.js';
import { readSection } from '../../protocol/procedure.js';
import { LOCKT, LockType, MAX_LOCK_END } from '../../protocol/procedures/locks.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { Reader, wireMemory } from '../../protocol/wire.js';
import { step } from '../../transport/call.js';
import { type Connection } from '../../transport/connection.js';
import { type Handler, type MountContext } from '../context.js';
import { FuseAnswer, fuseLock, FuseOperation, FuseOption } from '../records.js';
import { type Request } from '../request.js';
import { ownerKeyOf } from './file-locks.js';

const wideSupport = new WeakMap<Connection, boolean>();

/** Whether the server can lock at offsets above 2^53 - 1. One that cannot answers with INVAL. */
async function takesWideSpans({ link: { session }, handle, holding }: OpenFile): Promise<boolean> {
  const known = wideSupport.get(session.connection);
  if (known !== undefined) return known;
  const range = { position: MAX_LOCK_END - 1n, length: 1 };
  const owner = holding.terms?.owner ?? '';
  const { ok, status, result } = await session.ask(
    step(LOCKT, { file: handle, type: LockType.READ, owner, ...range }),
  );
  if (!ok && !result && status !== Status.INVAL) throw errorOfStatus(status);
  wideSupport.set(session.connection, status !== Status.INVAL);
  return status !== Status.INVAL;
}

function spanOf({ data }: Request): LockSpan {
  const reader = new Reader(wireMemory(data), data.length, true);
  const { position, length } = readSection(reader, fuseLock, 0);
  return spanAt(toOffset(position), length === 0n ? Infinity : toOffset(length));
}

function wishOf(request: Request, { start, end }: LockSpan): Wish {
  return {
    start,
    end,
    isWrite: request.has(FuseOption.WRITE_LOCK),
    isPersistent: false,
    autorecovers: false,
    waits: request.has(FuseOption.WAITS),
    repairs: false,
    signal: request.signal,
  };
}

async function setLock(mount: MountContext, request: Request): Promise<void> {
  const handle = mount.handles.get(request.given.handle);
  const { locks, node } = handle.file;
  const isWholeFile = request.has(FuseOption.WHOLE_FILE);
  const isUnlock = !request.has(FuseOption.WRITE_LOCK | FuseOption.READ_LOCK);
  const key = ownerKeyOf(request.given.lockOwner, isWholeFile);
  let span = spanOf(request);
  if (isWide(span) && !(await takesWideSpans(handle.open))) {
    // An older server can lock or unlock the bytes from 2^53 - 1 on only as a whole.
    if (span.start >= Number.MAX_SAFE_INTEGER) {
      if (isUnlock) return;
      mount.warn('the server is too old to lock bytes at offsets of 2^53 - 1 and above', node);
      throw new DafsError('ENOLCK');
    }
    span = narrowed(span);
  }
  if (isUnlock) return locks.unlock(key, span);
  const wish = wishOf(request, span);
  // As on Linux, so that two who want to make their shared lock exclusive do not wait for each other.
  const isShared = locks.owners.get(key)?.held()[0]?.isWrite === false;
  if (isWholeFile && isShared && wish.isWrite) await locks.unlock(key, EVERYTHING);
  await locks.lock(key, handle, request.given.pid, wish);
}

async function testLock({ handles }: MountContext, request: Request): Promise<void> {
  const handle = handles.get(request.given.handle);
  const key = ownerKeyOf(request.given.lockOwner, false);
  const ask = (span: LockSpan): ReturnType<typeof handle.file.locks.test> =>
    handle.file.locks.test(key, handle, wishOf(request, span));
  const asked = spanOf(request);
  let found = await ask(narrowed(asked));
  // The server reports a range beyond 2^53 - 1 exactly only if the request has such a range too.
  // Otherwise it reports the lock as having no end.
  if (found && (isWide(asked) || found.end === Infinity) && (await takesWideSpans(handle.open))) {
    const exact = await ask(isWide(asked) ? asked : { start: asked.start, end: MAX_LOCK_END });
    if (!exact || overlap(exact, asked)) found = exact;
  }
  const type = found?.isWrite ? FuseOption.WRITE_LOCK : FuseOption.READ_LOCK;
  request.record(FuseAnswer.LOCK, fuseLock, {
    position: BigInt(found?.start ?? 0),
    length: found && found.end !== Infinity ? BigInt(lengthOf(found)) : 0n,
    options: found ? type : 0,
    pid: found?.pid ?? 0,
  });
}

export const lockHandlers: Record<number, Handler> = {
  [FuseOperation.SETLK]: setLock,
  [FuseOperation.GETLK]: testLock,
};
