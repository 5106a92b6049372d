// The arguments and results of the addon's calls on paths (csrc/storage/walk.h and its users).
import { toByteString } from '../../base/byte-string.js';
import { refuseOnError } from '../../protocol/status.js';
import { type ChangeInfo, type Time } from '../../protocol/types.js';
import { type Outcome } from '../../transport/engine.js';
import { type Argument, callAddon, FileCall } from '../native/file-call.js';
import { type AttributeChanges, type OpenRequest, type Removal } from '../store.js';
import { FILE_STATUS_BYTES, type FileStatus, readFileStatus } from './file-status.js';

export interface PathResult {
  /** An errno value, or 0. */
  error: number;
  /** How many names were found. */
  depth: number;
  /** Of the last thing found, also after an error. */
  status: FileStatus | undefined;
  data: Buffer;
  /** The number of the file that was opened. */
  file: number;
}

const NO_DATA = Buffer.alloc(0);

function readPathResult(outcome: Outcome): PathResult {
  const { memory, payloadAt, payloadBytes } = outcome;
  const hasStatus = outcome.checksum !== 0;
  const [dataAt, end] = [payloadAt + (hasStatus ? FILE_STATUS_BYTES : 0), payloadAt + payloadBytes];
  return {
    error: outcome.error,
    depth: outcome.value,
    status: hasStatus ? readFileStatus(memory, payloadAt) : undefined,
    data: dataAt === end ? NO_DATA : Buffer.from(memory.bytes.subarray(dataAt, end)),
    file: outcome.flags,
  };
}

export function callOnPath(call: number, args: readonly Argument[]): Promise<PathResult> {
  return callAddon(call, args, readPathResult);
}

/** The Presence of csrc/storage/state_files.h, in the order of its numbers. */
const PRESENCES = ['inPlace', 'moved', 'removed'] as const;
export type Presence = (typeof PRESENCES)[number];

/** Tells whether the absolute `path` still leads to an open file. Rejects with a Refusal. */
export async function presenceAt(descriptor: number, path: string): Promise<Presence> {
  const { error, data } = await callOnPath(FileCall.PRESENCE, [descriptor, toByteString(path)]);
  refuseOnError(error);
  return PRESENCES[data.readUint32LE()] as Presence;
}

export const OPEN_DIRECTORY = 32;

export function openFlagsOf(request: OpenRequest): number {
  const { read, write, create, exclusive, truncate, unlinked, asOwner } = request;
  return (
    (read ? 1 : 0) |
    (write ? 2 : 0) |
    (create ? 4 : 0) |
    (exclusive ? 8 : 0) |
    (truncate ? 16 : 0) |
    (unlinked ? 64 : 0) |
    (asOwner ? 128 : 0)
  );
}

export const REMOVALS: Record<Removal, number> = { anything: 0, noDirectory: 1, onlyDirectory: 2 };

const CHANGE_BYTES = 24;

/** Reads the `index`th DirectoryChange of a result. */
export function changeInfoOf({ data }: PathResult, index = 0): ChangeInfo {
  const at = index * CHANGE_BYTES;
  return { before: data.readBigUint64LE(at), after: data.readBigUint64LE(at + 8), atomic: false };
}

export function madeSomething({ data }: PathResult): boolean {
  return data.readUint8(16) !== 0;
}

const SAME = 0xffffffff;
const UTIME_NOW = (1n << 30n) - 1n;
const UTIME_OMIT = (1n << 30n) - 2n;

function timespecOf(time: Time | 'now' | undefined): bigint[] {
  if (typeof time === 'object') return [time.seconds, BigInt(time.nanoseconds)];
  return [0n, time === 'now' ? UTIME_NOW : UTIME_OMIT];
}

/** The AttributeChanges of csrc/storage/attributes.h. */
export function attributeArguments(changes: AttributeChanges, size?: number): Argument[] {
  const { mode = SAME, owner = SAME, group = SAME, accessTime, modifyTime } = changes;
  const times = [...timespecOf(accessTime), ...timespecOf(modifyTime)];
  return [mode, owner, group, Number(size !== undefined), BigInt(size ?? 0), ...times];
}
