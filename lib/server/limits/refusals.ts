// Logs the limits that are enforced by code without access to the log. The reply's status tells
// which limit was reached.
import { toText } from '../../base/byte-string.js';
import { Status } from '../../protocol/status.js';
import { sourceOf } from '../../transport/peer.js';
import { type KnownClient, shownNameOf } from '../clients/known-client.js';
import { type Session } from '../session.js';
import { logShortage } from '../watch/shortages.js';

const LIMIT_BY_STATUS = new Map<number, readonly [limit: string, refused: string]>([
  [Status.DEPTH_LIMIT, ['pathDepth', 'a path with too many directories']],
  [Status.CREDENTIAL_LIMIT, ['credentials', 'the credentials of one more user']],
  [Status.WHOA_COWBOY, ['batchRequests', 'more batch requests']],
  [Status.WRITE_TOOBIG, ['transferBytes', 'an append that is longer than one transfer']],
  [Status.RESOURCE, ['credits', 'a session, because all credits for requests are taken']],
]);

/** A principal's id without its mechanism. */
export function userNameOf(principal: string): string {
  return principal.slice(principal.indexOf(' ') + 1);
}

/** The fields of a log entry that name a client. */
export function clientFields({ key, principal }: KnownClient): { clientId: string; user: string } {
  return { clientId: toText(shownNameOf(key)), user: userNameOf(principal) };
}

/** `refused` completes the sentence "The client is refused ...". */
export function logRefusal(session: Session, limit: string, refused: string): void {
  const { log } = session.server;
  if (session.hasClient) {
    const fields = clientFields(session.client);
    log.limitReached(limit, `'${fields.clientId}' of ${fields.user} is refused ${refused}`, fields);
  } else {
    const source = sourceOf(session.peer);
    log.limitReached(limit, `${source} is refused ${refused}`, { source });
  }
}

/** Call it for each reply whose status is not OK. */
export function logIfLimit(session: Session, status: number): void {
  const found = LIMIT_BY_STATUS.get(status);
  if (found) logRefusal(session, ...found);
  else logShortage(session.server.log, status);
}
