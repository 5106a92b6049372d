import { randomBytes, randomUUID } from 'node:crypto';

import { type ByteString, toByteString } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { DafsError } from '../../base/errors.js';
import { FIRST_MESSAGE_BYTES } from '../../protocol/header.js';
import { RECLAIM_COMPLETE } from '../../protocol/procedures/recovery.js';
import { MIN_LEASE_MS } from '../../protocol/procedures/locks.js';
import { CLIENT_CONNECT_AUTH, type Terms } from '../../protocol/procedures/session.js';
import { step } from '../../transport/call.js';
import { MAX_MESSAGE_BYTES } from '../../transport/limits.js';
import { type ClientSettings } from '../options.js';
import { RESTING_CREDITS, type Session } from './session.js';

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
  const terms = await session.call(CLIENT_CONNECT_AUTH, {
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
    auth: { type: 'default' },
  });
  checkTerms(terms, settings);
  session.establish(terms, clock, settings.timeoutMs);
  return terms.clientId;
}

/** Says that the client has no more to reclaim, and gives the length of its lease. */
export async function completeReclaims(session: Session): Promise<number> {
  const reply = await session.ask(step(RECLAIM_COMPLETE, {}));
  return reply.ok ? Math.max(reply.result.leaseMs, MIN_LEASE_MS) : USUAL_LEASE_MS;
}
