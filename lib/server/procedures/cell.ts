import {
  CELL_CALL,
  FIND_FILESET,
  FOLLOW_HANDLE,
  JOIN_CELL,
  LOCATE,
} from '../../protocol/procedures/cell.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type Cell } from '../cell.js';
import { type Handler } from '../request.js';
import { type Session } from '../session.js';
import { DEFAULT_CREDITS, INITIAL_TERMS } from '../terms.js';
import { handle, PAST_FENCES } from './handle.js';

function cellOf({ server: { cell } }: Session): Cell {
  refuseUnless(cell !== undefined, Status.NOTSUPP);
  return cell;
}

export const cellHandlers: Handler[] = [
  handle(LOCATE, (asked, request) => cellOf(request.session).locate(request, asked)),

  handle(FIND_FILESET, ({ id }, { session }) => cellOf(session).find(session, id)),

  handle(
    FOLLOW_HANDLE,
    async ({ file: former, version, path }, request) => {
      const { session, store } = request;
      session.client.announcesCompletion = true;
      const file = await session.server.grace.whileSearching(
        session,
        cellOf(session).follow(request, former, version, path),
      );
      return { file, verifier: store.verifierOf(file).toString('latin1') };
    },
    PAST_FENCES,
  ),

  handle(
    JOIN_CELL,
    async (asked, { session }) => {
      const cell = cellOf(session);
      refuseUnless(
        session.state === 'new' && session.connection.transport === 'tcp',
        Status.ILLEGAL_STATE,
      );
      session.state = 'authenticating';
      try {
        await session.unlessClosed(cell.greet(session, asked));
        const credits = session.openCredits(DEFAULT_CREDITS);
        refuseUnless(credits > 0, Status.RESOURCE);
        session.terms = { ...INITIAL_TERMS, credits };
      } catch (error) {
        session.dismiss();
        throw error;
      }
      session.becomePeer();
      return {};
    },
    { needsSession: false },
  ),

  handle(CELL_CALL, (part, { session }) => cellOf(session).carry(session, part)),
];
