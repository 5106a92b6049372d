// Makes files and directories stable, also those that the server cannot open.
import { refusal, Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { callOrRefuse, FileCall } from '../native/file-call.js';
import { ignoreDeadEnd } from '../store.js';
import { OPEN_DIRECTORY, openFlagsOf, type Presence } from './calls.js';
import { DEVICE_BYTES } from './file-status.js';
import { type Node } from './node-table.js';
import { type Reached, type Tree } from './tree.js';

const LACK_OF_SPACE = [refusal('ENOSPC').status, refusal('EDQUOT').status];
const TEMPORARY_FILE = openFlagsOf({ unlinked: true });

function hasStatus(error: unknown, ...statuses: number[]): error is Refusal {
  return error instanceof Refusal && statuses.includes(error.status);
}

/** A sync can fail with any errno, but a caller would take ESTALE or EACCES for a refusal to try. */
function failureOfSync(error: unknown): unknown {
  const isClear = !(error instanceof Refusal) || LACK_OF_SPACE.includes(error.status);
  return isClear ? error : new Refusal(Status.IO);
}

/** Opens the file or directory for as long as `work` takes, unless it is open. */
export async function withDescriptors(
  tree: Tree,
  node: Node,
  work: (descriptors: number[]) => Promise<void>,
): Promise<void> {
  // The root's own descriptor is an O_PATH one, which cannot be synced.
  if (node.descriptors.length > 0 && node !== tree.root) return work(node.descriptors);
  const open = (flags: number): Promise<Reached> =>
    tree.follow(node.handle, [], FileCall.OPEN, flags, 0);
  const { file } = await open(openFlagsOf({ read: true })).catch((error: unknown) => {
    if (hasStatus(error, Status.ISDIR)) return open(OPEN_DIRECTORY);
    if (hasStatus(error, Status.ACCES)) return open(openFlagsOf({ write: true }));
    throw error;
  });
  try {
    await work([file]);
  } finally {
    await callOrRefuse(FileCall.CLOSE, file);
  }
}

export class Syncs {
  constructor(
    /** With the server's own permissions. */
    private readonly tree: Tree,
    private readonly checkPresence: () => Promise<Presence>,
    /** Hears that unstable writes may have been lost. */
    private readonly onLoss: () => Promise<void>,
  ) {}

  // The kernel reports a failed write-back once. So one sync of a file runs at a time, and a
  // failure changes the file's verifier, which tells every other writer too.
  syncFile(node: Node): Promise<void> {
    const start = (): Promise<void> => {
      node.nextSync = undefined;
      return (node.runningSync = this.syncNow(node).finally(() => (node.runningSync = undefined)));
    };
    return (node.nextSync ??= Promise.allSettled([node.runningSync]).then(start));
  }

  /** Uses syncfs(2), which needs only some descriptor on the same file system as the file. */
  async syncFileSystem(file: FileHandle): Promise<void> {
    const descriptor = await this.openNear(file);
    try {
      await this.unlessRemoved(callOrRefuse(FileCall.SYNC_ALL, descriptor));
    } catch (error) {
      throw failureOfSync(error);
    } finally {
      await callOrRefuse(FileCall.CLOSE, descriptor);
    }
  }

  /** Tells the file's writers, in this run and the next, that unstable writes may have been lost. */
  noteLoss(node: Node): Promise<void> {
    this.tree.nodes.noteLoss(node);
    return this.onLoss();
  }

  private syncNow(node: Node): Promise<void> {
    // The oldest descriptor hears of every error since any of them was opened.
    return withDescriptors(this.tree, node, async ([oldest = 0]) => {
      const synced = callOrRefuse(FileCall.SYNC, oldest).catch((error: unknown) => {
        // Some file systems cannot sync a single directory.
        if (!hasStatus(error, Status.INVAL, Status.NOTSUPP)) throw error;
        return callOrRefuse(FileCall.SYNC_ALL, oldest);
      });
      try {
        await this.unlessRemoved(synced);
      } catch (error) {
        await this.noteLoss(node);
        throw failureOfSync(error);
      }
    });
  }

  /** The open files of a removed export can still be synced, but nobody will find them again. */
  private async unlessRemoved(sync: Promise<void>): Promise<void> {
    // If the check itself fails, the sync's own result stands.
    const presence = this.checkPresence().catch(() => undefined);
    await sync;
    refuseUnless((await presence) !== 'removed', Status.IO);
  }

  /** Opens a directory at or above the place where the file was last seen, or a new file in one. */
  private async openNear(file: FileHandle): Promise<number> {
    const { tree } = this;
    const device = tree.nodes.identityOf(file).slice(0, DEVICE_BYTES);
    const place = tree.nodes.lastNamesOf(file) ?? [];
    // A server that may not read a directory can still make a file with no name in it.
    for (const flags of [OPEN_DIRECTORY, TEMPORARY_FILE]) {
      for (let depth = place.length; depth >= 0; depth--) {
        const opened = await tree
          .follow(tree.root.handle, place.slice(0, depth), FileCall.OPEN, flags, 0o600)
          .catch(ignoreDeadEnd);
        if (opened?.status.identity.startsWith(device)) return opened.file;
        if (opened) await callOrRefuse(FileCall.CLOSE, opened.file);
      }
    }
    throw new Refusal(Status.IO);
  }
}
