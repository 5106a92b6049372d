// What the commands need of a place that holds files: this machine, or one server.
import { type Stats, type StatsFs } from 'node:fs';

import { type ByteString } from '../../base/byte-string.js';
import { type Client } from '../../client/client.js';
import { type DataSource, type DataTarget } from '../../client/trees/copy-data.js';
import { type BufferPool } from './buffer-pool.js';

/** What `node:fs/promises` and a client have in common. */
export interface FileSystem {
  stat(path: Buffer): Promise<Stats>;
  lstat(path: Buffer): Promise<Stats>;
  statfs(path: Buffer): Promise<StatsFs>;
  access(path: Buffer, mode: number): Promise<void>;
  readlink(path: Buffer, encoding: 'latin1'): Promise<ByteString>;
  realpath(path: Buffer, encoding: 'latin1'): Promise<ByteString>;
  mkdir(path: Buffer, mode: number): Promise<unknown>;
  symlink(target: Buffer, path: Buffer): Promise<void>;
  link(existing: Buffer, path: Buffer): Promise<void>;
  rename(from: Buffer, to: Buffer): Promise<void>;
  unlink(path: Buffer): Promise<void>;
  rmdir(path: Buffer): Promise<void>;
  chmod(path: Buffer, mode: number): Promise<void>;
  lchown(path: Buffer, uid: number, gid: number): Promise<void>;
  lutimes(path: Buffer, atime: string, mtime: string): Promise<void>;
}

/** What a `FileHandle` and a client's file have in common. */
export interface Handle {
  stat(): Promise<Stats>;
  read(
    buffer: Buffer,
    offset: number,
    length: number,
    position: null,
  ): Promise<{ bytesRead: number }>;
  writeFile(data: Buffer): Promise<void>;
  chmod(mode: number): Promise<void>;
  chown(uid: number, gid: number): Promise<void>;
  utimes(atime: string, mtime: string): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

export interface Opened {
  handle: Handle;
  data: DataSource & DataTarget;
}

export interface Unnamed extends Opened {
  link(path: Buffer): Promise<void>;
}

export interface Listed {
  name: ByteString;
  isDirectory: boolean;
  /** If they came with the listing. */
  stats?: Stats | undefined;
}

export interface Volume {
  readonly fs: FileSystem;
  /** Of a server. */
  readonly client?: Client;
  readonly buffers: BufferPool;
  open(path: Buffer, flags: string | number, mode?: number): Promise<Opened>;
  /** A new file that goes when this process does. Undefined where there is no such thing. */
  openUnnamed(directory: Buffer, mode: number): Promise<Unnamed | undefined>;
  list(path: Buffer, wantsStats: boolean): Promise<AsyncIterable<Listed>>;
}
