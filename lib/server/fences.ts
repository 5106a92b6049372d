import { type ByteString } from '../base/byte-string.js';
import { HEADER_BYTES } from '../protocol/header.js';
import { refusal, Refusal, refuseUnless, Status } from '../protocol/status.js';
import { type FileHandle, fileHandle } from '../protocol/types.js';
import { alignUp } from '../protocol/wire.js';
import { type Place, storeIdOf } from '../storage/store.js';
import { MAX_MESSAGE_BYTES } from '../transport/limits.js';
import { Change, type KnownClient } from './clients/known-client.js';
import { type ServerContext } from './context.js';
import { recordSuccess } from './once/intents.js';
import { type Request } from './request.js';
import { WHOLE_EXPORT } from './state/records.js';
import { logFence } from './watch/events.js';

/** A list must fit in one response. */
const MAX_LIST_BYTES = MAX_MESSAGE_BYTES - HEADER_BYTES - 16;

export type FenceList = ReadonlySet<ByteString>;

export interface FenceTarget {
  file: FileHandle;
  isWholeExport: boolean;
  /** With `isWholeExport`: only as far as this fileset goes. */
  fileset?: string | undefined;
}

/** How the handles of the files that it concerns begin. */
function reachOf({ file, isWholeExport }: FenceTarget): ByteString {
  return isWholeExport ? storeIdOf(file) : file;
}

function keyOf(target: FenceTarget): ByteString {
  return target.fileset ?? reachOf(target);
}

function rowOf({ file, isWholeExport, fileset }: FenceTarget): ByteString {
  return fileset ?? (isWholeExport ? WHOLE_EXPORT : file);
}

/** Who may use which file or export (draft section 4.4.4). A client must be on every list. */
export class Fences {
  /** By file handle, or by the id of an export or a fileset. */
  private readonly lists = new Map<ByteString, FenceList>();

  constructor(private readonly server: ServerContext) {}

  get isEmpty(): boolean {
    return this.lists.size === 0;
  }

  async load(): Promise<void> {
    for (const [root, { fences }] of this.server.state.byRoot) {
      for (const [recorded, row] of [...fences.rows]) {
        if (recorded !== WHOLE_EXPORT && recorded.length < fileHandle.size) {
          this.lists.set(recorded, new Set(row.ids));
          continue;
        }
        const isWholeExport = recorded === WHOLE_EXPORT;
        const file = isWholeExport ? root : await this.handleAfterRestart(recorded, row.place);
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

  /** The files that have a list of their own. */
  files(): FileHandle[] {
    return [...this.lists.keys()].filter(({ length }) => length === fileHandle.size);
  }

  admits({ fenceId, fileset }: KnownClient, handle: FileHandle): boolean {
    const { lists, server } = this;
    if (lists.size === 0) return true;
    const file = server.store.subjectOf(handle);
    return (
      lists.get(file)?.has(fenceId) !== false &&
      lists.get(storeIdOf(file))?.has(fenceId) !== false &&
      lists.get(fileset ?? server.cell?.filesetAt(file) ?? '')?.has(fenceId) !== false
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
    refuseUnless(!client.isReleased, Status.EXPIRED);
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
    const ids = [...(list ?? [])];
    if (ids.reduce((sum, id) => sum + 4 + alignUp(4 + id.length, 8), 0) > MAX_LIST_BYTES)
      throw refusal('E2BIG');
    const state = this.server.state.of(target.file);
    // A file's first list needs free space. The export's list, and one that replaces another, may
    // use the journal's reserve, because their number is bounded.
    if (list && !target.isWholeExport && !this.get(target) && state.isShortOfSpace)
      await state.checkRoom();
    this.set(target, list);
    recordSuccess(request, target.file);
    logFence(request.session, target, list);
    const flushed = Promise.allSettled([state.flush()]);
    await this.drain(reachOf(target), list);
    // It is in force, and will be written when that is possible.
    if ((await flushed)[0].status === 'rejected') throw new Refusal(Status.IN_DOUBT);
  }

  /** It is not yet flushed, and what it forbids may still land. */
  set(target: FenceTarget, list: FenceList | undefined): void {
    const { store, state, lender } = this.server;
    const { file, isWholeExport } = target;
    const { fences } = state.of(file);
    if (list) {
      fences.set(rowOf(target), {
        place: isWholeExport ? [] : (store.lastPlaceOf(file) ?? []),
        ids: [...list],
      });
      this.lists.set(keyOf(target), list);
      lender.endFencedLoans();
    } else {
      fences.delete(rowOf(target));
      this.lists.delete(keyOf(target));
    }
  }

  /** The list of a fileset whose root this is. One that is a whole export has the export's. */
  targetOfFileset(fileset: string, root: FileHandle): FenceTarget {
    const isExport = this.server.store.rootOf(root) === root;
    return { file: root, isWholeExport: true, fileset: isExport ? undefined : fileset };
  }

  /** For a file that nobody can reach any more. */
  discard(file: FileHandle): void {
    if (this.lists.delete(file)) this.server.state.of(file).fences.delete(file);
  }

  /**
   * A file system that is mounted inside the export may have got another device number. On one whose
   * handles do not last, the list goes to the file at its place, so that nobody is let in by mistake.
   */
  private async handleAfterRestart(recorded: FileHandle, place: Place): Promise<FileHandle> {
    const { store } = this.server;
    const found = await store.recall(recorded, place, 0);
    return found ?? (await store.successorOf(recorded, place)) ?? recorded;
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
