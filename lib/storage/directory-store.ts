import { randomBytes } from 'node:crypto';

import { doNothing } from '../base/abort.js';
import { type ByteString } from '../base/byte-string.js';
import { codeOfErrno, DafsError } from '../base/errors.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { Refusal, Status, statusOfErrno } from '../protocol/status.js';
import { type ChangeInfo, type FileHandle, ObjectType } from '../protocol/types.js';
import { type FileStatus } from './file-status.js';
import { NativeFile } from './native-file.js';
import * as files from './native-files.js';
import { type Node, NodeTable } from './node-table.js';
import {
  type Found,
  type OpenRequest,
  type PartlyFound,
  type Store,
  type StoreFile,
} from './store.js';

const MAX_PATH_BYTES = 4095;
const NOT_A_NAME = /^\.{0,2}$|[/\0]/;
const FOR_READING: OpenRequest = {
  read: true,
  write: false,
  create: false,
  exclusive: false,
  truncate: false,
  mode: 0,
};

function check({ error }: files.PathResult): void {
  if (error !== 0) throw new Refusal(statusOfErrno(error));
}

type PathCall = (location: files.Location) => Promise<files.PathResult>;

/** An ordinary directory. Nothing of ours is stored in it, and others may change it meanwhile. */
export class DirectoryStore implements Store {
  readonly root: FileHandle;
  private readonly nodes = new NodeTable();

  private constructor(
    private readonly rootDescriptor: number,
    { identity }: FileStatus,
  ) {
    const node = this.nodes.note(identity, []);
    this.nodes.addDescriptor(node, rootDescriptor);
    this.root = node.handle;
  }

  static async open(path: string): Promise<DirectoryStore> {
    const { error, status, file } = await files.openRoot(path);
    if (error !== 0 || !status) {
      throw new DafsError(codeOfErrno(error), undefined, { syscall: 'export', path });
    }
    return new DirectoryStore(file, status);
  }

  async lookUp(directory: FileHandle, names: readonly ByteString[]): Promise<Found> {
    const { node, status } = await this.follow(directory, names, files.lookUp);
    status.attributes.handle = node.handle;
    return { file: node.handle, attributes: status.attributes };
  }

  async getAttributes(file: FileHandle): Promise<FileAttributes> {
    return (await this.lookUp(file, [])).attributes;
  }

  async readLink(file: FileHandle): Promise<ByteString> {
    return (await this.follow(file, [], files.readLink)).result.linkTarget;
  }

  async open(
    directory: FileHandle,
    names: readonly ByteString[],
    request: OpenRequest,
  ): Promise<{ opened: StoreFile; changeInfo: ChangeInfo }> {
    const { node, status, result } = await this.follow(directory, names, (location) =>
      files.open(location, request),
    );
    this.nodes.addDescriptor(node, result.file);
    const opened = new NativeFile(node, result.file, async () => {
      this.nodes.removeDescriptor(node, result.file);
      check(await files.close(result.file));
    });
    return { opened, changeInfo: status.changeInfo };
  }

  // The kernel reports a failed write-back once. So one sync of a file runs at a time, and a
  // failure changes the file's verifier, which tells every other writer too.
  async commit(file: FileHandle): Promise<Buffer> {
    const node = this.nodes.get(file);
    const start = (): Promise<void> => {
      node.nextSync = undefined;
      return (node.runningSync = this.sync(node).finally(() => (node.runningSync = undefined)));
    };
    await (node.nextSync ??= (node.runningSync ?? Promise.resolve()).catch(doNothing).then(start));
    return node.verifier;
  }

  async close(): Promise<void> {
    await files.close(this.rootDescriptor);
  }

  private async sync(node: Node): Promise<void> {
    const borrowed =
      node.descriptors.length === 0 || node.handle === this.root
        ? await this.open(node.handle, [], FOR_READING)
        : undefined;
    try {
      // The oldest descriptor hears of every error since any of them was opened.
      const result = await files.sync(node.descriptors[0] ?? 0);
      if (result.error !== 0) node.verifier = randomBytes(node.verifier.length);
      check(result);
    } finally {
      await borrowed?.opened.close();
    }
  }

  /** Makes a call on what `names` lead to from `start`, and notes what it found. */
  private async follow(
    start: FileHandle,
    names: readonly ByteString[],
    call: PathCall,
  ): Promise<{ node: Node; status: FileStatus; result: files.PathResult }> {
    if (names.some((name) => NOT_A_NAME.test(name))) throw new Refusal(Status.INVAL);
    const origin = this.nodes.get(start);
    const originDepth = origin.names.length;
    const fromRoot = origin.names.concat(names);
    // An open file is reached through its descriptor, wherever it has been moved.
    const [descriptor] = origin.descriptors;
    const anchorDepth = descriptor === undefined ? originDepth : 0;
    const path = (descriptor === undefined ? fromRoot : names).join('/');
    if (path.length > MAX_PATH_BYTES) throw new Refusal(Status.NAMETOOLONG);

    const base = descriptor ?? this.rootDescriptor;
    const result = await call({ base, path, anchorDepth, anchor: origin.identity });
    const { status } = result;
    const namesFound = result.depth - anchorDepth;
    if (!status || namesFound < 0) throw new Refusal(statusOfErrno(result.error));
    const node = this.nodes.note(status.identity, fromRoot.slice(0, originDepth + namesFound));
    if (result.error === 0) return { node, status, result };

    const failure = statusOfErrno(result.error);
    const atLink = failure === Status.NOTDIR && status.attributes.type === ObjectType.SYMLINK;
    const partly: PartlyFound = { file: node.handle, namesFound };
    throw new Refusal(atLink ? Status.SYMLINK : failure, partly);
  }
}
