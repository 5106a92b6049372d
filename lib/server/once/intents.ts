// Keeps the response cache and the file system in agreement (draft section 5.2.4). An intent is
// stable before its change is made, and the change is stable before its response is recorded. After
// a crash, settle.ts looks at the file system to see which intents came true.
import { type ByteString } from '../../base/byte-string.js';
import { type Procedure } from '../../protocol/procedure.js';
import { Refusal, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Store } from '../../storage/store.js';
import { type Request } from '../request.js';
import { type Intent, type Spot } from '../state/records.js';

/** Where these are the answer, the directory has gone, or nothing that we can do would sync it. */
const CANNOT_SYNC: readonly number[] = [
  Status.STALE,
  Status.NOENT,
  Status.ACCES,
  Status.INVAL,
  Status.NOTSUPP,
];

export function spotOf(store: Store, file: FileHandle): Spot {
  return { file, place: store.placeOf(file) };
}

/** Puts the request's response, and those of its chain so far, in the journal of `file`'s export. */
export function record(
  request: Request,
  file: FileHandle,
  status: number,
  body: ByteString,
  intent?: Intent,
): void {
  const { responses, server } = request.session;
  const state = server.state.of(file);
  if (!state.isDurable) return;
  for (const [stream, response] of request.chain?.kept ?? [])
    if (responses.get(stream) === response) responses.record(stream, state, response);
  const { stream, sequence, handler } = request;
  responses.record(stream, state, {
    sequence,
    procedure: handler?.procedure.number ?? 0,
    status,
    body,
    ...(intent && { intent }),
  });
  request.hasResponse = true;
}

/** For a change to the journal itself, which so becomes stable together with its response. */
export function recordSuccess(request: Request, file: FileHandle): void {
  record(request, file, Status.OK, '');
}

export function retract({ session, stream }: Request): void {
  session.responses.erase(stream);
}

/** For what has been changed already, so that a failure leaves the change in doubt. */
export async function makeStable(store: Store, ...files: FileHandle[]): Promise<void> {
  const sync = async (file: FileHandle): Promise<void> => {
    try {
      await store.commit(file);
    } catch (error) {
      if (!(error instanceof Refusal && CANNOT_SYNC.includes(error.status)))
        throw new Refusal(Status.IN_DOUBT);
    }
  };
  await Promise.all([...new Set(files)].map(sync));
}

export interface Plan<Result> {
  procedure: Procedure<unknown, Result>;
  /** In the export that changes. */
  file: FileHandle;
  /** Undefined if the change is expected to fail, or to change nothing. */
  intent: () => Intent | undefined;
  /** The result if the server crashes, and the intent comes true. */
  expected: Result;
}

/** `work` makes the change, and makes it stable. Nothing else may alter what the intent looks at meanwhile. */
export async function once<Result>(
  request: Request,
  { procedure, file, intent: intentOf, expected }: Plan<Result>,
  work: () => Promise<Result>,
): Promise<Result> {
  const { server } = request.session;
  const state = server.state.of(file);
  const intent = state.isDurable && !request.store.isReadOnly(file) ? intentOf() : undefined;
  if (!intent) return work();
  record(request, file, Status.OK, request.encode(procedure, expected), intent);
  let result: Result;
  try {
    await state.flush().catch((error: unknown) => {
      // The journal may share a full disk with the export, and these are how space is freed.
      if (intent.kind !== 'removed' && intent.kind !== 'resized') throw error;
    });
    result = await work();
  } catch (error) {
    if (error instanceof Refusal && error.status === Status.IN_DOUBT)
      record(request, file, error.status, '');
    else retract(request);
    throw error;
  }
  // It needs no sync of its own: whatever next alters the same names flushes an intent behind it.
  record(request, file, Status.OK, request.encode(procedure, result));
  return result;
}
