import { createHash } from 'node:crypto';

import { type ByteString } from '../../base/byte-string.js';
import { Tally } from '../../base/tally.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, fileHandle, type StateId, stateId } from '../../protocol/types.js';
import { type StoreFile } from '../../storage/store.js';
import { type KnownClient } from '../clients/known-client.js';
import { type ClientKey } from '../state/records.js';
import { type FileState } from './file-states.js';
import { type Writer } from './writer.js';

// A read or write starts with the file's handle and then its state id.
const NAME_WORDS = (fileHandle.size + stateId.size) / 4;

/** The same in every run, so that requests which a client has queued stay good across a reclaim. */
export function stateIdOf(client: ClientKey, file: FileHandle, owner: ByteString): StateId {
  const digest = createHash('sha256').update(`${file}${client.length}:${client}${owner}`, 'latin1');
  return digest.digest('binary').slice(0, stateId.size);
}

/** What reads and writes go through. */
export interface FileUse {
  readonly client: KnownClient;
  readonly state: FileState;
  readonly stateId: StateId;
  /** A lock was lost, and the client has not yet shown that it knows. */
  readonly hasLostLocks: boolean;
  reader: StoreFile | undefined;
  writer: Writer | undefined;
  /** The file is not closed before these have ended. */
  readonly transfers: Tally;
}

/** What an open does, and what it keeps others from doing. */
export interface Share {
  access: number;
  deny: number;
  deniesDelete: boolean;
  key: bigint | undefined;
}

/** What one owner has of one file. */
export class Open implements FileUse {
  reader: StoreFile | undefined;
  writer: Writer | undefined;
  /** To be closed with it. */
  readonly files: StoreFile[] = [];
  share: Share = { access: 0, deny: 0, deniesDelete: false, key: undefined };
  hasLostLocks = false;
  isClosed = false;
  readonly transfers = new Tally();
  /** Those that stand for it on side sessions. */
  passes: Map<Open, { revoke(pass: StateId): unknown }> | undefined;
  /** The handle and the state id, for comparing without making strings. */
  readonly words = new Int32Array(NAME_WORDS);
  /** The next in its table's bucket. */
  next: Open | undefined;

  constructor(
    readonly client: KnownClient,
    readonly state: FileState,
    readonly owner: ByteString,
    readonly stateId: StateId,
  ) {
    Buffer.from(this.words.buffer).write(state.file + stateId, 'latin1');
  }

  get bucket(): number {
    return bucketOf(this.words[NAME_WORDS - 1] as number);
  }

  revokePasses(): void {
    for (const [pass, sides] of this.passes ?? []) sides.revoke(pass.stateId);
  }
}

/** Small enough to be a map's key without being allocated. */
function bucketOf(lastWord: number): number {
  return lastWord >> 2;
}

/** A client's open files. */
export class OpenTable {
  private readonly byStateId = new Map<StateId, Open>();
  private readonly buckets = new Map<number, Open>();

  get size(): number {
    return this.byStateId.size;
  }

  all(): Open[] {
    return [...this.byStateId.values()];
  }

  /** Whether one of them has the file open with all of this access. */
  hasAccess(state: FileState, access: number): boolean {
    // Either side may be large, so the search goes through the smaller one.
    for (const open of state.opens.size < this.size ? state.opens : this.byStateId.values()) {
      const isCandidate = open.state === state && open.client.opens === this;
      if (isCandidate && (access & ~open.share.access) === 0) return true;
    }
    return false;
  }

  has(id: StateId): boolean {
    return this.byStateId.has(id);
  }

  withStateId(id: StateId): Open | undefined {
    return this.byStateId.get(id);
  }

  /** Throws a Refusal. */
  get(file: FileHandle, id: StateId): Open {
    const open = this.byStateId.get(id);
    refuseUnless(open?.state.file === file, Status.BAD_STATEID);
    return open;
  }

  /** The open whose handle and state id stand at `at`. */
  find(view: DataView, at: number): Open | undefined {
    let open = this.buckets.get(bucketOf(view.getInt32(at + (NAME_WORDS - 1) * 4, true)));
    for (; open; open = open.next) {
      let word = 0;
      while (word < NAME_WORDS && open.words[word] === view.getInt32(at + word * 4, true)) word++;
      if (word === NAME_WORDS) break;
    }
    return open;
  }

  add(open: Open): void {
    this.byStateId.set(open.stateId, open);
    open.next = this.buckets.get(open.bucket);
    this.buckets.set(open.bucket, open);
  }

  remove(open: Open): void {
    const first = this.buckets.get(open.bucket);
    this.byStateId.delete(open.stateId);
    this.buckets.delete(open.bucket);
    const others: Open[] = [];
    for (let each = first; each; each = each.next) if (each !== open) others.push(each);
    for (const other of others) this.add(other);
  }
}
