import { constants } from 'node:os';

import { codeOfErrno, DafsError } from '../base/errors.js';

type Row = readonly [number: number, code: string, reason?: string];

function beyond(what: string, limit: string): string {
  return `the server allows no more ${what} (its limits.${limit})`;
}

// Draft section 7. Each status has the `code` that a caller sees, and a reason where the system's
// description of that code would mislead.
const TABLE = {
  OK: [0, 'EPROTO'],
  PERM: [1, 'EPERM'],
  NOENT: [2, 'ENOENT'],
  IO: [5, 'EIO'],
  NXIO: [6, 'ENXIO'],
  ACCES: [13, 'EACCES'],
  EXIST: [17, 'EEXIST'],
  XDEV: [18, 'EXDEV'],
  NODEV: [19, 'ENODEV'],
  NOTDIR: [20, 'ENOTDIR'],
  ISDIR: [21, 'EISDIR'],
  INVAL: [22, 'EINVAL'],
  FBIG: [27, 'EFBIG'],
  NOSPC: [28, 'ENOSPC'],
  ROFS: [30, 'EROFS'],
  MLINK: [31, 'EMLINK'],
  NAMETOOLONG: [63, 'ENAMETOOLONG'],
  NOTEMPTY: [66, 'ENOTEMPTY'],
  DQUOT: [69, 'EDQUOT', 'disk quota exceeded'],
  STALE: [70, 'ESTALE', 'the file is no longer there'],

  // Named by the draft, but given no number.
  NOT_AUTHENTICATED: [1000, 'EAUTH', 'the session is not authenticated'],
  NO_PARTIAL_INFO: [1001, 'ENOENT'],
  WHOA_COWBOY: [1002, 'ENOBUFS', beyond('batch requests now', 'batchRequests')],
  BATCH_REQUEST_NOT_FOUND: [1003, 'ESRCH', 'the server has no such batch request'],
  LOCK_BROKEN: [1004, 'ELOCKBROKEN', 'the holder of a persistent lock died; lock with `repair`'],
  // Extensions.
  FENCED: [1005, 'EFENCED', 'this client is not on the fence list'],
  IN_DOUBT: [1006, 'EINDOUBT', 'the server cannot tell whether the change is on its disk'],
  CLID_TAKEN: [1007, 'EBUSY', 'a client of another user has this clientId'],
  NEEDS_CERTIFICATE: [1008, 'EAUTH', 'the server wants a client certificate that it trusts'],
  SESSION_LIMIT: [
    1009,
    'ENOBUFS',
    beyond('sessions', 'sessions, limits.sessionsPerUser or limits.descriptors'),
  ],
  OPEN_LIMIT: [
    1010,
    'EMFILE',
    beyond('open files', 'opens, limits.opensPerUser or limits.descriptors'),
  ],
  LOCK_LIMIT: [
    1011,
    'ENOLCK',
    beyond('locks', 'locks, limits.locksPerUser or limits.durableLocksPerFile'),
  ],
  DEPTH_LIMIT: [1012, 'ENAMETOOLONG', beyond('directories in one path', 'pathDepth')],
  CREDENTIAL_LIMIT: [1013, 'ENOBUFS', beyond('credentials', 'credentials')],

  BADHANDLE: [10001, 'ESTALE', 'the server does not know the file handle'],
  BAD_COOKIE: [10003, 'EINVAL'],
  NOTSUPP: [10004, 'ENOTSUP', 'the server does not support this'],
  TOOSMALL: [10005, 'EMSGSIZE', 'the answer does not fit in the room that was offered'],
  SERVERFAULT: [10006, 'EIO', 'the server failed; its log says why'],
  BADTYPE: [10007, 'EINVAL'],
  DELAY: [10008, 'EAGAIN'],
  SAME: [10009, 'EINVAL'],
  DENIED: [10010, 'EAGAIN', 'another holds the lock'],
  EXPIRED: [10011, 'ELOCKLOST', 'a lock of this file was lost; release it to go on'],
  LOCKED: [10012, 'EAGAIN', "the bytes are under another client's autorecovery lock"],
  GRACE: [10013, 'EAGAIN', 'the server is waiting for its clients to come back'],
  FHEXPIRED: [10014, 'ESTALE', 'the file handle has expired'],
  SHARE_DENIED: [10015, 'EBUSY', 'another open of the file has a share reservation that conflicts'],
  WRONGSEC: [10016, 'EAUTH', 'the server wants another kind of authentication'],
  CLID_INUSE: [10017, 'EBUSY', 'a newer client has connected with this clientId'],
  RESOURCE: [10018, 'ENOBUFS', 'the server has no room for this now'],
  MOVED: [10019, 'ESTALE', 'the file system has moved'],
  NOFILEHANDLE: [10020, 'EPROTO'],
  MINOR_VERS_MISMATCH: [10021, 'EPROTONOSUPPORT'],
  STALE_CLIENTID: [10022, 'ESTALE', 'the server has forgotten this client'],
  STALE_STATEID: [10023, 'ESTALE', 'the server has forgotten this open file'],
  OLD_STATEID: [10024, 'EBADF'],
  BAD_STATEID: [10025, 'ESTALE', 'the server does not have the file open; open it again'],
  BAD_SEQID: [10026, 'EPROTO'],
  NOT_SAME: [10027, 'EINVAL'],
  LOCK_RANGE: [
    10028,
    'EINVAL',
    'an autorecovery lock cannot be split or changed; release it first',
  ],
  SYMLINK: [10029, 'ELOOP'],
  READDIR_NOSPC: [10030, 'EMSGSIZE'],
  LEASE_MOVED: [10031, 'ESTALE', 'the lease has moved'],

  ILLEGAL_PROT: [15002, 'EPROTONOSUPPORT', 'the server does not speak DAFS 1.0'],
  ILLEGAL_STATE: [15003, 'EPROTO'],
  UNKNOWN_SESSION: [15004, 'EPROTO'],
  NOXID_MATCH: [15005, 'EPROTO'],
  NOT_AUTHORIZED: [15006, 'EAUTH', 'the server does not admit this user'],
  NOT_FOUND: [15007, 'ENOENT'],
  RDMA_READ_CHANNEL_UNUSABLE: [15008, 'EIO'],
  CHAIN_FORM: [15009, 'EPROTO'],
  CHAIN_BROKEN: [15010, 'ECANCELED'],
  GSS_CONTINUE_INIT: [15011, 'EPROTO'],
  BAD_SESSION: [15012, 'EPROTO'],
  NO_CREDS: [15013, 'EACCES', 'the server does not know those credentials'],
  CRHAND_CONFLICT: [15014, 'EPROTO'],
  DENYDISP_CONFLICT: [15015, 'EBUSY'],
  DENYDISP_NOTSUPP: [15016, 'ENOTSUP'],
  KEY_MISMATCH: [15017, 'EBUSY', 'the file is open with another share key'],
  WRITE_TOOBIG: [15018, 'EFBIG', beyond('bytes at once', 'transferBytes')],
  BACK_CHANNEL_UNUSABLE: [15019, 'EIO'],
  CHKSUM: [15020, 'EBADMSG', 'a checksum did not match: data was damaged on its way'],
} as const satisfies Record<string, Row>;

