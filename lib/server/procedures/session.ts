import { randomBytes, randomUUID } from 'node:crypto';

import { type ByteString, toByteString } from '../../base/byte-string.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import {
  type AuthRequest,
  type AuthResult,
  CLIENT_AUTH,
} from '../../protocol/procedures/security.js';
import {
  BACK_CONTROL_CHANNEL,
  CLAIM_TRANSPORT,
  CLIENT_CONNECT,
  CLIENT_CONNECT_AUTH,
  CONNECT_BIND,
  DISCONNECT,
  GET_TRANSPORTS,
  MAX_ID_BYTES,
  NULL,
  PROBE_PATH,
  proofOn,
  type Terms,
} from '../../protocol/procedures/session.js';
import { type ValueOf } from '../../protocol/layout.js';
import { REFERENCE_CHANNEL } from '../../protocol/references.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { alignUp } from '../../protocol/wire.js';
import { isLoopback } from '../../transport/peer.js';
import { Login } from '../auth/admission.js';
import { type Principal } from '../auth/principal.js';
import { type Introduction, newClientId } from '../clients/clients.js';
import { type Handler, type Request } from '../request.js';
import { type Session, type SessionState } from '../session.js';
import { DEFAULT_CREDITS, negotiate, settleMessageBytes } from '../terms.js';
import { logRefusedLogin } from '../watch/events.js';
import { handle, type HandlerOptions } from './handle.js';

const BEFORE_AUTHENTICATION = { needsSession: false };
const REFUSALS: readonly number[] = [Status.NOT_AUTHORIZED, Status.NEEDS_CERTIFICATE];

/** A request for another round has the same result as a success. */
function inRounds<Result>(): HandlerOptions<Result> {
  return {
    needsSession: false,
    refuse: ({ status, result }) => ({ status, result: result as Result }),
  };
}

function expectState(session: Session, state: SessionState): void {
  if (session.state !== state) throw new Refusal(Status.ILLEGAL_STATE);
}

function connect(
  session: Session,
  asked: Terms & { clientName: ByteString; clientVerifier: ByteString; fenceId: ByteString },
  isAdmitted: boolean,
): Terms & { sessionId: ByteString; clientId: ByteString } {
  refuseUnless(Math.max(asked.clientName.length, asked.fenceId.length) <= MAX_ID_BYTES);
  const wish = asked.credits === 0 ? DEFAULT_CREDITS : asked.credits;
  const credits = session.openCredits(isAdmitted ? wish : Math.min(wish, DEFAULT_CREDITS));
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
  session.terms = { ...negotiate(asked, session.server.limits), credits };
  session.target = { ...session.target, checksummed: asked.checksums };
  session.state = 'connected';
  session.id = randomBytes(8).toString('latin1');
  session.server.sessions.set(session.id, session);
  return { ...session.terms, sessionId: session.id, clientId: session.introduction.toldId };
}

/** Gives the client's id, which is the same for as long as the server knows what the client has. */
async function join(session: Session, principal: Principal): Promise<ByteString> {
  session.state = 'joining';
  try {
    const introduction = session.introduction as Introduction;
    const { id } = await session.server.clients.join(session, introduction, principal);
    expectState(session, 'joining');
    session.noteAuthenticated();
    return id;
  } catch (error) {
    session.dismiss();
    throw error;
  }
}

interface Admitted {
  outcome: { auth: AuthResult; trusted: boolean };
  /** Without one, another round is needed. */
  principal: Principal | undefined;
}

/** Before a client is let in by a reply that it would never get. It reckons with the longest result. */
function checkRoom({ terms }: Session, auth: AuthResult): void {
  if (auth.type !== 'custom') return;
  const { messages } = auth;
  const table = alignUp(4 + 4 * messages.length, 8);
  const strings = messages.reduce((sum, { length }) => sum + alignUp(4 + length, 8), 0);
  const bytes = HEADER_BYTES + CLIENT_CONNECT_AUTH.result.size + table + strings;
  refuseUnless(bytes <= terms.maxResponseBytes, Status.TOOSMALL);
}

/** One round of authentication. No other step of connecting can come in between. */
async function admit(session: Session, request: AuthRequest, clientKey = ''): Promise<Admitted> {
  const { state, server } = session;
  const login = (session.login ??= new Login(
    request.type,
    session.peer,
    session.connection.transport,
    server.clients.byKey.get(clientKey),
  ));
  session.state = 'authenticating';
  let isOver = true;
  try {
    const { auth, principal } = await session.unlessClosed(server.admission.step(login, request));
    expectState(session, 'authenticating');
    checkRoom(session, auth);
    isOver = principal !== undefined;
    session.authType = request.type;
    return { outcome: { auth, trusted: principal?.isTrusted ?? false }, principal };
  } catch (error) {
    // The kernel names every caller from this host, but one that has hung up.
    const { user, address = '' } = session.peer;
    const hasHungUp = request.type === 'default' && user === undefined && isLoopback(address);
    if (error instanceof Refusal && REFUSALS.includes(error.status) && !hasHungUp) {
      server.counters.refusedLogins++;
      logRefusedLogin(session);
    }
    throw error;
  } finally {
    if (isOver) session.endLogin();
    if ((session.state as SessionState) === 'authenticating') session.state = state;
  }
}

