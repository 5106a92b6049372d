// Files of a state directory. Their calls run on the addon's threads, and not on libuv's four,
// which the application that embeds the server may keep busy.
import { basename, dirname, join } from 'node:path';

import { toByteString } from '../base/byte-string.js';
import { codeOfErrno, DafsError, hasCode } from '../base/errors.js';
import { errorOfStatus, Refusal } from '../protocol/status.js';
import {
  callOnPath,
  OPEN_DIRECTORY,
  openFlagsOf,
  type PathResult,
  presenceAt,
  REMOVALS,
} from '../storage/directory/calls.js';
import { IDENTITY_BYTES } from '../storage/directory/file-status.js';
import { readBytes, writeBytes } from '../storage/file-bytes.js';
import { type Argument, FileCall, type Location } from '../storage/native/file-call.js';
import { NativeFile } from '../storage/native/native-file.js';
import { type OpenRequest } from '../storage/store.js';

const FILE_MODE = 0o600;
const NO_ANCHOR = '\0'.repeat(IDENTITY_BYTES);
const NO_IDENTITY = { handle: '', verifier: Buffer.alloc(0) };
const ZEROS_BYTES = 256 * 1024;

/** An open file or directory. A method that fails rejects with a DafsError that has its path. */
export class StateFile {
  private readonly data: NativeFile;

  private constructor(
    readonly path: string,
    private readonly number: number,
  ) {
    this.data = new NativeFile(NO_IDENTITY, number);
  }

  /** `path` is absolute. The files that are opened in the directory get threads of their own. */
  static async openDirectory(path: string): Promise<StateFile> {
    const { file } = await callOrThrow('open', path, FileCall.OPEN_ROOT, toByteString(path));
    const root = new StateFile(path, file);
    try {
      return await root.openWith('', OPEN_DIRECTORY); // The first descriptor cannot be synced.
    } finally {
      await root.close();
    }
  }

  /** Syncs the whole file system of a readable file or directory. Its parent need not be readable. */
  static async syncFileSystemOf(path: string): Promise<void> {
    const { file } = await callOrThrow(
      'open',
      path,
      FileCall.OPEN_ROOT,
      toByteString(dirname(path)),
    );
    const parent = new StateFile(dirname(path), file);
    try {
      const name = basename(path);
      const opened = await parent.openWith(name, OPEN_DIRECTORY).catch((error: unknown) => {
        if (!hasCode(error, 'ENOTDIR')) throw error;
        return parent.openWith(name, openFlagsOf({ read: true }));
      });
      await opened.call('syncfs', FileCall.SYNC_ALL, opened.number).finally(() => opened.close());
    } finally {
      await parent.close();
    }
  }

  /** Opens a file of this directory for reading and writing. */
  open(name: string, how: Pick<OpenRequest, 'create'> = {}): Promise<StateFile> {
    return this.openWith(name, openFlagsOf({ ...how, read: true, write: true }));
  }

  async rename(from: string, to: string): Promise<void> {
    await this.call('rename', FileCall.RENAME, this.locate(to), this.locate(from));
  }

  async exchange(first: string, second: string): Promise<void> {
    await this.call('rename', FileCall.EXCHANGE, this.locate(first), this.locate(second));
  }

  async unlink(name: string): Promise<void> {
    await this.call('unlink', FileCall.REMOVE, this.locate(name), REMOVALS.noDirectory);
  }

  async size(): Promise<number> {
    const { status } = await this.call('stat', FileCall.LOOK_UP, this.locate(''));
    return Number(status?.attributes.size);
  }

  /** The size of the file system. */
  async totalBytes(): Promise<number> {
    const { data } = await this.call('statfs', FileCall.FILE_SYSTEM, this.locate(''));
    return Number(data.readBigUint64LE());
  }

  /** The result is short only at the end of the file. */
  read(position: number, length: number): Promise<Buffer> {
    return readBytes(this.data, position, length).catch(this.failing('read'));
  }

  write(position: number, data: Uint8Array): Promise<void> {
    return writeBytes(this.data, position, data).catch(this.failing('write'));
  }

  /** Overwrites whatever is not zero from `start` on. Unlike truncating, this keeps the space. */
  async clearFrom(start: number): Promise<void> {
    const zeros = Buffer.alloc(ZEROS_BYTES);
    for (let at = start; ; at += ZEROS_BYTES) {
      const found = await this.read(at, ZEROS_BYTES);
      const wanted = zeros.subarray(0, found.length);
      if (!found.equals(wanted)) await this.write(at, wanted);
      if (found.length < ZEROS_BYTES) return;
    }
  }

  /**
   * Allocates the first `bytes` of the file, and returns how many it then has, which is fewer on a
   * full disk. With `mayEmpty`, the contents do not matter.
   */
  async reserve(bytes: number, mayEmpty: boolean): Promise<number> {
    const how = [this.number, BigInt(bytes), Number(mayEmpty)];
    const { data } = await this.call('fallocate', FileCall.RESERVE, ...how);
    return Number(data.readBigUint64LE());
  }

  async sync(): Promise<void> {
    await this.call('fsync', FileCall.SYNC, this.number);
  }

  async datasync(): Promise<void> {
    await this.call('fdatasync', FileCall.SYNC_DATA, this.number);
  }

  /** Rejects unless the next start of the server would find this file at `path`. */
  async checkIsAt(path: string): Promise<void> {
    const presence = await presenceAt(this.number, path).catch(this.failing('stat'));
    if (presence === 'inPlace') return;
    const what = presence === 'moved' ? 'moved or replaced' : 'removed';
    throw new DafsError('ESTALE', `it has been ${what}`, { syscall: 'stat', path });
  }

  async close(): Promise<void> {
    await this.call('close', FileCall.CLOSE, this.number);
  }

  /** Runs `work`, and closes the file if that fails. */
  async closingOnFailure<T>(work: () => Promise<T>): Promise<T> {
    try {
      return await work();
    } catch (error) {
      // The first error is the one that tells what went wrong.
      await Promise.allSettled([this.close()]);
      throw error;
    }
  }

  private async openWith(name: string, flags: number): Promise<StateFile> {
    const path = join(this.path, name);
    const how = [this.locate(name), flags, FILE_MODE];
    return new StateFile(path, (await callOrThrow('open', path, FileCall.OPEN, ...how)).file);
  }

  private locate(name: string): Location {
    return {
      base: this.number,
      anchorDepth: 0,
      anchor: NO_ANCHOR,
      account: undefined,
      path: toByteString(name),
    };
  }

  private call(syscall: string, call: number, ...args: Argument[]): Promise<PathResult> {
    return callOrThrow(syscall, this.path, call, ...args);
  }

  private failing(syscall: string): (error: unknown) => never {
    return (error) => {
      throw error instanceof Refusal ? errorOfStatus(error.status, syscall, this.path) : error;
    };
  }
}

async function callOrThrow(
  syscall: string,
  path: string,
  call: number,
  ...args: Argument[]
): Promise<PathResult> {
  const result = await callOnPath(call, args);
  if (result.error === 0) return result;
  throw new DafsError(codeOfErrno(result.error), undefined, { syscall, path });
}
