import { refuseOnError } from '../../protocol/status.js';
import { callAddon, callOrRefuse, FileCall, type Location } from '../native/file-call.js';
import { NativeFile } from '../native/native-file.js';
import { type FileRange, isUnprivileged, type StoreFile } from '../store.js';
import { attributeArguments, callOnPath } from './calls.js';
import { type Node } from './node-table.js';
import { type Tree } from './tree.js';

/** One open descriptor of a file in an exported directory. */
export class DiskFile extends NativeFile implements StoreFile {
  constructor(
    private readonly tree: Tree,
    private readonly node: Node,
    descriptor: number,
    /** For a file that is open for writing: hears that closing it has failed. */
    private readonly onLoss?: () => Promise<void>,
  ) {
    super(node, descriptor);
    tree.nodes.addDescriptor(node, descriptor);
  }

  get isUnprivileged(): boolean {
    return isUnprivileged(this.tree.account);
  }

  private get itself(): Location {
    const { account } = this.tree;
    return { base: this.number, anchorDepth: 0, anchor: this.node.identity, account, path: '' };
  }

  truncate(size: number): Promise<void> {
    return callOrRefuse(FileCall.SET_ATTRIBUTES, this.itself, ...attributeArguments({}, size));
  }

  allocate({ position, length }: FileRange, keepsSize: boolean): Promise<void> {
    const range = [BigInt(position), BigInt(length)];
    return callOrRefuse(FileCall.ALLOCATE, this.itself, ...range, Number(keepsSize));
  }

  async cloneFrom(source: StoreFile): Promise<boolean> {
    if (!(source instanceof DiskFile)) return false;
    return callAddon(FileCall.CLONE, [this.number, source.number], ({ error }) => error === 0);
  }

  async findData(position: number): Promise<{ start: number; end: number }> {
    const { error, data } = await callOnPath(FileCall.FIND_DATA, [this.number, BigInt(position)]);
    refuseOnError(error);
    return { start: Number(data.readBigUint64LE(0)), end: Number(data.readBigUint64LE(8)) };
  }

  async withView(use: (number: number) => void): Promise<void> {
    const { error, flags } = await callAddon(FileCall.OPEN_VIEW, [this.number], (outcome) => ({
      ...outcome,
    }));
    refuseOnError(error);
    try {
      use(flags);
    } finally {
      await callOrRefuse(FileCall.CLOSE, flags);
    }
  }

  async close(): Promise<void> {
    this.tree.nodes.removeDescriptor(this.node, this.number);
    try {
      await callOrRefuse(FileCall.CLOSE, this.number);
    } catch (error) {
      // NFS and FUSE write data back as a file is closed, including that of other writers.
      await this.onLoss?.();
      throw error;
    }
  }
}
