// What the user is told, and with which exit status.

export const Status = { OK: 0, ERROR: 1, WARNING: 2 };

/** Ends the work on one file, with a message that is complete as it stands. */
export class Notice extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** A signal arrived. It is raised again once the unfinished output has been dealt with. */
export class Interruption extends Error {
  /** @param {NodeJS.Signals} signal */
  constructor(signal) {
    super(`interrupted by ${signal}`);
    this.signal = signal;
  }
}

/**
 * @param {unknown} error
 * @returns {unknown}
 */
export function codeOf(error) {
  return error instanceof Error && 'code' in error ? error.code : undefined;
}

/**
 * The reason alone: of `ENOENT: no such file or directory, open 'a'`, the middle.
 * @param {unknown} error
 * @returns {string}
 */
export function describe(error) {
  if (!(error instanceof Error)) return String(error);
  const { message, syscall } = /** @type {NodeJS.ErrnoException} */ (error);
  const end = syscall === undefined ? -1 : message.search(`, ${syscall}( '|$)`);
  return (end < 0 ? message : message.slice(0, end)).replace(/^E[A-Z]+: /, '');
}

/**
 * Prints one line. Control characters are escaped, so that a name cannot steer the terminal.
 * @param {string} message
 */
export function say(message) {
  const printable = message.replace(
    /\p{Cc}/gu,
    (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
  console.error(`gzip: ${printable}`);
}