async function bind(
  request: Request,
  asked: ValueOf<typeof CONNECT_BIND.arguments>,
): Promise<void> {
  const { session } = request;
  const { sessions, limits, quotas, clients } = session.server;
  const { outcome, principal } = await admit(session, asked.auth);
  const maxRequestBytes = settleMessageBytes(asked.maxRequestBytes, limits);
  const maxResponseBytes = settleMessageBytes(asked.maxResponseBytes, limits);
  const result = { maxRequestBytes, maxResponseBytes, credits: 1, ...outcome };
  if (!principal) {
    request.reply(CONNECT_BIND, result, Status.GSS_CONTINUE_INIT);
    return;
  }
  const owner = sessions.get(asked.sessionId);
  refuseUnless(owner?.state === 'authenticated', Status.UNKNOWN_SESSION);
  refuseUnless(owner.principal.id === principal.id, Status.NOT_AUTHORIZED);
  const isForReferences = asked.use === REFERENCE_CHANNEL;
  refuseUnless(
    isForReferences
      ? [owner, session].every(({ connection }) => connection.transport === 'rdma')
      : asked.use === BACK_CONTROL_CHANNEL && owner.terms.backControlChannel,
  );
  refuseUnless(owner.littleEndian === session.littleEndian);
  // A channel takes the place of the session's last one for the same use.
  if (!owner.channels.has(asked.use)) quotas.checkChannel(owner.client, session.connection);
  owner.channels.set(asked.use, session.descriptors);
  clients.countSessions(owner.client);
  request.reply(CONNECT_BIND, result);
  if (isForReferences) session.server.lender.bind(owner, session.giveUpConnection());
  else owner.batches.notifier.bind(session.giveUpConnection(), maxRequestBytes);
}

function claim(session: Session, token: ByteString): ByteString {
  const { peer, connection, server } = session;
  const ticket = server.upgrades.redeem(token);
  refuseUnless(ticket !== undefined && !session.login, Status.NOT_AUTHORIZED);
  const { user, address, hasTls, certificate } = ticket.peer;
  if (connection.transport === 'shm') {
    // What a certificate has proved passes only to the same user of this host.
    refuseUnless(!hasTls || (user !== undefined && user === peer.user), Status.NOT_AUTHORIZED);
    session.peer = { ...peer, address, certificate, ...(hasTls && { hasTls }) };
  } else if (connection.transport === 'rdma') {
    // The kernel cannot name the user behind an RDMA connection, but it named the ticket's.
    session.peer = { ...peer, user };
  }
  return proofOn(connection.transport, ticket.proof);
}

export const sessionHandlers: Handler[] = [
  {
    procedure: CONNECT_BIND,
    ...BEFORE_AUTHENTICATION,
    run(request: Request): void {
      const asked = request.readArguments(CONNECT_BIND);
      expectState(request.session, 'new');
      bind(request, asked).catch((error: unknown) => {
        request.fail(error);
      });
    },
  },

  handle(
    CLIENT_CONNECT,
    (asked, { session }) => {
      expectState(session, 'new');
      return connect(session, asked, false);
    },
    BEFORE_AUTHENTICATION,
  ),

  handle(
    CLIENT_AUTH,
    async ({ auth }, { session }) => {
      expectState(session, 'connected');
      const { outcome, principal } = await admit(session, auth);
      if (!principal) throw new Refusal(Status.GSS_CONTINUE_INIT, outcome);
      if ((await join(session, principal)) === session.introduction?.toldId) return outcome;
      // The id that it was told would let it think that it has what it had.
      session.dismiss();
      throw new Refusal(Status.STALE_CLIENTID);
    },
    inRounds(),
  ),

  handle(
    CLIENT_CONNECT_AUTH,
    async (asked, { session }) => {
      expectState(session, 'new');
      const { outcome, principal } = await admit(
        session,
        asked.auth,
        asked.clientVerifier + asked.clientName,
      );
      const result = { ...outcome, ...connect(session, asked, principal !== undefined) };
      if (!principal) throw new Refusal(Status.GSS_CONTINUE_INIT, result);
      return { ...result, clientId: await join(session, principal) };
    },
    inRounds(),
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
      const { token, proof } = (session.ticket ??= upgrades.issue(session.peer));
      const { socketId, rdmaPort, rdmaProblem } = upgrades;
      return { token, proof, socketId, rdmaPort, rdmaProblem: toByteString(rdmaProblem) };
    },
    BEFORE_AUTHENTICATION,
  ),

  handle(
    CLAIM_TRANSPORT,
    ({ token }, { session }) => {
      expectState(session, 'new');
      return { proof: claim(session, token) };
    },
    BEFORE_AUTHENTICATION,
  ),

  {
    ...handle(
      PROBE_PATH,
      (probe, { session }) => {
        expectState(session, 'new');
        return probe;
      },
      BEFORE_AUTHENTICATION,
    ),
    ignoresMessageLimits: true,
  },
];
