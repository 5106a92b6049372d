// What goes wrong with one file, in words for the user.
import { getSystemErrorMap } from 'node:util';

import { asError, DafsError, printable } from '../base/errors.js';

export const ExitStatus = { FAILED: 1, WRONG_CALL: 2 } as const;

/** Ends the work on one file. Its message is one line, and safe for a terminal. */
export class Failure extends Error {
  constructor(
    readonly subject: { readonly shown: string },
    readonly reason: string,
    readonly code?: string,
  ) {
    super(`${subject.shown}: ${reason}`);
  }
}

/** Without the code, the call and the path. */
export function reasonOf(error: NodeJS.ErrnoException): string {
  if (error.code === 'EFENCED') return 'this client is not on the fence list; see --fence-id';
  if (error instanceof DafsError) return printable(error.reason);
  return getSystemErrorMap().get(error.errno ?? 0)?.[1] ?? printable(error.message);
}

/** The reason of a failed connect may say so itself. */
export function cannotConnect(reason: string): string {
  return `cannot connect: ${reason.replace(/^cannot connect: /, '')}`;
}

/** Runs `work`, and lays an error of the system or the server at the door of `subject`. */
export async function blaming<T>(
  subject: { readonly shown: string },
  work: () => Promise<T>,
): Promise<T> {
  try {
    return await work();
  } catch (thrown) {
    const error: NodeJS.ErrnoException = asError(thrown);
    if (error instanceof Failure || error.code === undefined || error.name === 'AbortError') {
      throw error;
    }
    throw new Failure(subject, reasonOf(error), error.code);
  }
}
