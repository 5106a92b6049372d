import { type ByteString } from '../base/byte-string.js';
import { HEADER_BYTES } from '../protocol/header.js';
import { refusal, Refusal, refuseUnless, Status } from '../protocol/status.js';
import { type FileHandle } from '../protocol/types.js';
import { alignUp } from '../protocol/wire.js';
import { MAX_MESSAGE_BYTES } from '../transport/limits.js';
import { Change, type KnownClient } from './clients/known-client.js';
import { type ServerContext } from './context.js';
import { recordSuccess } from './once/intents.js';
import { type Request } from './request.js';
import { WHOLE_EXPORT } from './state/records.js';
import { exportIdOf } from './state/server-state.js';

/** A list must fit in one response. */
const MAX_LIST_BYTES = MAX_MESSAGE_BYTES - HEADER_BYTES - 16;

export type FenceList = ReadonlySet<ByteString>;

export interface FenceTarget {
  file: FileHandle;
  isWholeExport: boolean;
}

function keyOf({ file, isWholeExport }: FenceTarget): ByteString {
  return isWholeExport ? exportIdOf(file) : file;
}

/** Who may use which file or export (draft section 4.4.4). A client must be on both lists. */
export class Fences {
  /** By file handle, or by the id of an export. */
  private readonly lists = new Map<ByteString, FenceList>();

  constructor(private readonly server: ServerContext) {}

  get isEmpty(): boolean {
    return this.lists.size === 0;
  }

  async load(): Promise<void> {
    for (const [root, { fences }] of this.server.state.byRoot) {
      for (const [recorded, row] of [...fences.rows]) {
        const isWholeExport = recorded === WHOLE_EXPORT;
        // A file system that is mounted inside the export may have got another device number.
        const file = isWholeExport
          ? root
          : ((await this.server.store.recall(recorded, row.place, 0)) ?? recorded);
        this.lists.set(keyOf({ file, isWholeExport }), new Set(row.ids));
        if (isWholeExport || file === recorded) continue;
        fences.delete(recorded);
        fences.set(file, row);
      }
    }
  }

  get(target: FenceTarget): FenceList | undefined {
    return this.lists.get(keyOf(target));
  }

  admits({ fenceId }: KnownClient, handle: FileHandle): boolean {
    if (this.lists.size === 0) return true;
    const file = this.server.store.subjectOf(handle);
    return (
      this.lists.get(file)?.has(fenceId) !== false &&
      this.lists.get(exportIdOf(file))?.has(fenceId) !== false
    );
  }

  check(client: KnownClient, file: FileHandle): void {
    refuseUnless(this.admits(client, file), Status.FENCED);
  }

  /** Runs a change to files, if the client may make it, so that `change` waits for it. */
  async guard<T>(
    client: KnownClient,
    files: readonly FileHandle[],
    work: () => Promise<T>,
  ): Promise<T> {
    for (const file of files) this.check(client, file);
    const change = new Change(
      client,
      files.map((file) => this.server.store.subjectOf(file)),
    );
    try {
      return await work();
    } finally {
      change.end();
    }
  }

  /** Settles when the new list is stable, and nothing that it forbids can still land. */
  async change(request: Request, target: FenceTarget, list: FenceList | undefined): Promise<void> {
    const { store, state } = this.server;
    const { file, isWholeExport } = target;
    const ids = [...(list ?? [])];
    if (ids.reduce((sum, id) => sum + 4 + alignUp(4 + id.length, 8), 0) > MAX_LIST_BYTES)
      throw refusal('E2BIG');
    const { fences, journal } = state.of(file);
    const row = isWholeExport ? WHOLE_EXPORT : file;
    if (list) {
      fences.set(row, { place: isWholeExport ? [] : store.placeOf(file), ids });
      this.lists.set(keyOf(target), list);
      this.server.lender.endFencedLoans();
    } else {
      fences.delete(row);
      this.lists.delete(keyOf(target));
    }
    recordSuccess(request, file);
    const [flushed] = await Promise.allSettled([journal.flush(), this.drain(keyOf(target), list)]);
    // It is in force, and will be written when that is possible.
    if (flushed.status === 'rejected') throw new Refusal(Status.IN_DOUBT);
  }

  /** For a file that nobody can reach any more. */
  discard(file: FileHandle): void {
    if (this.lists.delete(file)) this.server.state.of(file).fences.delete(file);
  }

  /** Also those that an earlier change has removed: it may still be waiting for them. */
  private async drain(key: ByteString, list: FenceList | undefined): Promise<void> {
    const { clients, clock } = this.server;
    const removed = [...clients.byKey.values()].filter(
      ({ fenceId }) => list?.has(fenceId) === false,
    );
    // Held writes are refused now, or they would land if their client were let in again in time.
    for (const { sessions } of removed) for (const { batches } of sessions) batches.flush();
    await Promise.all(
      removed.map((client) =>
        client.drain(clock, ({ files }) => files.some((file) => file.startsWith(key))),
      ),
    );
  }
}
