// What the server needs from wherever the files are. A method that fails rejects with a Refusal.
import { type ByteString } from '../base/byte-string.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { type ChangeInfo, type FileHandle } from '../protocol/types.js';
import { type Connection } from '../transport/connection.js';
import { type DoneListener } from '../transport/engine.js';
import { type RemoteBuffers } from '../transport/remote-buffers.js';

export interface Found {
  file: FileHandle;
  attributes: FileAttributes;
}

/** The result that a Refusal carries when a path was followed only part of the way. */
export interface PartlyFound {
  file: FileHandle;
  namesFound: number;
}

export interface OpenRequest {
  read: boolean;
  write: boolean;
  create: boolean;
  exclusive: boolean;
  truncate: boolean;
  mode: number;
}

/** The peer's side of a direct read or write. */
export interface DirectTarget {
  readonly connection: Connection;
  readonly buffers: RemoteBuffers;
  readonly checksummed: boolean;
}

/**
 * An open regular file. Reads and writes allocate nothing: they report the bytes moved, the
 * END_OF_FILE flag, a checksum and inline data in the listener's Outcome. Writes are unstable.
 */
export interface StoreFile {
  readonly handle: FileHandle;
  /** Changes whenever unstable writes to this file may have been lost. */
  readonly verifier: Buffer;

  readInline(position: number, length: number, listener: DoneListener): void;
  readDirect(position: number, target: DirectTarget, listener: DoneListener): void;
  writeInline(position: number, data: Uint8Array, listener: DoneListener): void;
  writeDirect(
    position: number,
    source: DirectTarget,
    checksum: number,
    listener: DoneListener,
  ): void;
  close(): Promise<void>;
}

export interface Store {
  readonly root: FileHandle;

  /** Follows no symbolic link, and gives '.' and '..' no meaning. */
  lookUp(directory: FileHandle, names: readonly ByteString[]): Promise<Found>;
  getAttributes(file: FileHandle): Promise<FileAttributes>;
  readLink(file: FileHandle): Promise<ByteString>;
  open(
    directory: FileHandle,
    names: readonly ByteString[],
    request: OpenRequest,
  ): Promise<{ opened: StoreFile; changeInfo: ChangeInfo }>;
  /** Makes every finished write to the file stable, and returns its verifier. */
  commit(file: FileHandle): Promise<Buffer>;
  close(): Promise<void>;
}
