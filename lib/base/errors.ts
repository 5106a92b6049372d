import { constants } from 'node:os';
import { getSystemErrorMap, inspect } from 'node:util';

/** Who has a lock, and where. */
export interface LockHolder {
  /** The `clientId` that it connected with. */
  clientId: string;
  type: 'read' | 'write';
  position: number;
  /** Infinity for a lock that reaches past any end of the file. */
  length: number;
}

export interface DafsErrorDetails {
  holder?: LockHolder | undefined;
  syscall?: string | undefined;
  path?: string | undefined;
  dest?: string | undefined;
  status?: string | undefined;
  cause?: unknown;
}

const ERRNO_BY_CODE: Partial<Record<string, number>> = {
  ...constants.errno,
  // Codes of our own carry the number of the nearest system error.
  EAUTH: constants.errno.EACCES,
  EFENCED: constants.errno.EACCES,
  EINDOUBT: constants.errno.EIO,
  ELOCKBROKEN: constants.errno.ENOLCK,
  ELOCKLOST: constants.errno.ENOLCK,
  ERR_FS_CP_DIR_TO_NON_DIR: constants.errno.EISDIR,
  ERR_FS_CP_EEXIST: constants.errno.EEXIST,
  ERR_FS_CP_EINVAL: constants.errno.EINVAL,
  ERR_FS_CP_FIFO_PIPE: constants.errno.EINVAL,
  ERR_FS_CP_NON_DIR_TO_DIR: constants.errno.ENOTDIR,
  ERR_FS_CP_SOCKET: constants.errno.EINVAL,
  ERR_FS_CP_SYMLINK_TO_SUBDIRECTORY: constants.errno.EINVAL,
  ERR_FS_EISDIR: constants.errno.EISDIR,
};

const systemErrors = getSystemErrorMap();

/** An error of the file system or the connection, shaped like one from `node:fs`. */
export class DafsError extends Error {
  override readonly name = 'DafsError';
  /** Such as `'ENOENT'`. */
  readonly code: string;
  /** Negative, as in `node:fs`. */
  readonly errno: number;
  declare readonly syscall?: string;
  declare readonly path?: string;
  /** The second path of a call that has two. */
  declare readonly dest?: string;
  /** The name of the DAFS status, if the server answered with one. */
  declare readonly status?: string;
  /** With EAGAIN and ELOCKBROKEN: the lock that is in the way. */
  declare readonly holder?: LockHolder;
  readonly #reason: string;

  constructor(code: string, reason?: string, details: DafsErrorDetails = {}) {
    const { syscall, path, dest, status, holder, cause } = details;
    const errno = -(ERRNO_BY_CODE[code] ?? constants.errno.EIO);
    const described = reason ?? systemErrors.get(errno)?.[1] ?? 'operation failed';
    const call = syscall === undefined ? '' : `, ${syscall}`;
    const paths = [path, dest].filter((each) => each !== undefined);
    const target = paths.map((each) => ` '${printable(each)}'`).join(' ->');
    super(`${code}: ${described}${call}${target}`, cause === undefined ? undefined : { cause });
    this.code = code;
    this.errno = errno;
    this.#reason = described;
    if (syscall !== undefined) this.syscall = syscall;
    if (path !== undefined) this.path = path;
    if (dest !== undefined) this.dest = dest;
    if (status !== undefined) this.status = status;
    if (holder !== undefined) this.holder = holder;
  }

  /** @internal The message without its code, call and path. */
  get reason(): string {
    return this.#reason;
  }

  /** @internal The same failure, as that of one call. */
  during(syscall: string, path?: string, dest?: string): DafsError {
    const { status, holder, cause } = this;
    return new DafsError(this.code, this.#reason, { syscall, path, dest, status, holder, cause });
  }
}

/** The code of a positive or negative errno value. */
export function codeOfErrno(errno: number): string {
  const number = Math.abs(errno);
  return (
    systemErrors.get(-number)?.[0] ??
    Object.entries(constants.errno).find(([, value]) => value === number)?.[0] ??
    'EIO'
  );
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && codes.includes((error as NodeJS.ErrnoException).code ?? '');
}

/** For `catch`: passes over errors with these codes. */
export function ignoring(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!hasCode(error, ...codes)) throw error;
  };
}

export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}

/** Controls, and what breaks a line or turns its direction. */
export const UNSAFE = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Escapes control characters, so that a name cannot forge a log line or steer a terminal. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (character) => {
    const digits = character.charCodeAt(0).toString(16);
    return digits.length > 2 ? `\\u${digits.padStart(4, '0')}` : `\\x${digits.padStart(2, '0')}`;
  });
}

// The errors below have the classes and codes that Node gives the same mistakes.

function received(value: unknown): string {
  return `Received ${inspect(value, { depth: 0, maxStringLength: 64, breakLength: Infinity })}`;
}

export function invalidType(name: string, expected: string, value: unknown): TypeError {
  const message = `The "${name}" argument must be ${expected}. ${received(value)}`;
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_ARG_TYPE' });
}

export function invalidValue(message: string): TypeError {
  return Object.assign(new TypeError(message), { code: 'ERR_INVALID_ARG_VALUE' });
}

export function outOfRange(name: string, range: string, value: unknown): RangeError {
  const message = `The value of "${name}" is out of range. It must be ${range}. ${received(value)}`;
  return Object.assign(new RangeError(message), { code: 'ERR_OUT_OF_RANGE' });
}

export function abortError(signal: AbortSignal): Error {
  const error = new Error('The operation was aborted', { cause: signal.reason });
  return Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR' });
}
