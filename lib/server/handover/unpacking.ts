// Gives a running server a fileset's parcel. Its clients then reclaim as they would after a restart.
import { type FileHandle } from '../../protocol/types.js';
import { ANY_PRINCIPAL } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { stateIdOf } from '../files/opens.js';
import { lockOfRecord, recordLocks } from '../locks/lock-records.js';
import { type Lock } from '../locks/lock.js';
import { type Parcel } from '../state/records.js';

export interface Delivery {
  readonly fileset: string;
  readonly root: FileHandle;
  /** By the handles of the parcel. Its undo logs must be on the shelf. */
  readonly handles: ReadonlyMap<FileHandle, FileHandle>;
  /** Makes the caller's own record, which reaches the disk with all the rest or not at all. */
  record(): void;
}

/** None of the fileset's clients may join before this has settled. */
export async function unpack(
  server: ServerContext,
  parcel: Parcel,
  delivery: Delivery,
): Promise<void> {
  const { clients, claims, fences, locks, responses } = server;
  const { fileset, root, handles } = delivery;
  const state = server.state.of(root);
  // Those of an earlier stay, which this server has found in its journal.
  const ghosts = [...clients.byKey.values()].filter((client) => client.fileset === fileset);
  await Promise.all(ghosts.map((client) => clients.forget(client)));
  const files = [];
  for (const packed of parcel.files) {
    const file = handles.get(packed.file) as FileHandle;
    const durable: Lock[] = [];
    for (const record of packed.locks)
      durable.push(
        await lockOfRecord(server, file, {
          ...record,
          stateId: stateIdOf(record.client, file, record.owner),
        }),
      );
    files.push({ ...packed, file, durable });
  }

  delivery.record();
  for (const { key, ...record } of parcel.clients) {
    clients.expect(key, record);
    for (const each of server.state.durable) each.clients.set(key, record);
  }
  for (const {
    id,
    client,
    principal = ANY_PRINCIPAL,
    isSuperseded,
    responses: kept,
  } of parcel.sessions) {
    const session = responses.open(id, client, principal, isSuperseded);
    for (const [stream, response] of kept) session.record(stream, state, response);
    responses.freeze(session);
  }
  fences.set(
    fences.targetOfFileset(fileset, root),
    parcel.fence ? new Set(parcel.fence) : undefined,
  );
  const locked = files.flatMap(({ file, fence, claims: claimed, durable }) => {
    if (fence) fences.set({ file, isWholeExport: false }, new Set(fence));
    for (const [key, kinds] of claimed) {
      const client = clients.byKey.get(key);
      if (client) claims.adopt(client, file, kinds);
    }
    if (durable.length === 0) return [];
    const adopted = locks.adopt(file, durable);
    recordLocks(server, adopted, durable);
    return adopted;
  });
  await state.journal.insist();
  await locks.breakOrphans(locked);
}
