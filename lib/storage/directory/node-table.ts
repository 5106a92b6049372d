// File handles. A handle names a file, by device, inode and generation, and is signed. Opening by
// inode takes privileges, so the table remembers where each file was last seen; what is found there
// is used only if it is still that file. A handle is the same in every run of the server.
import { createHmac, randomBytes } from 'node:crypto';

import { type ByteString } from '../../base/byte-string.js';
import { type Names, startsWith } from '../../base/names.js';
import { RecentMap } from '../../base/recent-map.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { STORE_ID_BYTES } from '../store.js';
import { DEVICE_BYTES, IDENTITY_BYTES } from './file-status.js';

export interface Node {
  readonly handle: FileHandle;
  readonly identity: ByteString;
  /** From the export's root. */
  names: Names;
  /** How many moves of directories `names` takes into account. */
  moves: number;
  /** The addon's numbers of the file's open descriptors, oldest first. */
  readonly descriptors: number[];
  verifier: Buffer;
  /** The sync that is running, and the one that all who come meanwhile will share. */
  runningSync: Promise<void> | undefined;
  nextSync: Promise<void> | undefined;
}

// The store's id and the device make up the 16 bytes that name a file system.
const SIGNED_BYTES = STORE_ID_BYTES + IDENTITY_BYTES;
const HOME = '\0'.repeat(DEVICE_BYTES);
const NODES_KEPT = 32768;
const MOVES_KEPT = 4096;

export class NodeTable {
  private readonly storeId: ByteString;
  /** For file systems that are mounted inside the export: we do not know what they have lost. */
  private verifierOfRun = randomBytes(8);
  private readonly recent = new RecentMap<ByteString, Node>(NODES_KEPT);
  private readonly open = new Map<ByteString, Node>();
  /** The latest moves, in a ring. A node catches up with them when it is next used. */
  private readonly moved: { from: Names; to: Names }[] = [];
  private moves = 0;

  constructor(
    private readonly key: Buffer,
    private readonly rootDevice: ByteString,
    private verifier: Buffer,
  ) {
    this.storeId = createHmac('sha256', key)
      .update('id')
      .digest()
      .toString('latin1', 0, STORE_ID_BYTES);
  }

  /** How a handle starts. The root's device number may differ after a reboot, and so is left out. */
  unsignedHandleOf(identity: ByteString): ByteString {
    const isAtHome = identity.startsWith(this.rootDevice);
    return this.storeId + (isAtHome ? HOME + identity.slice(DEVICE_BYTES) : identity);
  }

  /** Throws a Refusal for a forged handle. */
  identityOf(handle: FileHandle): ByteString {
    refuseUnless(this.sign(handle.slice(0, SIGNED_BYTES)) === handle, Status.BADHANDLE);
    return this.claimedIdentityOf(handle);
  }

  /** Records that a file has been seen under these names. */
  note(identity: ByteString, names: Names): Node {
    let node = this.find(identity);
    if (!node) {
      node = {
        handle: this.sign(this.unsignedHandleOf(identity)),
        identity,
        names,
        moves: 0,
        descriptors: [],
        verifier: identity.startsWith(this.rootDevice) ? this.verifier : this.verifierOfRun,
        runningSync: undefined,
        nextSync: undefined,
      };
      this.recent.set(identity, node);
    }
    node.names = names;
    node.moves = this.moves;
    return node;
  }

  /** Records that a directory has moved, with all that is under it. */
  noteMove(from: Names, to: Names): void {
    this.moved[this.moves++ % MOVES_KEPT] = { from, to };
  }

  get(handle: FileHandle): Node {
    const node = this.find(this.claimedIdentityOf(handle));
    if (node?.handle !== handle) {
      this.identityOf(handle);
      throw new Refusal(Status.FHEXPIRED);
    }
    for (node.moves = Math.max(node.moves, this.moves - MOVES_KEPT); node.moves < this.moves;) {
      const { from, to } = this.moved[node.moves++ % MOVES_KEPT] as { from: Names; to: Names };
      if (startsWith(node.names, from)) {
        node.names = to.concat(node.names.slice(from.length));
      }
    }
    return node;
  }

  /** Where the file was last seen, unless the table has forgotten it. */
  lastNamesOf(handle: FileHandle): Names | undefined {
    return this.find(this.claimedIdentityOf(handle)) && this.get(handle).names;
  }

  /**
   * Gives the file a new verifier, after a failed sync. The table may forget the node, so the files
   * that it meets from now on get a new one too.
   */
  noteLoss(node: Node): void {
    node.verifier = randomBytes(node.verifier.length);
    this.verifier = this.verifierOfRun = randomBytes(node.verifier.length);
  }

  /** A handle does not expire while its file is open. */
  addDescriptor(node: Node, descriptor: number): void {
    node.descriptors.push(descriptor);
    this.open.set(node.identity, node);
  }

  removeDescriptor(node: Node, descriptor: number): void {
    node.descriptors.splice(node.descriptors.indexOf(descriptor), 1);
    if (node.descriptors.length > 0) return;
    this.open.delete(node.identity);
    this.recent.set(node.identity, node);
  }

  private claimedIdentityOf(handle: FileHandle): ByteString {
    if (!handle.startsWith(HOME, STORE_ID_BYTES)) return handle.slice(STORE_ID_BYTES, SIGNED_BYTES);
    return this.rootDevice + handle.slice(STORE_ID_BYTES + DEVICE_BYTES, SIGNED_BYTES);
  }

  private find(identity: ByteString): Node | undefined {
    return this.recent.get(identity) ?? this.open.get(identity);
  }

  private sign(body: ByteString): FileHandle {
    const signature = createHmac('sha256', this.key).update(body, 'latin1').digest();
    return Buffer.concat([Buffer.from(body, 'latin1'), signature]).toString('latin1');
  }
}
