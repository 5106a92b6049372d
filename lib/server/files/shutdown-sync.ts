import { concurrently } from '../../base/concurrently.js';
import { type ServerContext } from '../context.js';
import { type FileState } from './file-states.js';

const AT_ONCE = 64;
/** This many files are synced soon enough for no client to notice. */
const FEW_FILES = 256;

/**
 * Syncs the files that are open for writing when the server stops. With thousands of them that can
 * take longer than a lease, so they are synced while the clients are still served and keep their
 * locks. Only those that are written meanwhile are synced again after the sessions have closed.
 */
export class ShutdownSync {
  /** The files that have been synced, each with the `passes` of its write gate before that. */
  private readonly synced = new Map<FileState, number>();
  private hasFailed = false;

  constructor(private readonly server: ServerContext) {}

  /** Call it before the sessions are closed. */
  async begin(): Promise<void> {
    const files = this.unsynced();
    if (files.length > FEW_FILES) await this.sync(files);
  }

  /** Call it when nothing can be written any more. Returns whether every sync has succeeded. */
  async finish(): Promise<boolean> {
    await this.sync(this.unsynced());
    return !this.hasFailed;
  }

  private unsynced(): FileState[] {
    const { clients, state } = this.server;
    const opens = [...clients.byKey.values()].flatMap((client) => client.opens.all());
    const files = new Set(opens.filter(({ writer }) => writer).map((open) => open.state));
    return [...files].filter(
      (each) => state.of(each.file).isDurable && this.synced.get(each) !== each.writeGate.passes,
    );
  }

  private sync(files: readonly FileState[]): Promise<void> {
    return concurrently(files, AT_ONCE, async (each) => {
      // A write that is running now counts as a pass when it ends, and so leads to another sync.
      this.synced.set(each, each.writeGate.passes);
      try {
        await this.server.store.commit(each.file);
      } catch {
        // The stop is then not recorded as a clean one, and the store changes the file's write
        // verifier. That is how its clients learn that their writes may be lost.
        this.hasFailed = true;
      }
    });
  }
}
