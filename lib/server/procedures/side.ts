import { proofOn } from '../../protocol/procedures/session.js';
import {
  COUNT_SIDES,
  END_SIDE,
  GRANT_PASS,
  INVITE_SIDE,
  JOIN_SIDE,
  REVOKE_PASS,
} from '../../protocol/procedures/side.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type Handler } from '../request.js';
import { type Session } from '../session.js';
import { Sides } from '../sides.js';
import { DEFAULT_CREDITS, INITIAL_TERMS, negotiate } from '../terms.js';
import { handle } from './handle.js';

function sidesOf(session: Session): Sides {
  refuseUnless(session.state === 'authenticated', Status.ILLEGAL_STATE);
  return (session.sides ??= new Sides(session));
}

export const sideHandlers: Handler[] = [
  handle(INVITE_SIDE, (_, { session }) => sidesOf(session).invite()),

  handle(
    JOIN_SIDE,
    ({ token }, { session }) => {
      const { invitations, limits } = session.server;
      const invitation = invitations.get(token);
      refuseUnless(session.state === 'new', Status.ILLEGAL_STATE);
      refuseUnless(invitation !== undefined, Status.NOT_AUTHORIZED);
      const credits = session.openCredits(DEFAULT_CREDITS);
      refuseUnless(credits > 0, Status.RESOURCE);
      invitation.sides.admit(token, session);
      const asked = { ...INITIAL_TERMS, maxRequestBytes: 0, maxResponseBytes: 0 };
      session.terms = { ...negotiate(asked, limits), credits };
      session.becomeSideOf(invitation.sides);
      return {
        proof: proofOn(session.connection.transport, invitation.proof),
        messageBytes: session.terms.maxRequestBytes,
        transferBytes: limits.transferBytes,
      };
    },
    { needsSession: false },
  ),

  handle(END_SIDE, async ({ token }, { session }) => {
    await sidesOf(session).dismiss(token);
    return {};
  }),

  handle(GRANT_PASS, ({ file, stateId, access }, { session, store }) => {
    const open = session.opens.get(file, stateId);
    const verifier = store.verifierOf(file).toString('latin1');
    return { pass: sidesOf(session).grant(open, access).stateId, verifier };
  }),

  handle(REVOKE_PASS, async ({ pass }, { session }) => {
    await sidesOf(session).revoke(pass)?.transfers.idle();
    return {};
  }),

  handle(COUNT_SIDES, (_, { session }) => sidesOf(session).traffic),
];
