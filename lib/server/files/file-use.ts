import { doNothing } from '../../base/abort.js';
import { Tally } from '../../base/tally.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, NO_STATE_ID, ShareAccess, type StateId } from '../../protocol/types.js';
import { type Answer, type StoreFile } from '../../storage/store.js';
import { type Caller } from '../request.js';
import { type FileUse } from './opens.js';
import { awaitReclaims, whenShared } from './shares.js';
import { Writer } from './writer.js';

export type Direction = 'read' | 'write';

export interface FileName {
  file: FileHandle;
  stateId: StateId;
}

/** `use` has a reader or a writer, as was asked for. */
type Work<T> = (use: FileUse) => Answer<T>;

/** The file is open just for `work`, and for the transfers that it starts. */
async function withUnopened<T>(
  { session, store }: Caller,
  file: FileHandle,
  direction: Direction,
  work: Work<T>,
): Promise<T> {
  const { server, client } = session;
  const write = direction === 'write';
  const share = {
    access: write ? ShareAccess.WRITE : ShareAccess.READ,
    deny: 0,
    deniesDelete: false,
    key: undefined,
  };
  if (!server.grace.isOver) await awaitReclaims(session, file, share);
  const { opened } = await server.quotas.opening(client, false, async () =>
    store.open(file, [], { read: !write, write }),
  );
  server.quotas.charge(client, 'opens', 1);
  const state = server.files.acquire(file);
  const use: FileUse = {
    client,
    state,
    stateId: NO_STATE_ID,
    hasLostLocks: false,
    reader: opened,
    writer: undefined,
    transfers: new Tally(),
  };
  if (write) use.writer = new Writer(server, use, opened);
  try {
    await server.state.of(file).passBarrier(file);
    const start = (): Answer<T> => work(use);
    return await (state.reservations.size === 0
      ? start()
      : whenShared(session, state, share, NO_STATE_ID, start));
  } finally {
    use.transfers
      .idle()
      .then(() => {
        server.quotas.charge(client, 'opens', -1);
        server.files.release(state);
        return opened.close();
      })
      // The reply has gone. A failure changes the file's verifier, which its next commit reports.
      .catch(doNothing);
  }
}

/** Runs `work` on the file that a request names, with or without a state id. */
export async function withFile<T>(
  caller: Caller,
  name: FileName,
  direction: Direction,
  work: Work<T>,
): Promise<T> {
  const { session } = caller;
  session.server.fences.check(session.client, name.file);
  if (name.stateId === NO_STATE_ID && !session.isSide)
    return withUnopened(caller, name.file, direction, work);
  const open = session.opens.get(name.file, name.stateId);
  const file = direction === 'read' ? open.reader : open.writer;
  refuseUnless(file !== undefined, Status.BAD_STATEID);
  return open.transfers.track(async () => work(open));
}

export function withWriter<T>(
  caller: Caller,
  name: FileName,
  work: (writer: Writer) => Answer<T>,
): Promise<T> {
  return withFile(caller, name, 'write', ({ writer }) => work(writer as Writer));
}

export function withReader<T>(
  caller: Caller,
  name: FileName,
  work: (reader: StoreFile) => Answer<T>,
): Promise<T> {
  return withFile(caller, name, 'read', ({ reader }) => work(reader as StoreFile));
}
