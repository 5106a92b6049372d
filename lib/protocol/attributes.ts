// Attributes (draft sections 6.1.5 and 6.1.6): two bitmaps, then the included values in number order.
import {
  bool8,
  byteString,
  countedArray,
  type Field,
  type HeapValue,
  opaque,
  pathname,
  ref,
  struct,
  u32,
  u64,
  type ValueOf,
} from './layout.js';
import { deviceNumber, FILE_SYSTEM_HANDLE_BYTES, fileHandle, setTime, time } from './types.js';
import { alignUp } from './wire.js';

type Table = Record<string, readonly [number: number, field: Field<unknown>]>;
type AttributesOf<T extends Table> = { -readonly [Name in keyof T]?: ValueOf<T[Name][1]> };

/** An attribute that is included but has no value keeps its space, and is marked not valid. */
export interface AttributeBlock<Values> {
  included: bigint;
  values: Values;
}

export interface AttributeSet<Values> extends HeapValue<AttributeBlock<Values>> {
  bitmapOf(names: readonly (keyof Values)[]): bigint;
  /** A block that includes just what `values` has. */
  blockOf(values: Values): AttributeBlock<Values>;
  /** Whether the draft defines every attribute of a bitmap. */
  knows(bitmap: bigint): boolean;
  /** The size of a block, without what its members have in the heap. */
  fixedBytes(included: bigint): number;
}

const BITMAPS_BYTES = 16;
const MAX_CACHED_PLANS = 64;

function attributeSet<T extends Table>(table: T): AttributeSet<AttributesOf<T>> {
  const all = Object.entries(table).map(([name, [number, field]]) => {
    return { name, field, bit: 1n << BigInt(number - 1) };
  });
  const bitmapOf = (names: readonly PropertyKey[]): bigint =>
    all.reduce((bitmap, { name, bit }) => (names.includes(name) ? bitmap | bit : bitmap), 0n);

  // Unknown attributes have higher numbers, so they come last and can be left aside.
  const makePlan = (included: bigint) => {
    let size = BITMAPS_BYTES;
    const members = all
      .filter(({ bit }) => (included & bit) !== 0n)
      .map((member) => {
        const offset = alignUp(size, member.field.alignment);
        size = offset + member.field.size;
        return { ...member, offset };
      });
    return { members, size, known: bitmapOf(members.map(({ name }) => name)) };
  };
  const plans = new Map<bigint, ReturnType<typeof makePlan>>();
  const planFor = (included: bigint): ReturnType<typeof makePlan> => {
    const plan = plans.get(included) ?? makePlan(included);
    if (plans.size < MAX_CACHED_PLANS) plans.set(included, plan);
    return plan;
  };

  return {
    bitmapOf,
    blockOf: (values) => ({ included: bitmapOf(Object.keys(values)), values }),
    knows: (bitmap) => planFor(bitmap).known === bitmap,
    fixedBytes: (included) => planFor(included).size,
    read(reader, at) {
      const included = u64.read(reader, at, at);
      const valid = u64.read(reader, at + 8, at);
      const allValid = valid === included;
      const values: Record<string, unknown> = {};
      const { members, size } = planFor(included);
      reader.noteHeapValue(at, size);
      for (const { name, field, bit, offset } of members) {
        if (allValid || (valid & bit) !== 0n) values[name] = field.read(reader, at + offset, at);
      }
      return { included, values: values as AttributesOf<T> };
    },
    write(writer, { included, values }) {
      const { members, size, known } = planFor(included);
      const at = writer.allocate(size, 8);
      let valid = known;
      for (const { name, field, bit, offset } of members) {
        if (values[name] === undefined) valid ^= bit;
        else field.write(writer, at + offset, at, values[name]);
      }
      u64.write(writer, at, at, known);
      u64.write(writer, at + 8, at, valid);
      return at;
    },
  };
}

const accessControlEntry = struct({ type: u32, flags: u32, mask: u32, who: ref(byteString) });

const FILE_ATTRIBUTES = {
  hasNamedAttributes: [1, bool8],
  archive: [2, bool8],
  hidden: [3, bool8],
  system: [4, bool8],
  type: [5, u32],
  mode: [6, u32],
  links: [7, u32],
  change: [8, u64],
  size: [9, u64],
  fileId: [10, u64],
  spaceUsed: [11, u64],
  accessTime: [12, time],
  setAccessTime: [13, setTime],
  backupTime: [14, time],
  createTime: [15, time],
  timeGranularity: [16, time],
  metadataTime: [17, time],
  modifyTime: [18, time],
  setModifyTime: [19, setTime],
  device: [20, deviceNumber],
  handle: [21, fileHandle],
  acl: [22, ref(countedArray(accessControlEntry))],
  mimeType: [23, ref(byteString)],
  owner: [24, ref(byteString)],
  group: [25, ref(byteString)],
} as const;

export type FileAttributes = AttributesOf<typeof FILE_ATTRIBUTES>;
export const fileAttributes = attributeSet(FILE_ATTRIBUTES);

export const location = struct({ server: ref(byteString), path: ref(pathname) });
const locations = struct({ root: ref(pathname), locations: ref(countedArray(location)) });

const FILE_SYSTEM_ATTRIBUTES = {
  hasLinks: [1, bool8],
  hasSymlinks: [2, bool8],
  canSetTime: [3, bool8],
  caseInsensitive: [4, bool8],
  casePreserving: [5, bool8],
  chownRestricted: [6, bool8],
  homogeneous: [7, bool8],
  refusesLongNames: [8, bool8],
  uniqueHandles: [9, bool8],
  leaseSeconds: [10, u32],
  readError: [11, u32],
  aclSupport: [12, u32],
  maxLinks: [13, u32],
  maxNameBytes: [14, u32],
  supportedFileAttributes: [15, u64],
  supportedFileSystemAttributes: [16, u64],
  filesAvailable: [17, u64],
  filesFree: [18, u64],
  filesTotal: [19, u64],
  maxFileBytes: [20, u64],
  maxReadBytes: [21, u64],
  maxWriteBytes: [22, u64],
  hardQuota: [23, u64],
  softQuota: [24, u64],
  usedQuota: [25, u64],
  bytesAvailable: [26, u64],
  bytesFree: [27, u64],
  bytesTotal: [28, u64],
  handle: [29, opaque(FILE_SYSTEM_HANDLE_BYTES)],
  failoverLocations: [30, ref(countedArray(locations))],
  maxAppendBytes: [32, u64],
  preferredIoBytes: [33, u64],
  handleExpiry: [34, u32],
} as const;

export type FileSystemAttributes = AttributesOf<typeof FILE_SYSTEM_ATTRIBUTES>;
export const fileSystemAttributes = attributeSet(FILE_SYSTEM_ATTRIBUTES);
