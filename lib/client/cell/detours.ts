// Answers which say that the client's idea of where a file is has to be renewed.
import { DafsError } from '../../base/errors.js';

export function isMoved(error: unknown): boolean {
  return error instanceof DafsError && error.status === 'MOVED';
}

export function isStale(error: unknown): boolean {
  return (
    error instanceof DafsError && ['STALE', 'FHEXPIRED', 'BADHANDLE'].includes(error.status ?? '')
  );
}

/** The server keeps the places of only so many handles. */
export function isExpired(error: unknown): boolean {
  return error instanceof DafsError && error.status === 'FHEXPIRED';
}
