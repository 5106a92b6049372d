import { type ByteString } from '../../base/byte-string.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { type FileHandle, ObjectType, type Time } from '../../protocol/types.js';
import { addon } from '../../transport/addon.js';
import { Entries } from './entries.js';

const BILLION = 1_000_000_000n;
const DIRECTORY_BYTES = 4096;
let lastChange = 0n;

/** The time in nanoseconds. No two calls give the same, so it also serves as the change attribute. */
function nextChange(): bigint {
  const now = BigInt(Date.now()) * 1_000_000n;
  return (lastChange = now > lastChange ? now : lastChange + 1n);
}

export function timeOf(nanoseconds: bigint): Time {
  return { seconds: nanoseconds / BILLION, nanoseconds: Number(nanoseconds % BILLION) };
}

/** A file, directory or other object of a memory store. */
export class Inode {
  links = 0;
  opens = 0;
  /** A file that has lost its last name cannot be given another. */
  lastNamed: { directory: Inode; name: ByteString } | undefined;
  change = nextChange();
  readonly createTime = timeOf(this.change);
  accessTime = this.createTime;
  modifyTime = this.createTime;
  extended: Map<ByteString, ByteString> | undefined;

  /** Of a regular file: the addon's number for its data. */
  data = 0;
  target: ByteString = '';
  device: FileAttributes['device'];
  readonly entries: Entries<Inode> | undefined;
  /** Of a directory other than the root. */
  parent: Inode | undefined;

  constructor(
    readonly handle: FileHandle,
    readonly id: number,
    readonly type: number,
    public mode: number,
    public owner: number,
    public group: number,
  ) {
    this.entries = type === ObjectType.DIRECTORY ? new Entries() : undefined;
  }

  /** Notes a change to the attributes. */
  touch(): void {
    this.change = nextChange();
  }

  /** Notes a change to the contents. */
  modify(): void {
    this.touch();
    this.modifyTime = timeOf(this.change);
  }

  attributes(): FileAttributes {
    const [size, usedBytes] =
      this.type === ObjectType.REGULAR
        ? addon().describeMemoryFile(this.data)
        : [this.entries ? DIRECTORY_BYTES : this.target.length, 0];
    return {
      type: this.type,
      mode: this.mode,
      links: this.links,
      change: this.change,
      size: BigInt(size),
      fileId: BigInt(this.id),
      spaceUsed: BigInt(usedBytes),
      accessTime: this.accessTime,
      createTime: this.createTime,
      metadataTime: timeOf(this.change),
      modifyTime: this.modifyTime,
      device: this.device ?? { major: 0n, minor: 0n },
      owner: String(this.owner),
      group: String(this.group),
      handle: this.handle,
    };
  }
}
