// File handles. A handle names a file, by device, inode and generation, and is signed. Opening by
// inode takes privileges, so the table remembers where each file was last seen; what is found there
// is used only if it is still that file.
import { createHmac, randomBytes } from 'node:crypto';

import { type ByteString } from '../base/byte-string.js';
import { Refusal, Status } from '../protocol/status.js';
import { type FileHandle } from '../protocol/types.js';
import { IDENTITY_BYTES } from './file-status.js';

export interface Node {
  readonly handle: FileHandle;
  readonly identity: ByteString;
  /** From the export's root. */
  names: readonly ByteString[];
  /** The addon's numbers of the file's open descriptors, oldest first. */
  readonly descriptors: number[];
  verifier: Buffer;
  /** The sync that is running, and the one that all who come meanwhile will share. */
  runningSync?: Promise<void> | undefined;
  nextSync?: Promise<void> | undefined;
}

// The store's id and the device make up the 16 bytes that name a file system.
const STORE_ID_BYTES = 8;
const SIGNED_BYTES = STORE_ID_BYTES + IDENTITY_BYTES;
const NODES_PER_GENERATION = 32768;

export class NodeTable {
  private readonly storeId = randomBytes(STORE_ID_BYTES).toString('latin1');
  private readonly key = randomBytes(32);
  private readonly verifier = randomBytes(8);
  // When `recent` is full it becomes `older`, and what was not used since the last time is dropped.
  private recent = new Map<ByteString, Node>();
  private older = new Map<ByteString, Node>();
  private readonly open = new Map<ByteString, Node>();

  /** Records that a file has been seen under these names. */
  note(identity: ByteString, names: readonly ByteString[]): Node {
    const node = this.find(identity) ?? {
      handle: this.sign(this.storeId + identity),
      identity,
      names,
      descriptors: [],
      verifier: this.verifier,
    };
    node.names = names;
    this.touch(node);
    return node;
  }

  get(handle: FileHandle): Node {
    const node = this.find(handle.slice(STORE_ID_BYTES, SIGNED_BYTES));
    if (node?.handle !== handle) {
      const isOurs = this.sign(handle.slice(0, SIGNED_BYTES)) === handle;
      throw new Refusal(isOurs ? Status.FHEXPIRED : Status.BADHANDLE);
    }
    this.touch(node);
    return node;
  }

  /** A handle does not expire while its file is open. */
  addDescriptor(node: Node, descriptor: number): void {
    node.descriptors.push(descriptor);
    this.open.set(node.identity, node);
  }

  removeDescriptor(node: Node, descriptor: number): void {
    node.descriptors.splice(node.descriptors.indexOf(descriptor), 1);
    if (node.descriptors.length === 0) this.open.delete(node.identity);
    this.touch(node);
  }

  private find(identity: ByteString): Node | undefined {
    return this.recent.get(identity) ?? this.open.get(identity) ?? this.older.get(identity);
  }

  private touch(node: Node): void {
    if (this.recent.size >= NODES_PER_GENERATION) {
      this.older = this.recent;
      this.recent = new Map();
    }
    this.recent.set(node.identity, node);
  }

  private sign(body: ByteString): FileHandle {
    return body + createHmac('sha256', this.key).update(body, 'latin1').digest('binary');
  }
}
