// Keeps writes from being lost in silence, also after the descriptor that made them is closed.
import { performance } from 'node:perf_hooks';

import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { DafsError } from '../../base/errors.js';
import { isStale } from '../../client/cell/detours.js';
import { lostWrites, WriteTracker } from '../../client/io/write-tracker.js';
import { type Link } from '../../client/link.js';
import { COMMIT } from '../../protocol/procedures/data.js';
import { RECALL_HANDLE } from '../../protocol/procedures/recovery.js';
import { type FileHandle } from '../../protocol/types.js';
import { type MountContext } from '../context.js';
import { type Node } from '../nodes.js';

/** By then the server's kernel is writing a closed file anyway. */
const SYNC_AFTER_MS = 30_000;
const SYNCS_AT_ONCE = 32;
const SEARCHES_AT_ONCE = 1024;

/** One file's unstable writes, through whichever descriptor. It counts losses, and throws none. */
export class Ledger extends WriteTracker {
  losses = 0;
  /** How many of those some program has heard of. */
  told = 0;
  watchers = 0;
  releasedAt = 0;

  constructor(
    private readonly mount: MountContext,
    public node: Node,
  ) {
    super();
  }

  override async sync(commit: () => Promise<ByteString>): Promise<void> {
    const wasDirty = this.isDirty;
    await super.sync(commit).catch((error: unknown) => {
      const isRefused = error instanceof DafsError && error.status !== undefined;
      if (wasDirty && isRefused && !isStale(error)) this.noteLoss(error);
      throw error;
    });
  }

  override report(): void {
    try {
      super.report();
    } catch (error) {
      this.noteLoss(error as DafsError);
    }
  }

  noteLoss({ reason }: DafsError): void {
    this.losses++;
    if (!this.node.isRemoved) this.mount.warn(`writes may be lost: ${reason}`, this.node);
  }
}

/** As on Linux, each descriptor's fsync hears of a loss once; and of an earlier one if nobody has. */
export class LossWatch {
  private heard: number;
  private readonly beforeOpen: number;

  constructor(readonly ledger: Ledger) {
    ledger.report();
    this.heard = ledger.told;
    this.beforeOpen = ledger.losses;
  }

  /** Throws if there is news. */
  checkAtSync(): void {
    const { ledger, heard } = this;
    this.heard = ledger.told = ledger.losses;
    if (heard < ledger.losses) throw lostWrites();
  }

  /** It stays news, since this may be the close of a copy whose result nobody looks at. */
  checkAtClose(): void {
    this.ledger.report();
    if (Math.max(this.heard, this.beforeOpen) < this.ledger.losses) throw lostWrites();
  }

  /** What was lost no longer matters. */
  noteEmptied(): void {
    this.ledger.report();
    this.heard = this.ledger.told = this.ledger.losses;
  }
}

/** Of the files that are open, that have unstable writes, or whose loss nobody has heard of. */
export class Ledgers {
  private readonly byHandle = new Map<FileHandle, Ledger>();
  private readonly timer = setInterval(() => void this.syncOld(), SYNC_AFTER_MS / 3).unref();
  private isSyncing = false;

  constructor(private readonly mount: MountContext) {}

  /** Follow with `release`. */
  watch(node: Node): LossWatch {
    const ledger = this.byHandle.get(node.handle) ?? new Ledger(this.mount, node);
    this.byHandle.set(node.handle, ledger);
    ledger.node = node;
    ledger.watchers++;
    return new LossWatch(ledger);
  }

  /** For a file that has got another handle. */
  rekey(former: FileHandle, present: FileHandle): void {
    const ledger = this.byHandle.get(former);
    if (!ledger || this.byHandle.has(present)) return;
    this.byHandle.delete(former);
    this.byHandle.set(present, ledger);
  }

  release(ledger: Ledger): void {
    ledger.watchers--;
    ledger.releasedAt = performance.now();
    this.dropIfDone(ledger);
  }

  /** Syncs all. Gives the files whose writes are not known to be stable, unless an fsync has said so. */
  async close(): Promise<Node[]> {
    clearInterval(this.timer);
    await this.sync([...this.byHandle.values()]);
    return [...this.byHandle.values()].filter(isOwed).map(({ node }) => node);
  }

  private async syncOld(): Promise<void> {
    if (this.isSyncing) return;
    const before = performance.now() - SYNC_AFTER_MS;
    this.isSyncing = true;
    await this.sync(
      [...this.byHandle.values()].filter((each) => each.watchers === 0 && each.releasedAt < before),
    );
    this.isSyncing = false;
  }

  /** Files that are no longer where they were come last and together, so that they share a search. */
  private async sync(all: Ledger[]): Promise<void> {
    const missing: Ledger[] = [];
    await concurrently(all, SYNCS_AT_ONCE, (ledger) =>
      this.syncOne(ledger, (error) => {
        missing.push(ledger);
        // An error without a status leaves the ledger dirty.
        throw new DafsError('ESTALE', undefined, { cause: error });
      }),
    );
    await concurrently(missing, SEARCHES_AT_ONCE, (ledger) =>
      this.syncOne(ledger, async (_, link) => {
        // If the search fails too, another client has removed the file, so it needs no sync.
        const path = this.mount.remote.namesOf(ledger.node) ?? [];
        await link.session.call(RECALL_HANDLE, { file: ledger.node.handle, path });
      }),
    );
  }

  /** `onStale` throws, or makes the file's handle usable. */
  private async syncOne(
    ledger: Ledger,
    onStale: (error: unknown, link: Link) => Promise<void>,
  ): Promise<void> {
    const { remote } = this.mount;
    const commit = async (): Promise<ByteString> => {
      const link = await remote.ownLinkTo(ledger.node);
      const send = (): Promise<{ verifier: ByteString }> =>
        remote.call(link, ledger.node, COMMIT, { position: 0n, length: 0 });
      const { verifier } = await send().catch(async (error: unknown) => {
        if (!isStale(error)) throw error;
        await onStale(error, link);
        return send();
      });
      ledger.noteCarried(link.formerVerifiers);
      return verifier;
    };
    // The ledger counts a refusal as a loss. Without an answer it stays dirty, and is synced again.
    if (ledger.isDirty && !ledger.node.isRemoved) await ledger.sync(commit).catch(doNothing);
    ledger.report();
    this.dropIfDone(ledger);
  }

  private dropIfDone(ledger: Ledger): void {
    const { handle } = ledger.node;
    if (ledger.watchers === 0 && !isOwed(ledger) && this.byHandle.get(handle) === ledger)
      this.byHandle.delete(handle);
  }
}

function isOwed({ node, isDirty, told, losses }: Ledger): boolean {
  return !node.isRemoved && (isDirty || told < losses);
}
