import { type Abortable } from '../../base/abort.js';
import { toText } from '../../base/byte-string.js';
import { invalidType, invalidValue, type LockHolder } from '../../base/errors.js';
import { type LockSpan, narrowed, spanAt } from '../../base/spans.js';
import { type Conflict, LockType } from '../../protocol/procedures/locks.js';
import {
  checkChoice,
  checkFlags,
  checkInteger,
  parseFsOptions,
  parsePosition,
  type Position,
} from '../arguments.js';
import { type LockKind } from './held-locks.js';

export interface TestLockOptions extends Abortable {
  /** Default: `'write'`. */
  type?: 'read' | 'write' | undefined;
  /** Default: 0. */
  position?: Position | undefined;
  /** Default, 0 and Infinity: all bytes from `position` on, however far the file grows. */
  length?: number | bigint | undefined;
}

export interface LockOptions extends TestLockOptions {
  /** Queue for it, instead of failing with EAGAIN. */
  wait?: boolean | undefined;
  /** If its holder dies, every later locker gets ELOCKBROKEN until one repairs it. */
  persistent?: boolean | undefined;
  /** If its holder dies or calls `rollback()`, the range and the file's size are restored. */
  autorecover?: boolean | undefined;
  /** Take the place of broken locks. It is persistent, and releasing it ends the repair. */
  repair?: boolean | undefined;
}

/** The lock that is in the way of another. */
export interface LockConflict extends LockHolder {
  /** Its holder has died, and it needs repair. */
  broken: boolean;
}

export interface Wish extends LockSpan, LockKind {
  readonly waits: boolean;
  readonly repairs: boolean;
  readonly signal: AbortSignal | undefined;
}

const TYPES = ['write', 'read'] as const;
const TEST_KEYS = ['type', 'position', 'length', 'signal'] as const;
const FLAGS = ['wait', 'persistent', 'autorecover', 'repair'] as const;
const LOCK_KEYS = [...TEST_KEYS, ...FLAGS];

export function parseWish(caller: 'lock' | 'testLock', options: LockOptions | undefined): Wish {
  if (typeof options === 'string') throw invalidType('options', 'of type object', options);
  const all = parseFsOptions(caller, options, caller === 'lock' ? LOCK_KEYS : TEST_KEYS);
  checkFlags(all, ...FLAGS);
  const {
    type = 'write',
    position = 0,
    length = 0,
    wait = false,
    autorecover = false,
    repair = false,
  } = all;
  checkChoice('options.type', type, TYPES);
  if (type === 'read' && (autorecover || repair))
    throw invalidValue(
      `The option '${repair ? 'repair' : 'autorecover'}' of lock() is for write locks`,
    );
  const bytes =
    length === Infinity
      ? 0
      : checkInteger(
          'length',
          typeof length === 'bigint' ? Number(length) : length,
          0,
          Number.MAX_SAFE_INTEGER,
        );
  const start = parsePosition(position, bytes);
  return {
    start,
    end: bytes === 0 ? Infinity : start + bytes,
    isWrite: type === 'write',
    isPersistent: repair || all.persistent === true,
    autorecovers: autorecover,
    waits: wait,
    repairs: repair,
    signal: all.signal,
  };
}

export function holderOf({
  clientName,
  type,
  position,
  length,
}: Pick<Conflict, 'clientName' | 'type' | 'position' | 'length'>): LockHolder {
  const isRead = type === LockType.READ || type === LockType.READ_WAITING;
  const { start, end } = narrowed(spanAt(position, length));
  return {
    clientId: toText(clientName),
    type: isRead ? 'read' : 'write',
    position: start,
    length: end - start,
  };
}
