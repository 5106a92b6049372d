import { type MountContext } from '../context.js';
import { type Node } from '../nodes.js';
import { FuseOption } from '../records.js';
import { type Request } from '../request.js';
import { FileLocks } from './file-locks.js';
import { type Handle } from './handles.js';
import { Pages } from './pages.js';
import { Passes } from './passes.js';

/** What all the opens of one file have in common. */
export class SharedFile {
  readonly handles = new Set<Handle>();
  readonly pages: Pages;
  readonly passes: Passes;
  readonly locks: FileLocks;
  /** The writes of mapped pages that are on their way to the server. */
  readonly writeBacks = new Set<Promise<void>>();
  private writers = 0;

  constructor(
    mount: MountContext,
    readonly node: Node,
  ) {
    this.pages = new Pages(mount.kernel, node);
    this.passes = new Passes(this);
    this.locks = new FileLocks(mount, this);
  }

  /** Only then can pages be changed through a mapping. */
  get hasWriters(): boolean {
    return this.writers > 0;
  }

  /** Sends what programs have stored in mappings to the server, and waits until it has landed. */
  async writeBack(): Promise<void> {
    if (this.hasWriters && this.pages.mayBeCached) await this.pages.drop();
    // Some kernels do not wait for the pages that they had begun to write before. A write that fails
    // is recorded in the file's ledger, which reports it to fsync(2) and close(2).
    await Promise.allSettled(this.writeBacks);
  }

  /** For a read or write. Gives what must be waited for before the kernel has pages of the file. */
  makeWayFor(request: Request): Promise<void> | undefined {
    if (!request.has(FuseOption.FILLS_CACHE)) return undefined;
    this.pages.noteFill();
    return this.passes.giveWayToPages();
  }

  add(handle: Handle): void {
    this.handles.add(handle);
    if (handle.open.mode.write) this.writers++;
    this.locks.barIfLost(handle);
  }

  remove(handle: Handle): Promise<unknown> {
    this.handles.delete(handle);
    if (handle.open.mode.write) this.writers--;
    this.passes.forget(handle);
    return this.locks.releaseHandle(handle);
  }
}
