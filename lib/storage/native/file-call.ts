// The addon's calls that move no file data. csrc/engine/file_calls.h says what each takes.
import { type Account } from '../../auth/account.js';
import { type ByteString } from '../../base/byte-string.js';
import { refuseOnError } from '../../protocol/status.js';
import { engine, type Outcome } from '../../transport/engine.js';
import { Command, Operation } from '../../transport/records.js';

export const FileCall = {
  OPEN_ROOT: 1,
  CLOSE: 2,
  SYNC: 3,
  ADVISE: 4,
  FIND_DATA: 5,
  LIST: 6,
  LOOK_UP: 7,
  OPEN: 8,
  CREATE: 9,
  REMOVE: 10,
  RENAME: 11,
  LINK: 12,
  READ_LINK: 13,
  SET_ATTRIBUTES: 14,
  ACCESS: 15,
  FILE_SYSTEM: 16,
  GET_EXTENDED: 17,
  LIST_EXTENDED: 18,
  SET_EXTENDED: 19,
  REMOVE_EXTENDED: 20,
  OPEN_VIEW: 21,
  ALLOCATE: 22,
  EXCHANGE: 23,
  CLONE: 24,
  SYNC_ALL: 25,
  SYNC_DATA: 26,
  RESERVE: 27,
  PRESENCE: 28,
} as const;

/** Names under an open file, of which the first `anchorDepth` must lead to `anchor`. */
export interface Location {
  base: number;
  anchorDepth: number;
  anchor: ByteString;
  /** Who goes on from the anchor, if not the server itself. */
  account: Account | undefined;
  /** Joined by '/'. */
  path: ByteString;
}

/** A number takes 32 bits, and a bigint 64. */
export type Argument = number | bigint | ByteString | Location;

/** Two locations, or one with the name and value of an extended attribute, are less than this. */
const MAX_ARGUMENT_BYTES = 128 * 1024;

/** Writes the argument at `at`, and returns where it ends. */
function put(at: number, argument: Argument): number {
  const { view, bytes } = engine().output;
  switch (typeof argument) {
    case 'number':
      view.setUint32(at, argument, true);
      return at + 4;
    case 'bigint':
      view.setBigUint64(at, argument, true);
      return at + 8;
    case 'string':
      return put(at, argument.length) + bytes.write(argument, at + 4, 'latin1');
    default: {
      const anchorAt = put(put(at, argument.base), argument.anchorDepth);
      const accountAt = anchorAt + bytes.write(argument.anchor, anchorAt, 'latin1');
      return put(putAccount(accountAt, argument.account), argument.path);
    }
  }
}

function putAccount(at: number, account: Account | undefined): number {
  if (!account) return put(at, 0);
  const ids = [account.uid, account.gid, ...(account.groups ?? [])];
  return ids.reduce(put, put(at, ids.length));
}

/** `read` sees the outcome while it is valid. */
export function callAddon<T>(
  call: number,
  args: readonly Argument[],
  read: (outcome: Outcome) => T,
): Promise<T> {
  const at = engine().begin(Operation.FILE_CALL, MAX_ARGUMENT_BYTES);
  engine().output.view.setUint32(at + Command.ARGUMENT, call, true);
  const start = at + Command.SIZE;
  return engine().commitAndWait(args.reduce<number>(put, start) - start, read);
}

/** For a call that gives nothing but success or failure. */
export async function callOrRefuse(call: number, ...args: Argument[]): Promise<void> {
  const error = await callAddon(call, args, (outcome) => outcome.error);
  refuseOnError(error);
}
