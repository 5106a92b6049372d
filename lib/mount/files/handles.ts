import { doNothing } from '../../base/abort.js';
import { type OpenFile } from '../../client/open-file.js';
import { type MountContext } from '../context.js';
import { type Node } from '../nodes.js';
import { type LossWatch } from './ledger.js';
import { SharedFile } from './shared-file.js';

/** One open file description of the kernel, and its open on the server. */
export interface Handle {
  readonly id: number;
  readonly file: SharedFile;
  readonly open: OpenFile;
  readonly bypassesCache: boolean;
  readonly losses: LossWatch;
}

export class Handles {
  private readonly byId = new Map<number, Handle>();
  private lastId = 0;

  constructor(private readonly mount: MountContext) {}

  /** Open directories take theirs from here too. */
  nextId(): number {
    return ++this.lastId;
  }

  get(id: number): Handle {
    return this.byId.get(id) as Handle;
  }

  find(id: number): Handle | undefined {
    return this.byId.get(id);
  }

  all(): Handle[] {
    return [...this.byId.values()];
  }

  add(node: Node, open: OpenFile, bypassesCache: boolean): Handle {
    const file = (node.file ??= new SharedFile(this.mount, node));
    const losses = this.mount.ledgers.watch(node);
    open.holding.writes = losses.ledger;
    losses.ledger.noteCarried(open.link.formerVerifiers);
    const handle = { id: this.nextId(), file, open, bypassesCache, losses };
    this.byId.set(handle.id, handle);
    file.add(handle);
    return handle;
  }

  async close(handle: Handle): Promise<void> {
    if (!this.byId.delete(handle.id)) return;
    // No program waits for this. The ledger keeps lost and unsynced writes for the next fsync(2) or
    // the unmount, and the client closes the file again when it has a connection.
    await Promise.all([handle.file.remove(handle), handle.open.close().catch(doNothing)]);
    this.mount.ledgers.release(handle.losses.ledger);
  }
}
