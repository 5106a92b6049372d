import { randomBytes, randomUUID } from 'node:crypto';

import { type ByteString, toByteString } from '../../base/byte-string.js';
import {
  type AuthRequest,
  BACK_CONTROL_CHANNEL,
  CLAIM_TRANSPORT,
  CLIENT_AUTH,
  CLIENT_CONNECT,
  CLIENT_CONNECT_AUTH,
  CONNECT_BIND,
  DISCONNECT,
  GET_TRANSPORTS,
  MAX_ID_BYTES,
  NULL,
  type Terms,
} from '../../protocol/procedures/session.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type Introduction, newClientId } from '../clients/clients.js';
import { type Handler, type Request } from '../request.js';
import { type Session, type SessionState } from '../session.js';
import { DEFAULT_CREDITS, negotiate, settleMessageBytes } from '../terms.js';
import { handle } from './handle.js';

const BEFORE_AUTHENTICATION = { needsSession: false };

function expectState(session: Session, state: SessionState): void {
  if (session.state !== state) throw new Refusal(Status.ILLEGAL_STATE);
}

function connect(
  session: Session,
  asked: Terms & { clientName: ByteString; clientVerifier: ByteString; fenceId: ByteString },
): Terms & { sessionId: ByteString; clientId: ByteString } {
  refuseUnless(Math.max(asked.clientName.length, asked.fenceId.length) <= MAX_ID_BYTES);
  const credits = session.openCredits(asked.credits === 0 ? DEFAULT_CREDITS : asked.credits);
  if (credits === 0) throw new Refusal(Status.RESOURCE);
  const name = asked.clientName || randomUUID();
  const key = asked.clientVerifier + name;
  const newId = newClientId();
  const known = session.server.clients.byKey.get(key);
  session.introduction = {
    key,
    fenceId: asked.fenceId || name,
    newId,
    toldId: known && !known.departure ? known.id : newId,
  };
  session.terms = { ...negotiate(asked), credits };
  session.target = { ...session.target, checksummed: asked.checksums };
  session.state = 'connected';
  session.id = randomBytes(8).toString('latin1');
  session.server.sessions.set(session.id, session);
  return { ...session.terms, sessionId: session.id, clientId: session.introduction.toldId };
}

/** Gives the client's id, which is the same for as long as the server knows what the client has. */
async function join(session: Session): Promise<ByteString> {
  session.state = 'joining';
  try {
    const { id } = await session.server.clients.join(session, session.introduction as Introduction);
    expectState(session, 'joining');
    session.state = 'authenticated';
    return id;
  } catch (error) {
    session.state = 'ended';
    throw error;
  }
}

function admit(
  session: Session,
  auth: AuthRequest,
): { auth: { type: 'none' } | { type: 'default' }; trusted: boolean } {
  session.server.admission.admit(auth, session.user);
  return { auth: { type: auth.type === 'none' ? 'none' : 'default' }, trusted: false };
}

function bind(request: Request): void {
  const { session } = request;
  const asked = request.readArguments(CONNECT_BIND);
  expectState(session, 'new');
  const outcome = admit(session, asked.auth);
  const owner = session.server.sessions.get(asked.sessionId);
  refuseUnless(owner?.state === 'authenticated', Status.UNKNOWN_SESSION);
  refuseUnless(owner.user === session.user, Status.NOT_AUTHORIZED);
  refuseUnless(asked.use === BACK_CONTROL_CHANNEL && owner.terms.backControlChannel);
  refuseUnless(owner.littleEndian === session.littleEndian);
  const maxRequestBytes = settleMessageBytes(asked.maxRequestBytes);
  const maxResponseBytes = settleMessageBytes(asked.maxResponseBytes);
  request.reply(CONNECT_BIND, { maxRequestBytes, maxResponseBytes, credits: 1, ...outcome });
  owner.batches.notifier.bind(session.giveUpConnection(), maxRequestBytes);
}

export const sessionHandlers: Handler[] = [
  { procedure: CONNECT_BIND, ...BEFORE_AUTHENTICATION, run: bind },

  handle(
    CLIENT_CONNECT,
    (asked, { session }) => {
      expectState(session, 'new');
      return connect(session, asked);
    },
    BEFORE_AUTHENTICATION,
  ),

  handle(
    CLIENT_AUTH,
    async ({ auth }, { session }) => {
      expectState(session, 'connected');
      const outcome = admit(session, auth);
      if ((await join(session)) === session.introduction?.toldId) return outcome;
      // The id that it was told would let it think that it has what it had.
      session.state = 'ended';
      throw new Refusal(Status.STALE_CLIENTID);
    },
    BEFORE_AUTHENTICATION,
  ),

  handle(
    CLIENT_CONNECT_AUTH,
    async (asked, { session }) => {
      expectState(session, 'new');
      const result = { ...admit(session, asked.auth), ...connect(session, asked) };
      return { ...result, clientId: await join(session) };
    },
    BEFORE_AUTHENTICATION,
  ),

  handle(
    DISCONNECT,
    async (_, { session }) => {
      await session.disconnect();
      return {};
    },
    BEFORE_AUTHENTICATION,
  ),

  handle(NULL, () => ({})),

  handle(
    GET_TRANSPORTS,
    (_, { session }) => {
      expectState(session, 'new');
      const { upgrades } = session.server;
      const { token, proof } = (session.ticket ??= upgrades.issue(session.user));
      const { socketId, rdmaPort, rdmaProblem } = upgrades;
      return { token, proof, socketId, rdmaPort, rdmaProblem: toByteString(rdmaProblem) };
    },
    BEFORE_AUTHENTICATION,
  ),

  handle(
    CLAIM_TRANSPORT,
    ({ token }, { session }) => {
      expectState(session, 'new');
      const ticket = session.server.upgrades.redeem(token);
      if (!ticket) throw new Refusal(Status.NOT_AUTHORIZED);
      // The kernel cannot name the user behind an RDMA connection, but it named the ticket's.
      session.user ??= ticket.user;
      return { proof: ticket.proof };
    },
    BEFORE_AUTHENTICATION,
  ),
];
