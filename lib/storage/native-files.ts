// The addon's calls on paths and descriptors (csrc/storage/paths.h), as promises.
import { type ByteString, toByteString } from '../base/byte-string.js';
import { engine, type Outcome } from '../transport/engine.js';
import { Command, Operation } from '../transport/records.js';
import { FILE_STATUS_BYTES, type FileStatus, readFileStatus } from './file-status.js';
import { type OpenRequest } from './store.js';

/** Names under an open file, of which the first `anchorDepth` must lead to `anchor`. */
export interface Location {
  base: number;
  /** Joined by '/'. */
  path: ByteString;
  anchorDepth: number;
  anchor: ByteString;
}

export interface PathResult {
  /** An errno value, or 0. */
  error: number;
  /** How many names were found. */
  depth: number;
  /** Of the last thing found, also after an error. */
  status: FileStatus | undefined;
  linkTarget: ByteString;
  /** The number of the file that was opened. */
  file: number;
}

const OPEN_FLAGS = { read: 1, write: 2, create: 4, exclusive: 8, truncate: 16 } as const;

function readPathResult(outcome: Outcome): PathResult {
  const { memory, payloadAt, payloadBytes } = outcome;
  const statusEnd = payloadAt + FILE_STATUS_BYTES;
  return {
    error: outcome.error,
    depth: outcome.value,
    status: payloadBytes === 0 ? undefined : readFileStatus(memory, payloadAt),
    linkTarget: memory.bytes.toString('latin1', statusEnd, payloadAt + payloadBytes),
    file: outcome.flags,
  };
}

function call(
  operation: number,
  payload: ByteString,
  fields: { file?: number; count?: number; flags?: number; argument?: number },
): Promise<PathResult> {
  const { view, bytes } = engine().output;
  const at = engine().begin(operation, payload.length);
  view.setUint32(at + Command.FILE, fields.file ?? 0, true);
  view.setUint32(at + Command.COUNT, fields.count ?? 0, true);
  view.setUint32(at + Command.FLAGS, fields.flags ?? 0, true);
  view.setUint32(at + Command.ARGUMENT, fields.argument ?? 0, true);
  bytes.write(payload, at + Command.SIZE, 'latin1');
  return engine().commitAndWait(payload.length, readPathResult);
}

function callAt(operation: number, at: Location, flags = 0, argument = 0): Promise<PathResult> {
  const fields = { file: at.base, count: at.anchorDepth, flags, argument };
  return call(operation, at.anchor + at.path, fields);
}

export function openRoot(path: string): Promise<PathResult> {
  return call(Operation.OPEN_ROOT, toByteString(path), {});
}

export function lookUp(location: Location): Promise<PathResult> {
  return callAt(Operation.LOOK_UP, location);
}

export function readLink(location: Location): Promise<PathResult> {
  return callAt(Operation.READ_LINK, location);
}

export function open(location: Location, request: OpenRequest): Promise<PathResult> {
  let flags = 0;
  for (const [name, bit] of Object.entries(OPEN_FLAGS)) {
    if (request[name as keyof typeof OPEN_FLAGS]) flags |= bit;
  }
  return callAt(Operation.OPEN, location, flags, request.mode);
}

export function sync(file: number): Promise<PathResult> {
  return call(Operation.SYNC, '', { file });
}

export function close(file: number): Promise<PathResult> {
  return call(Operation.CLOSE_FILE, '', { file });
}
