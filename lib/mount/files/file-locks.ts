import { doNothing, unlessAborted } from '../../base/abort.js';
import { type DafsError } from '../../base/errors.js';
import { EVERYTHING, type LockSpan, spanAt } from '../../base/spans.js';
import { Tally } from '../../base/tally.js';
import { holderOf, type Wish } from '../../client/locks/lock-options.js';
import { type MountContext } from '../context.js';
import { type Handle } from './handles.js';
import { LockOwner } from './lock-owner.js';
import { type SharedFile } from './shared-file.js';

/** Of fcntl(2), or else of flock(2), as the kernel names it. */
export function ownerKeyOf(lockOwner: bigint, isWholeFile: boolean): bigint {
  return 2n * lockOwner + BigInt(isWholeFile);
}

/**
 * The locks on one file. The kernel does not say under whose lock a write is made, so when any is
 * lost all of this mount's writes to the file fail, until its owner has let go.
 */
export class FileLocks {
  readonly owners = new Map<bigint, LockOwner>();
  private readonly barring = new Map<LockOwner, DafsError>();
  /** Owners that are ending. Their programs take their locks to be gone already. */
  private readonly ending = new Tally();

  constructor(
    private readonly mount: MountContext,
    private readonly file: SharedFile,
  ) {}

  /** Why nothing may be written, if nothing may. */
  get loss(): DafsError | undefined {
    const [first] = this.barring.values();
    return first;
  }

  async lock(key: bigint, handle: Handle, pid: number, wish: Wish): Promise<void> {
    await unlessAborted(this.ending.idle(), wish.signal);
    const owner = this.owners.get(key) ?? this.add(key, handle);
    owner.handle = handle;
    owner.pid = pid;
    await owner.requests.track(async () => {
      if (!wish.isWrite) await this.finishWrites(owner, wish);
      await owner.lock(wish);
    });
    // What the last holder has written must be seen.
    await this.file.pages.drop();
  }

  async unlock(key: bigint, span: LockSpan): Promise<void> {
    const owner = this.owners.get(key);
    if (!owner) return;
    await owner.requests.track(async () => {
      await this.finishWrites(owner, span);
      await owner.unlock(span);
    });
    if (owner.isSpent) await this.end(key, owner);
  }

  /** With the pid of the holder, if that uses this mount; or 0. */
  async test(
    key: bigint,
    handle: Handle,
    wish: Wish,
  ): Promise<(LockSpan & { isWrite: boolean; pid: number }) | null> {
    await this.ending.idle();
    const own = this.owners.get(key);
    const conflict = await (own?.open ?? handle.open).locker.findConflict(wish);
    if (!conflict) return null;
    const span = spanAt(conflict.position, conflict.length);
    const holder = [...this.owners.values()].find(
      (each) => each !== own && each.held(span).length > 0,
    );
    return { ...span, isWrite: holderOf(conflict).type === 'write', pid: holder?.pid ?? 0 };
  }

  /** A process that closes any descriptor of the file loses its locks, but a thread of it waits on. */
  releaseProcess(lockOwner: bigint): Promise<void> | undefined {
    const key = ownerKeyOf(lockOwner, false);
    const owner = this.owners.get(key);
    if (!owner) return undefined;
    return owner.requests.count > 0 ? this.unlock(key, EVERYTHING) : this.end(key, owner);
  }

  /** The kernel says nothing of the locks that belong to an open file description when that ends. */
  releaseHandle(handle: Handle): Promise<unknown> {
    const own = [...this.owners].filter(([, owner]) => owner.handle === handle);
    return Promise.all(own.map(([key, owner]) => this.end(key, owner)));
  }

  barIfLost({ open }: Handle): void {
    if (open.mode.write)
      for (const [owner, error] of this.barring) open.holding.locks.bar(owner, error);
  }

  private add(key: bigint, handle: Handle): LockOwner {
    const { file, mount } = this;
    const owner: LockOwner = new LockOwner(mount, handle, (error) => {
      this.barring.set(owner, error);
      for (const each of file.handles) this.barIfLost(each);
      // This fails only without a connection, and passes end with their connection.
      file.passes.revokeAll().catch(doNothing);
      mount.warn(
        `process ${owner.pid} has lost its lock, so writes fail until it lets go`,
        file.node,
      );
    });
    this.owners.set(key, owner);
    return owner;
  }

  /** What was written under a lock lands before the lock goes, or fails if that is lost. */
  private async finishWrites(owner: LockOwner, span: LockSpan): Promise<void> {
    if (!owner.lost && !owner.held(span).some(({ isWrite }) => isWrite)) return;
    await this.mount.orphans.idle();
    await this.file.writeBack();
  }

  private async end(key: bigint, owner: LockOwner): Promise<void> {
    if (this.owners.get(key) !== owner) return;
    this.owners.delete(key);
    await this.ending.track(async () => {
      // The owner has gone, so nothing else would ever release its locks.
      await this.finishWrites(owner, EVERYTHING).catch((error: unknown) => {
        owner.handle.losses.ledger.noteLoss(error as DafsError);
      });
      await owner.end();
      if (!this.barring.delete(owner)) return;
      const writers = [...this.file.handles].filter(({ open }) => open.mode.write);
      // This only lets writes through again. Where it fails they stay refused, which programs see.
      await Promise.allSettled(writers.map(({ open }) => open.locker.end(owner, 'release')));
    });
  }
}
