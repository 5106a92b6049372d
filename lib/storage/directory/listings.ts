// Listing directories. A cookie is the kernel's own offset, moved past the reserved ones, so a listing
// needs nothing kept for it. But some file systems keep offsets stable only for one descriptor, so
// that is kept while it can be.
import { randomBytes } from 'node:crypto';

import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { systemClock } from '../../base/clock.js';
import { softLimit } from '../../base/process-limits.js';
import { Refusal, refuseOnError, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { alignUp, wireMemory } from '../../protocol/wire.js';
import { callOrRefuse, FileCall } from '../native/file-call.js';
import { type Entry, FIRST_COOKIE, type ListRequest, type Page } from '../store.js';
import { callOnPath, OPEN_DIRECTORY } from './calls.js';
import { FILE_STATUS_BYTES, readFileStatus, TYPE_BY_MODE } from './file-status.js';
import { type Node } from './node-table.js';
import { type Tree } from './tree.js';

interface Listing {
  /** The descriptor serves only the user who opened it. */
  readonly tree: Tree;
  readonly node: Node;
  readonly descriptor: number;
  cancelTimer: () => void;
}

/** Each keeps a descriptor open, and listings that clients abandon must not use those up. */
const MAX_KEPT = 128;
const KEEP_MS = 60_000;
const COOKIE_BIAS = BigInt(FIRST_COOKIE);
const ENTRY_BYTES = 24;

export class Listings {
  /** By verifier, oldest first. One that is in use is not here. */
  private readonly kept = new Map<ByteString, Listing>();
  private readonly maxKept = Math.min(Math.ceil(softLimit('open files') / 32), MAX_KEPT);

  async page(tree: Tree, directory: FileHandle, request: ListRequest): Promise<Page> {
    const { cookie, budgetBytes, entryBytes, withAttributes } = request;
    const offset = cookie === 0n ? 0n : cookie - COOKIE_BIAS;
    if (offset !== BigInt.asUintN(63, offset)) throw new Refusal(Status.BAD_COOKIE);
    const verifier = cookie === 0n ? randomBytes(8).toString('latin1') : request.verifier;
    const kept = this.kept.get(verifier);
    const isKept = kept?.node.handle === directory && kept.tree === tree;
    const listing =
      (isKept ? this.take(verifier) : undefined) ?? (await this.open(tree, directory));

    const { error, depth, data } = await callOnPath(FileCall.LIST, [
      listing.descriptor,
      offset,
      budgetBytes,
      entryBytes,
      BigInt(withAttributes),
    ]);
    const ended = depth === 1;
    if (error !== 0 || ended) await this.close(listing);
    else this.keep(verifier, listing);
    refuseOnError(error);
    return { entries: this.readEntries(data, listing), ended, verifier };
  }

  async closeAll(): Promise<void> {
    await Promise.all([...this.kept.keys()].map((verifier) => this.drop(verifier)));
  }

  private async open(tree: Tree, directory: FileHandle): Promise<Listing> {
    const { node, file } = await tree.follow(directory, [], FileCall.OPEN, OPEN_DIRECTORY, 0);
    return { tree, node, descriptor: file, cancelTimer: doNothing };
  }

  private keep(verifier: ByteString, listing: Listing): void {
    const [oldest = ''] = this.kept.keys();
    void this.drop(this.kept.has(verifier) || this.kept.size < this.maxKept ? verifier : oldest);
    listing.cancelTimer = systemClock.after(KEEP_MS, () => void this.drop(verifier));
    this.kept.set(verifier, listing);
  }

  private take(verifier: ByteString): Listing | undefined {
    const listing = this.kept.get(verifier);
    this.kept.delete(verifier);
    listing?.cancelTimer();
    return listing;
  }

  private async drop(verifier: ByteString): Promise<void> {
    const listing = this.take(verifier);
    if (listing) await this.close(listing);
  }

  private close({ descriptor }: Listing): Promise<void> {
    // Nothing was written through it, and the descriptor is gone even if closing fails.
    return callOrRefuse(FileCall.CLOSE, descriptor).catch(doNothing);
  }

  /** Reads the ListedEntries of csrc/storage/entries.h. */
  private readEntries(data: Buffer, { tree, node: directory }: Listing): Entry[] {
    const memory = wireMemory(data);
    const entries: Entry[] = [];
    for (let at = 0; at < data.length;) {
      const status =
        data.readUint16LE(at + 22) === 0 ? undefined : readFileStatus(memory, at + ENTRY_BYTES);
      const nameAt = at + ENTRY_BYTES + (status ? FILE_STATUS_BYTES : 0);
      const name = data.toString('latin1', nameAt, nameAt + data.readUint32LE(at + 16));
      const attributes = status?.attributes ?? {
        type: TYPE_BY_MODE.get(data.readUint16LE(at + 20)),
        fileId: data.readBigUint64LE(at + 8),
      };
      if (status)
        attributes.handle = tree.nodes.note(status.identity, [...directory.names, name]).handle;
      entries.push({ name, cookie: data.readBigUint64LE(at) + COOKIE_BIAS, attributes });
      at = alignUp(nameAt + name.length, 8);
    }
    return entries;
  }
}
