// What a client asks after it has lost its connection (draft section 6.3).
import { type ByteString } from '../../base/byte-string.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { type ValueOf } from '../../protocol/layout.js';
import {
  CHECK_RESPONSE,
  DISCARD_RESPONSES,
  EARLIER_SESSIONS,
  FETCH_RESPONSE,
  RECALL_HANDLE,
  RECLAIM_COMPLETE,
} from '../../protocol/procedures/recovery.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Namespace } from '../../storage/namespace.js';
import { type Place } from '../../storage/store.js';
import { belongsTo, nameOf } from '../clients/known-client.js';
import { type Responses } from '../once/responses.js';
import { type Handler, type Request } from '../request.js';
import { type Session } from '../session.js';
import { type Response } from '../state/records.js';
import { handle, PAST_FENCES } from './handle.js';

/** How far the server looks for a client's file that has moved. */
const MOST_ENTRIES = 1_000_000;

/** Makes a handle of an earlier run usable. Throws a Refusal. */
export async function recall(store: Namespace, file: FileHandle, place: Place): Promise<void> {
  refuseUnless((await store.recall(file, place, MOST_ENTRIES)) === file, Status.STALE);
}

function responsesOf({ server, client, id, principal }: Session, sessionId: ByteString): Responses {
  const responses = server.responses.find(sessionId);
  refuseUnless(responses !== undefined, Status.UNKNOWN_SESSION);
  refuseUnless(
    sessionId !== id && nameOf(responses.client) === nameOf(client.key),
    Status.BAD_SESSION,
  );
  refuseUnless(belongsTo(responses, principal.id), Status.NOT_AUTHORIZED);
  return responses;
}

/** The server may not have noticed that the old connection is dead, and its requests may be running. */
async function endSessionOf(asking: Session, { client, sessionId }: Responses): Promise<void> {
  const sessions = asking.server.clients.byKey.get(client)?.sessions ?? [];
  const old = [...sessions].find(({ id }) => id === sessionId);
  if (!old) return;
  old.connection.close();
  await asking.unlessClosed(old.finished);
}

async function responseTo(
  session: Session,
  asked: ValueOf<typeof CHECK_RESPONSE.arguments>,
): Promise<Response> {
  const responses = responsesOf(session, asked.sessionId);
  await endSessionOf(session, responses);
  const response = responses.get(asked.stream);
  refuseUnless(
    response?.sequence === asked.sequence && response.procedure === asked.procedure,
    Status.NOXID_MATCH,
  );
  return response;
}

async function fetchResponse(
  request: Request,
  asked: ValueOf<typeof FETCH_RESPONSE.arguments>,
): Promise<void> {
  const { session } = request;
  const { status, body } = await responseTo(session, asked);
  refuseUnless(HEADER_BYTES + body.length <= session.terms.maxResponseBytes, Status.TOOSMALL);
  session.server.counters.replays++;
  const at = request.beginReply();
  request.sendReply(status, at, session.connection.output.bytes.write(body, at, 'latin1'));
}

export const recoveryHandlers: Handler[] = [
  handle(CHECK_RESPONSE, async (asked, { session }) => {
    await responseTo(session, asked);
    return {};
  }),

  {
    procedure: FETCH_RESPONSE,
    needsSession: true,
    run(request: Request): void {
      fetchResponse(request, request.readArguments(FETCH_RESPONSE)).catch((error: unknown) => {
        request.fail(error);
      });
    },
  },

  handle(DISCARD_RESPONSES, async ({ sessionId }, { session }) => {
    const cache = session.server.responses;
    const all =
      sessionId === EARLIER_SESSIONS
        ? cache.before(session.responses)
        : [responsesOf(session, sessionId)];
    for (const responses of all) {
      await endSessionOf(session, responses);
      cache.discard(responses);
    }
    return {};
  }),

  handle(
    RECALL_HANDLE,
    async ({ file, path }, { session, store }) => {
      session.client.announcesCompletion = true;
      await session.server.grace.whileSearching(session, recall(store, file, store.placeAt(path)));
      return { verifier: store.verifierOf(file).toString('latin1') };
    },
    PAST_FENCES,
  ),

  handle(RECLAIM_COMPLETE, async (_, { session }) => {
    session.client.followsJunctions = true;
    await session.unlessClosed(session.server.grace.finish(session.client));
    return { ...session.server.limits, leaseMs: Math.floor(session.server.leaseMs) };
  }),
];
