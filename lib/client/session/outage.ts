// What a session, and those who use it, need to know about losing a connection.
import { DafsError } from '../../base/errors.js';
import { type WireMemory } from '../../protocol/wire.js';
import { type SentCall } from '../../transport/channel.js';

/** A call whose connection was lost before its reply came. */
export interface Unanswered extends SentCall {
  /** The reply that the server has kept; or that it never ran; or why nobody knows. */
  fate?: { status: number; body: WireMemory } | 'notRun' | DafsError;
}

/** Looks after a session that is to outlast its connections. */
export interface Keeper {
  /** The connection has closed. False ends the session. */
  onLost(error: DafsError): boolean;
  /** The server has said nothing for this long while calls were waiting. */
  onSilence(silentMs: number): void;
  onTimeout(error: DafsError): void;
  /** Every call is about to fail: for now, or for good. */
  onFailing(error: DafsError, isFinal: boolean): void;
}

const outages = new WeakSet<Error>();

/** Whether a call has failed for want of a connection, and not because the server refused it. */
export function isOutage(error: unknown): error is DafsError {
  return error instanceof DafsError && outages.has(error);
}

export function noteOutage(error: DafsError): void {
  outages.add(error);
}
