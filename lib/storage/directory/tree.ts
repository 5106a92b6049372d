import { MAX_PATH_BYTES } from '../../protocol/limits.js';
import { fileSystemNumberOf, getInt64, type Summary } from '../../protocol/procedures/stat.js';
import { type Outcome } from '../../transport/engine.js';
import { type Account } from '../../auth/account.js';
import { type ByteString } from '../../base/byte-string.js';
import { Refusal, Status, statusOfErrno } from '../../protocol/status.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { type Argument, callAddon, FileCall, type Location } from '../native/file-call.js';
import { checkNames, type PartlyFound } from '../store.js';
import { callOnPath, type PathResult } from './calls.js';
import { type FileStatus, IDENTITY_BYTES, readSummary } from './file-status.js';
import { type Node, type NodeTable } from './node-table.js';

export interface Reached extends PathResult {
  status: FileStatus;
  /** What the call got as far as. */
  node: Node;
}

/** From the export's root. A program's longest path may start at any working directory. */
const MAX_PLACE_BYTES = 32 * 1024;

/** Turns handles into places under an exported directory, and what is found there into handles. */
export class Tree {
  /** Of the device that was last seen. */
  private fileSystem = { device: NaN, number: 0 };

  private constructor(
    readonly nodes: NodeTable,
    readonly rootDescriptor: number,
    readonly root: Node,
    /** Whom the calls are made as, if not the server itself. */
    readonly account?: Account,
  ) {}

  static at(nodes: NodeTable, rootDescriptor: number, { identity }: FileStatus): Tree {
    const root = nodes.note(identity, []);
    nodes.addDescriptor(root, rootDescriptor);
    return new Tree(nodes, rootDescriptor, root);
  }

  as(account: Account): Tree {
    return new Tree(this.nodes, this.rootDescriptor, this.root, account);
  }

  locate(origin: Node, names: readonly ByteString[]): Location {
    checkNames(names);
    // An open file is reached through its descriptor, wherever it has been moved.
    const descriptor = origin.descriptors[0];
    // A file that was made without a name has none to be found by, once it is closed.
    if (descriptor === undefined && origin.names.length === 0) throw new Refusal(Status.STALE);
    const path = (descriptor === undefined ? origin.names.concat(names) : names).join('/');
    const isTooLong =
      path.length > MAX_PATH_BYTES &&
      (path.length > MAX_PLACE_BYTES || names.join('/').length > MAX_PATH_BYTES);
    if (isTooLong) throw new Refusal(Status.NAMETOOLONG);
    const anchorDepth = descriptor === undefined ? origin.names.length : 0;
    const base = descriptor ?? this.rootDescriptor;
    return { base, anchorDepth, anchor: origin.identity, account: this.account, path };
  }

  /** Makes no handle, and so leaves the table alone. */
  summarize(start: FileHandle, names: readonly ByteString[]): Promise<Summary | number> {
    const origin = start === this.root.handle ? this.root : this.nodes.get(start);
    return callAddon(FileCall.LOOK_UP, [this.locate(origin, names)], this.readSummary);
  }

  private readonly readSummary = ({ error, memory, payloadAt }: Outcome): Summary | number => {
    if (error !== 0) return statusOfErrno(error);
    const device = getInt64(memory.view, payloadAt, true);
    if (device !== this.fileSystem.device) {
      const identity = memory.bytes.toString('latin1', payloadAt, payloadAt + IDENTITY_BYTES);
      this.fileSystem = {
        device,
        number: fileSystemNumberOf(this.nodes.unsignedHandleOf(identity)),
      };
    }
    return readSummary(memory.view, payloadAt, this.fileSystem.number);
  };

  /** Makes a call on what `names` lead to from `start`, and notes what it found. */
  async follow(
    start: FileHandle,
    names: readonly ByteString[],
    call: number,
    ...args: Argument[]
  ): Promise<Reached> {
    const origin = this.nodes.get(start);
    const originNames = origin.names;
    const location = this.locate(origin, names);
    const result = await callOnPath(call, [location, ...args]);
    const { error, depth, status, data, file } = result;
    const namesFound = depth - location.anchorDepth;
    if (!status || namesFound < 0) throw new Refusal(statusOfErrno(error));
    // The origin keeps its names: it may have moved meanwhile. A file with no name has none.
    const node =
      namesFound === 0 && status.identity === origin.identity
        ? origin
        : this.nodes.note(status.identity, originNames.concat(names.slice(0, namesFound)));
    status.attributes.handle = node.handle;
    if (error === 0) return { error, depth, status, data, file, node };

    const failure = statusOfErrno(error);
    const atLink = failure === Status.NOTDIR && status.attributes.type === ObjectType.SYMLINK;
    const partly: PartlyFound = { file: node.handle, namesFound };
    throw new Refusal(atLink ? Status.SYMLINK : failure, partly);
  }
}