export const Status = Object.fromEntries(
  Object.entries(TABLE).map(([name, [number]]) => [name, number]),
) as { readonly [Name in keyof typeof TABLE]: (typeof TABLE)[Name][0] };

const ROW_BY_NUMBER = new Map<number, { name: string; row: Row }>(
  Object.entries(TABLE).map(([name, row]) => [row[0], { name, row }]),
);

/** A Linux errno for which the draft has no status travels as this plus its number. */
const FIRST_ERRNO_STATUS = 2000;
const LAST_ERRNO_STATUS = 2999;

const { errno: ERRNO } = constants;
const STATUS_BY_ERRNO = new Map<number, number>([
  ...[...ROW_BY_NUMBER.values()]
    .filter(({ row: [number] }) => number > 0 && number <= Status.STALE)
    .map(({ row: [number, code] }) => [ERRNO[code as keyof typeof ERRNO], number] as const),
  [ERRNO.ELOOP, Status.SYMLINK],
  [ERRNO.ENOTSUP, Status.NOTSUPP],
  [ERRNO.EAGAIN, Status.DELAY],
  [ERRNO.EBADMSG, Status.CHKSUM],
]);

/** A negative number stands for a status itself, where no errno says what is meant. */
export function statusOfErrno(errno: number): number {
  return errno <= 0 ? Math.abs(errno) : (STATUS_BY_ERRNO.get(errno) ?? FIRST_ERRNO_STATUS + errno);
}

/** The error that a caller sees for a status. */
export function errorOfStatus(status: number, syscall?: string, path?: string): DafsError {
  const known = ROW_BY_NUMBER.get(status);
  if (known)
    return new DafsError(known.row[1], known.row[2], { syscall, path, status: known.name });
  if (status > FIRST_ERRNO_STATUS && status <= LAST_ERRNO_STATUS) {
    const code = codeOfErrno(status - FIRST_ERRNO_STATUS);
    return new DafsError(code, undefined, { syscall, path, status: 'ERRNO' });
  }
  return new DafsError('EIO', `the server gave the unknown status ${status}`, { syscall, path });
}

/** Thrown on the server to answer with a status. `result` is the body, where a failure has one. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    readonly result?: unknown,
  ) {
    // A refusal is an ordinary answer, and a stack trace would cost more than the request did.
    const { stackTraceLimit } = Error;
    Error.stackTraceLimit = 0;
    super(ROW_BY_NUMBER.get(status)?.name);
    Error.stackTraceLimit = stackTraceLimit;
  }
}

/** The Refusal for a system error. */
export function refusal(code: keyof typeof ERRNO): Refusal {
  return new Refusal(statusOfErrno(ERRNO[code]));
}

/** Throws the Refusal for an errno value other than 0. */
export function refuseOnError(errno: number): void {
  if (errno !== 0) throw new Refusal(statusOfErrno(errno));
}

export function refuseUnless(condition: boolean, status: number = Status.INVAL): asserts condition {
  if (!condition) throw new Refusal(status);
}
