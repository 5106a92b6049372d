// Keeps the response cache and the file system in agreement (draft section 5.2.4). An intent is
// stable before its change is made, and the change is stable before its response is recorded. After
// a crash, settle.ts looks at the file system to see which intents came true.
import { type ByteString } from '../../base/byte-string.js';
import { type Procedure } from '../../protocol/procedure.js';
import { Refusal, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Namespace } from '../../storage/namespace.js';
import { type Answer, type Store } from '../../storage/store.js';
import { type Request } from '../request.js';
import { type ExportState } from '../state/export-state.js';
import { type Intent, type Spot } from '../state/records.js';

/** With these, the file could not be opened to sync it: it has moved, or the server may not read it. */
const CANNOT_OPEN: readonly number[] = [
  Status.STALE,
  Status.FHEXPIRED,
  Status.NOENT,
  Status.ACCES,
  Status.ISDIR,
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

/** Runs the steps that follow a change. A plain refusal would say that nothing has changed. */
export async function afterChange<T>(steps: () => Answer<T>): Promise<T> {
  try {
    return await steps();
  } catch (error) {
    throw error instanceof Refusal ? new Refusal(Status.IN_DOUBT) : error;
  }
}

/**
 * Sets the attributes that a request gave for its new file. As in NFS, one that the caller may not
 * set gives PERM, and the file stays. Any other failure leaves the creation in doubt.
 */
export async function afterCreation(setUp: () => Answer<void>): Promise<void> {
  try {
    await setUp();
  } catch (error) {
    const isInDoubt = error instanceof Refusal && error.status !== Status.PERM;
    throw isInDoubt ? new Refusal(Status.IN_DOUBT) : error;
  }
}

/** Syncs the file, or its whole file system if the file cannot be opened. Rejects with a Refusal. */
export async function syncFileOrFileSystem(store: Namespace, file: FileHandle): Promise<void> {
  if (store.isAttribute(file)) return; // Changes to extended attributes are not promised to be stable.
  try {
    await store.commit(file);
  } catch (error) {
    if (!(error instanceof Refusal && CANNOT_OPEN.includes(error.status))) throw error;
    await store.syncAll(file);
  }
}

/** For what has been changed already, so that a failure leaves the change in doubt. */
export async function makeStable(store: Namespace, ...files: FileHandle[]): Promise<void> {
  await afterChange(() =>
    Promise.all([...new Set(files)].map((file) => syncFileOrFileSystem(store, file))),
  );
}

/**
 * Call this right after an intent on a file's size or data has been replaced by its outcome. A write
 * could mislead a restart about that intent, so none is made until the outcome is stable.
 */
export async function recordOutcome(state: ExportState, file: FileHandle): Promise<void> {
  state.addBarrier(file);
  if (state.isDurable) await state.journal.tryFlush();
}

function freesSpace(intent: Intent): boolean {
  return intent.kind === 'removed' || intent.kind === 'resized';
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
  if (state.isShortOfSpace && !freesSpace(intent)) await state.checkRoom();
  record(request, file, Status.OK, request.encode(procedure, expected), intent);
  let result: Result;
  try {
    await state.flush();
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
