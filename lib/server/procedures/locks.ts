import { type ByteString } from '../../base/byte-string.js';
import { isWide, type LockSpan, spanAt } from '../../base/spans.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import {
  AWAIT_TURN,
  type Conflict,
  LIST_LOCKS,
  LOCK,
  LockOption,
  type LockRange,
  LOCKT,
  LockType,
  LOCKU,
  MAX_LOCK_END,
} from '../../protocol/procedures/locks.js';
import { refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { stateIdOf } from '../files/opens.js';
import { type Wish } from '../locks/lock.js';
import { listLocks } from '../locks/listing.js';
import { type Handler } from '../request.js';
import { type Session } from '../session.js';
import { handle, type HandlerOptions, PAST_FENCES } from './handle.js';
import { checkMayUse } from './use-check.js';

const ALL_OPTIONS =
  LockOption.RECLAIM | LockOption.PERSIST | LockOption.AUTORECOVER | LockOption.REPAIR;

const NAMING_THE_HOLDER: HandlerOptions<Conflict | undefined> = {
  refuse: ({ status, result }) => ({
    status,
    result:
      status === Status.DENIED || status === Status.LOCK_BROKEN ? (result as Conflict) : undefined,
  }),
};

function spanOf({ position, length }: LockRange): LockSpan {
  const span = spanAt(position, length);
  refuseUnless(
    length === Infinity ? position < MAX_LOCK_END : length > 0 && span.end <= MAX_LOCK_END,
  );
  return span;
}

function wishOf(
  { client }: Session,
  owner: ByteString,
  id: ByteString,
  asked: LockRange & { type: number },
  options: number,
): Wish {
  const { type } = asked;
  refuseUnless(type >= LockType.READ && type <= LockType.WRITE_WAITING);
  refuseUnless((options & ~ALL_OPTIONS) === 0, Status.NOTSUPP);
  const { start, end } = spanOf(asked);
  const isWrite = type === LockType.WRITE || type === LockType.WRITE_WAITING;
  const autorecovers = (options & LockOption.AUTORECOVER) !== 0;
  const repairs = (options & LockOption.REPAIR) !== 0;
  refuseUnless(isWrite || !(autorecovers || repairs));
  // If the one who repairs dies too, the range is broken again.
  const isPersistent = repairs || (options & LockOption.PERSIST) !== 0;
  // The journal records the bounds of a lock as numbers.
  refuseUnless(!(isPersistent || autorecovers) || !isWide({ start, end }));
  return {
    client: client.key,
    owner,
    stateId: id,
    start,
    end,
    isWrite,
    isPersistent,
    isBroken: false,
    undo: undefined,
    autorecovers,
    repairs,
  };
}

function checkLockable({ server }: Session, file: FileHandle): void {
  refuseUnless(!server.store.isAttribute(file), Status.NOTSUPP);
}

export const lockHandlers: Handler[] = [
  handle(
    LOCK,
    async (input, request) => {
      const { session } = request;
      const { locks } = session.server;
      const { type, options } = input;
      const open = session.opens.get(input.file, input.stateId);
      checkLockable(session, input.file);
      if (type === LockType.FORFEIT) {
        await locks.forfeit(open);
        return undefined;
      }
      const wish = wishOf(session, open.owner, open.stateId, input, options);
      if (wish.isWrite && !open.writer) throw refusal('EBADF');
      if ((options & LockOption.RECLAIM) !== 0) await locks.reclaim(open, wish);
      else await locks.lock(request, open, wish, type >= LockType.READ_WAITING);
      return undefined;
    },
    { ...NAMING_THE_HOLDER, ...PAST_FENCES },
  ),

  handle(
    LOCKT,
    async (input, request) => {
      const { session, store } = request;
      const { file, owner } = input;
      const { locks } = session.server;
      const id = stateIdOf(session.client.key, file, owner);
      const wish = wishOf(session, owner, id, input, 0);
      checkLockable(session, file);
      if (!session.opens.has(id)) {
        await store.lookUp(file, []);
        await checkMayUse(request, file);
      }
      await locks.test(session, file, wish);
      return undefined;
    },
    NAMING_THE_HOLDER,
  ),

  handle(
    LOCKU,
    async (input, request) => {
      const {
        opens,
        server: { locks },
      } = request.session;
      const { type } = input;
      const open = opens.get(input.file, input.stateId);
      const span = spanOf(input);
      if (type === LockType.ACKNOWLEDGE) open.hasLostLocks = false;
      else if (type === LockType.WITHDRAW) locks.withdraw(open, span);
      else if (type === LockType.ABORT) await locks.abort(request, open, span);
      else if (type >= LockType.READ && type <= LockType.WRITE_WAITING)
        await locks.unlock(request, open, span);
      else throw refusal('EINVAL');
      return {};
    },
    PAST_FENCES,
  ),

  handle(AWAIT_TURN, async (_, { session }) => {
    const { client, terms } = session;
    client.onTurn?.();
    if (client.turns.isEmpty && client.waits > 0)
      await session.unlessClosed(new Promise<void>((resolve) => (client.onTurn = resolve)));
    return client.turns.take(terms.maxResponseBytes);
  }),

  handle(
    LIST_LOCKS,
    ({ file, skip }, request) =>
      listLocks(request, file, skip, request.session.terms.maxResponseBytes - HEADER_BYTES),
    PAST_FENCES,
  ),
];
