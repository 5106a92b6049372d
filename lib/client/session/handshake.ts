import { randomBytes, randomUUID } from 'node:crypto';

import { type ByteString, toByteString } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { DafsError } from '../../base/errors.js';
import { FIRST_MESSAGE_BYTES } from '../../protocol/header.js';
import { MAX_BATCH_REQUESTS } from '../../protocol/procedures/batch.js';
import {
  DISCARD_RESPONSES,
  EARLIER_SESSIONS,
  RECLAIM_COMPLETE,
} from '../../protocol/procedures/recovery.js';
import { MIN_LEASE_MS } from '../../protocol/procedures/locks.js';
import { CLIENT_AUTH } from '../../protocol/procedures/security.js';
import {
  CLIENT_CONNECT,
  CLIENT_CONNECT_AUTH,
  type Terms,
} from '../../protocol/procedures/session.js';
import { Status } from '../../protocol/status.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';
import { step } from '../../transport/call.js';
import { MAX_MESSAGE_BYTES } from '../../transport/limits.js';
import { type ClientSettings } from '../options.js';
import { actAs, authenticate, checkServerPassword, takesRounds } from './authentication.js';
import { RESTING_CREDITS, resultOf, type Session, type SessionTerms } from './session.js';

/** Taken for the lease of a server that does not know RECLAIM_COMPLETE. */
export const USUAL_LEASE_MS = 15_000;

/** What a client says of itself on each of its connections. */
export interface Identity {
  clientName: ByteString;
  fenceId: ByteString;
  /** Tells this client from others that have had its name. */
  clientVerifier: ByteString;
}

export function identityOf({
  clientId = randomUUID(),
  fenceId = clientId,
}: ClientSettings): Identity {
  return {
    clientName: toByteString(clientId),
    fenceId: toByteString(fenceId),
    clientVerifier: randomBytes(8).toString('latin1'),
  };
}

/** The server's answer is final, so the client must see whether it can live with it. */
function checkTerms(terms: Terms, settings: ClientSettings): void {
  const sizesFit = [terms.maxRequestBytes, terms.maxResponseBytes].every(
    (bytes) => bytes >= FIRST_MESSAGE_BYTES / 8 && bytes <= MAX_MESSAGE_BYTES,
  );
  if (!sizesFit) throw new DafsError('EPROTO', 'the server chose message sizes that cannot work');
  if (settings.checksums && !terms.checksums) {
    throw new DafsError('EPROTO', 'the server refused to use checksums');
  }
  if (terms.rdmaReadChannel)
    throw new DafsError('ENOTSUP', 'the server wants an RDMA-read channel');
}

/** Gives the client's id on the server, which stays the same while that knows what the client has. */
export async function shakeHands(
  session: Session,
  identity: Identity,
  settings: ClientSettings,
  clock: Clock,
): Promise<ByteString> {
  const { auth } = settings;
  const asked = {
    checksums: settings.checksums,
    responseCache: true,
    maxCredentials: 0,
    maxRequestBytes: MAX_MESSAGE_BYTES,
    maxResponseBytes: MAX_MESSAGE_BYTES,
    credits: RESTING_CREDITS,
    inlineWriteHeaderBytes: 0,
    backControlChannel: true,
    rdmaReadChannel: false,
    ...identity,
  };
  let terms: SessionTerms & { clientId: ByteString };
  if (takesRounds(auth)) {
    terms = await session.call(CLIENT_CONNECT, asked);
    checkTerms(terms, settings);
    session.takeTerms(terms);
    await authenticate(session, auth, (each) => session.ask(step(CLIENT_AUTH, { auth: each })));
  } else {
    terms = await authenticate(session, auth, (each) =>
      session.ask(step(CLIENT_CONNECT_AUTH, { ...asked, auth: each })),
    );
    checkTerms(terms, settings);
  }
  session.establish(terms, clock, settings.timeoutMs);
  if (auth.serverPassword !== undefined) await checkServerPassword(session, auth.serverPassword);
  if (auth.actAs !== undefined) await actAs(session, auth.actAs);
  return terms.clientId;
}

/**
 * Ends the client's earlier sessions, so that nothing of theirs can still land in a file or in our
 * memory, and discards their replies. Calls must not be sent again if this has failed.
 */
export async function endEarlierSessions(session: Session): Promise<void> {
  const reply = await session.ask(step(DISCARD_RESPONSES, { sessionId: EARLIER_SESSIONS }));
  // A server without this extension lacks the procedure, or takes the id for an unknown session's.
  if (reply.status !== Status.NOTSUPP && reply.status !== Status.UNKNOWN_SESSION) resultOf(reply);
}

/** Says that the client has no more to reclaim, learns the server's limits, and gives its lease. */
export async function completeReclaims(session: Session): Promise<number> {
  const reply = await session.ask(step(RECLAIM_COMPLETE, {}));
  if (reply.status === Status.NOTSUPP) return USUAL_LEASE_MS;
  // After any other failure a guessed lease could be too long, and locks would be lost unnoticed.
  const result = resultOf(reply);
  const within = (value: number, least: number, most: number): number =>
    Math.min(Math.max(value, least), most);
  session.limits = {
    transferBytes: within(result.transferBytes, MAX_MESSAGE_BYTES, MAX_TRANSFER_BYTES),
    batchRequests: within(result.batchRequests, 1, MAX_BATCH_REQUESTS),
    registeredBytes: result.registeredBytes,
  };
  return Math.max(result.leaseMs, MIN_LEASE_MS);
}
