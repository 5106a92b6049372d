import { EventEmitter } from 'node:events';
import {
  type BigIntStats,
  type BigIntStatsFs,
  type Dirent,
  type Stats,
  type StatsFs,
} from 'node:fs';

import { type Abortable, unlessAborted } from '../base/abort.js';
import { type FileAttributes } from '../protocol/attributes.js';
import {
  checkFlags,
  checkInteger,
  encodeName,
  type NameEncoding,
  parseFsOptions,
  parseNameOptions,
  parsePath,
  type Path,
  type PathLike,
} from './arguments.js';
import { type StatOptions } from './file.js';
import { checkChunk, checkFileData, chunkBytes, type FileData } from './io/whole-file.js';
import { type Link } from './link.js';
import type {
  AsBytes,
  AsText,
  ByteNames,
  MkdirOptions,
  NameOptions,
  OpendirOptions,
  Plain,
  ReaddirOptions,
  ReadFileOptions,
  TextNames,
  WriteFileOptions,
} from './path-options.js';
import { access, readLink, realPath, setAttributes, statFileSystem } from './paths/attributes.js';
import {
  modeChange,
  ownerChange,
  sizeChange,
  type TimeLike,
  timesChange,
} from './paths/changes.js';
import { type DafsDir, OpenDirectory } from './paths/dir.js';
import {
  makeDirectory,
  makeHardLink,
  makeSymlink,
  removeDirectory,
  rename,
  unlink,
} from './paths/entries.js';
import { type Attributes, withExtended } from './paths/extended-attributes.js';
import { type DirentWithStats, listAll, toDirent } from './paths/listing.js';
import { type OpenFlags, parseMode, parseOpenMode } from './paths/open-flags.js';
import { statPath } from './paths/quick-stat.js';
import { type LastLink } from './paths/resolver.js';
import { readWhole, writeWhole } from './paths/whole-files.js';
import { copyFile, parseCopyMode } from './trees/copy-file.js';
import { copyTree, type CpOptions, parseCpOptions } from './trees/copy-tree.js';
import { makeDirectories, makeTemporaryDirectory } from './trees/directories.js';
import { parseRmOptions, remove, type RmOptions } from './trees/remove.js';

const ALL_ACCESS = 7; // R_OK, W_OK and X_OK

/** The methods of a client that take paths and keep no file open. */
export class PathCalls<
  Events extends Record<keyof Events, unknown[]>,
> extends EventEmitter<Events> {
  readonly #link: Link;

  /** @internal */
  constructor(link: Link) {
    super();
    this.#link = link;
  }

  readFile(
    path: PathLike,
    options?: (ReadFileOptions & { encoding?: null | undefined }) | null,
  ): Promise<Buffer>;
  readFile(
    path: PathLike,
    options: (ReadFileOptions & { encoding: BufferEncoding }) | BufferEncoding,
  ): Promise<string>;
  async readFile(
    path: PathLike,
    options?: ReadFileOptions | BufferEncoding | null,
  ): Promise<Buffer | string> {
    const settings = parseFsOptions('readFile', options, ['encoding', 'flag', 'signal']);
    const mode = parseOpenMode(settings.flag ?? 'r', undefined);
    return this.#run(
      'open',
      path,
      (link, at) => readWhole(link, at, mode, settings),
      settings.signal,
    );
  }

  writeFile(
    path: PathLike,
    data: FileData,
    options?: WriteFileOptions | BufferEncoding | null,
  ): Promise<void> {
    return this.#writeFile('writeFile', 'w', path, data, options);
  }

  appendFile(
    path: PathLike,
    data: FileData,
    options?: WriteFileOptions | BufferEncoding | null,
  ): Promise<void> {
    return this.#writeFile('appendFile', 'a', path, data, options);
  }

  stat(path: PathLike, options?: StatOptions & { bigint?: false | undefined }): Promise<Stats>;
  stat(path: PathLike, options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  stat(path: PathLike, options?: StatOptions): Promise<Stats | BigIntStats>;
  stat(path: PathLike, options?: StatOptions): Promise<Stats | BigIntStats> {
    return this.#stat('stat', 'follow', path, options);
  }

  lstat(path: PathLike, options?: StatOptions & { bigint?: false | undefined }): Promise<Stats>;
  lstat(path: PathLike, options: StatOptions & { bigint: true }): Promise<BigIntStats>;
  lstat(path: PathLike, options?: StatOptions): Promise<Stats | BigIntStats>;
  lstat(path: PathLike, options?: StatOptions): Promise<Stats | BigIntStats> {
    return this.#stat('lstat', 'keep', path, options);
  }

  statfs(path: PathLike, options?: StatOptions & { bigint?: false | undefined }): Promise<StatsFs>;
  statfs(path: PathLike, options: StatOptions & { bigint: true }): Promise<BigIntStatsFs>;
  async statfs(path: PathLike, options?: StatOptions): Promise<StatsFs | BigIntStatsFs> {
    const { bigint, signal } = parseFsOptions('statfs', options, ['bigint', 'signal']);
    return this.#run('statfs', path, (link, at) => statFileSystem(link, at, bigint), signal);
  }

  async access(path: PathLike, mode?: number | null): Promise<void> {
    const wanted = checkInteger('mode', mode ?? 0, 0, ALL_ACCESS);
    await this.#run('access', path, (link, at) => access(link, at, wanted));
  }

  readdir(
    path: PathLike,
    options: ReaddirOptions & AsText & { withStats: true },
  ): Promise<DirentWithStats[]>;
  readdir(
    path: PathLike,
    options: ReaddirOptions & AsBytes & { withStats: true },
  ): Promise<DirentWithStats<Buffer>[]>;
  readdir(
    path: PathLike,
    options: ReaddirOptions & AsText & { withFileTypes: true },
  ): Promise<Dirent[]>;
  readdir(
    path: PathLike,
    options: ReaddirOptions & AsBytes & { withFileTypes: true },
  ): Promise<Dirent<Buffer>[]>;
  readdir(
    path: PathLike,
    options?: (ReaddirOptions & AsText & Plain) | BufferEncoding | null,
  ): Promise<string[]>;
  readdir(
    path: PathLike,
    options: (ReaddirOptions & AsBytes & Plain) | 'buffer',
  ): Promise<Buffer[]>;
  async readdir(path: PathLike, options?: ReaddirOptions | NameEncoding): Promise<unknown[]> {
    const settings = parseNameOptions('readdir', options, [
      'encoding',
      'withFileTypes',
      'withStats',
      'recursive',
      'signal',
    ]);
    checkFlags(settings, 'recursive', 'withStats');
    const entries = await this.#run(
      'scandir',
      path,
      (link, at) => listAll(link, at, settings),
      settings.signal,
    );
    if (settings.withFileTypes === true || settings.withStats)
      return entries.map((entry) => toDirent(entry, settings));
    return entries.map(({ prefix, name }) => encodeName(prefix + name, settings.encoding));
  }

  opendir(
    path: PathLike,
    options: OpendirOptions & AsText & { withStats: true },
  ): Promise<DafsDir<DirentWithStats>>;
  opendir(
    path: PathLike,
    options: OpendirOptions & AsBytes & { withStats: true },
  ): Promise<DafsDir<DirentWithStats<Buffer>>>;
  opendir(
    path: PathLike,
    options?: (OpendirOptions & AsText) | BufferEncoding | null,
  ): Promise<DafsDir>;
  opendir(
    path: PathLike,
    options: (OpendirOptions & AsBytes) | 'buffer',
  ): Promise<DafsDir<Dirent<Buffer>>>;
  async opendir(
    path: PathLike,
    options?: OpendirOptions | NameEncoding,
  ): Promise<DafsDir<unknown>> {
    const settings = parseNameOptions('opendir', options, [
      'encoding',
      'bufferSize',
      'withStats',
      'recursive',
      'signal',
    ]);
    checkFlags(settings, 'recursive', 'withStats');
    return this.#run(
      'opendir',
      path,
      (link, at) => OpenDirectory.open(link, at, settings),
      settings.signal,
    );
  }

  /** With `recursive`, gives the first directory that it made. */
  mkdir(path: PathLike, options: MkdirOptions & { recursive: true }): Promise<string | undefined>;
  mkdir(
    path: PathLike,
    options?: (MkdirOptions & { recursive?: false | undefined }) | number | string | null,
  ): Promise<void>;
  mkdir(
    path: PathLike,
    options?: MkdirOptions | number | string | null,
  ): Promise<string | undefined>;
  async mkdir(path: PathLike, options?: MkdirOptions | number | string | null): Promise<unknown> {
    const given =
      typeof options === 'number' || typeof options === 'string' ? { mode: options } : options;
    const settings = parseFsOptions<MkdirOptions & Abortable>('mkdir', given, [
      'recursive',
      'mode',
    ]);
    checkFlags(settings, 'recursive');
    const mode = parseMode(settings.mode ?? 0o777);
    if (!settings.recursive)
      return this.#run('mkdir', path, (link, at) => makeDirectory(link, at, mode));
    return (await this.#run('mkdir', path, (link, at) => makeDirectories(link, at, mode)))?.text;
  }

  mkdtemp(prefix: PathLike, options?: AsText | BufferEncoding | null): Promise<string>;
  mkdtemp(prefix: PathLike, options: AsBytes | 'buffer'): Promise<Buffer>;
  async mkdtemp(prefix: PathLike, options?: NameOptions | NameEncoding): Promise<string | Buffer> {
    const { encoding } = parseNameOptions('mkdtemp', options, ['encoding']);
    return encodeName((await this.#run('mkdtemp', prefix, makeTemporaryDirectory)).bytes, encoding);
  }

  async rm(path: PathLike, options?: RmOptions): Promise<void> {
    const settings = parseRmOptions(options);
    await this.#run('rm', path, (link, at) => remove(link, at, settings));
  }

  async rmdir(
    path: PathLike,
    options?: Pick<RmOptions, 'maxRetries' | 'retryDelay'>,
  ): Promise<void> {
    if (typeof options === 'object')
      parseFsOptions<RmOptions>('rmdir', options, ['maxRetries', 'retryDelay']);
    await this.#run('rmdir', path, removeDirectory);
  }

  unlink(path: PathLike): Promise<void> {
    return this.#run('unlink', path, unlink);
  }

  async rename(oldPath: PathLike, newPath: PathLike): Promise<void> {
    const to = parsePath(newPath, 'newPath');
    await this.#run('rename', oldPath, (link, from) => rename(link, from, to));
  }

  async link(existingPath: PathLike, newPath: PathLike): Promise<void> {
    const to = parsePath(newPath, 'newPath');
    await this.#run('link', existingPath, (link, from) => makeHardLink(link, from, to));
  }

  /** `type` means something on Windows only. */
  symlink(target: PathLike, path: PathLike, type?: string | null): Promise<void>;
  async symlink(target: PathLike, path: PathLike): Promise<void> {
    const text = parsePath(target, 'target');
    await this.#run('symlink', path, (link, at) => makeSymlink(link, text, at));
  }

  readlink(path: PathLike, options?: TextNames): Promise<string>;
  readlink(path: PathLike, options: ByteNames): Promise<Buffer>;
  async readlink(path: PathLike, options?: NameOptions | NameEncoding): Promise<string | Buffer> {
    const { encoding, signal } = parseNameOptions('readlink', options, ['encoding', 'signal']);
    return encodeName(await this.#run('readlink', path, readLink, signal), encoding);
  }

  realpath(path: PathLike, options?: TextNames): Promise<string>;
  realpath(path: PathLike, options: ByteNames): Promise<Buffer>;
  async realpath(path: PathLike, options?: NameOptions | NameEncoding): Promise<string | Buffer> {
    const { encoding, signal } = parseNameOptions('realpath', options, ['encoding', 'signal']);
    return encodeName(await this.#run('realpath', path, realPath, signal), encoding);
  }

  async chmod(path: PathLike, mode: number | string): Promise<void> {
    await this.#change('chmod', path, modeChange(mode));
  }

  async chown(path: PathLike, uid: number, gid: number): Promise<void> {
    await this.#change('chown', path, ownerChange(uid, gid));
  }

  async lchown(path: PathLike, uid: number, gid: number): Promise<void> {
    await this.#change('lchown', path, ownerChange(uid, gid), 'keep');
  }

  async utimes(path: PathLike, atime: TimeLike, mtime: TimeLike): Promise<void> {
    await this.#change('utime', path, timesChange(atime, mtime));
  }

  async lutimes(path: PathLike, atime: TimeLike, mtime: TimeLike): Promise<void> {
    await this.#change('lutime', path, timesChange(atime, mtime), 'keep');
  }

  async truncate(path: PathLike, length?: number): Promise<void> {
    await this.#change('open', path, sizeChange(length));
  }

  /** Keeps holes. */
  async copyFile(source: PathLike, destination: PathLike, mode?: number | null): Promise<void> {
    const to = parsePath(destination, 'dest');
    const flags = parseCopyMode(mode);
    await this.#run('copyfile', source, (link, from) => copyFile(link, from, to, flags, undefined));
  }

  async cp(source: PathLike, destination: PathLike, options?: CpOptions): Promise<void> {
    const settings = parseCpOptions(options);
    const to = parsePath(destination, 'dest');
    await this.#run('cp', source, (link, from) => copyTree(link, from, to, settings));
  }

  /** `name` is as on Linux, such as `'user.origin'`. Fails with ENODATA if the file has none such. */
  async getXattr(path: PathLike, name: string | Uint8Array): Promise<Buffer> {
    const { bytes } = parsePath(name, 'name');
    return this.#extended('getxattr', path, (all) => all.get(bytes));
  }

  async setXattr(
    path: PathLike,
    name: string | Uint8Array,
    value: string | ArrayBufferView,
  ): Promise<void> {
    const { bytes } = parsePath(name, 'name');
    checkChunk('value', value);
    const data = Buffer.from(chunkBytes(value, 'utf8'));
    await this.#extended('setxattr', path, (all) => all.set(bytes, data));
  }

  listXattr(path: PathLike, options?: TextNames): Promise<string[]>;
  listXattr(path: PathLike, options: ByteNames): Promise<Buffer[]>;
  async listXattr(
    path: PathLike,
    options?: NameOptions | NameEncoding,
  ): Promise<(string | Buffer)[]> {
    const { encoding, signal } = parseNameOptions('listXattr', options, ['encoding', 'signal']);
    return (await this.#extended('listxattr', path, (all) => all.list(), signal)).map((name) =>
      encodeName(name, encoding),
    );
  }

  async removeXattr(path: PathLike, name: string | Uint8Array): Promise<void> {
    const { bytes } = parsePath(name, 'name');
    await this.#extended('removexattr', path, (all) => all.remove(bytes));
  }

  /** `signal` ends the waiting at once, so it is for calls that change nothing. */
  async #run<T>(
    syscall: string,
    path: PathLike,
    work: (link: Link, path: Path) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    const link = this.#link;
    const parsed = parsePath(path);
    return unlessAborted(
      link.perform(syscall, parsed.text, () => work(link, parsed)),
      signal,
    );
  }

  #extended<T>(
    syscall: string,
    path: PathLike,
    work: (attributes: Attributes) => Promise<T>,
    signal?: AbortSignal,
  ): Promise<T> {
    return this.#run(syscall, path, (link, at) => withExtended(link, syscall, at, work), signal);
  }

  async #stat(
    syscall: string,
    last: LastLink,
    path: PathLike,
    options: StatOptions | undefined,
  ): Promise<Stats | BigIntStats> {
    // A number is the index that `paths.map(stat)` passes.
    const { bigint, signal } = parseFsOptions(
      syscall,
      typeof options === 'number' ? undefined : options,
      ['bigint', 'signal'],
    );
    return this.#run(syscall, path, (link, at) => statPath(link, at, last, bigint), signal);
  }

  #change(
    syscall: string,
    path: PathLike,
    changes: FileAttributes,
    last?: LastLink,
  ): Promise<void> {
    return this.#run(syscall, path, (link, at) => setAttributes(link, syscall, at, changes, last));
  }

  async #writeFile(
    caller: string,
    flag: OpenFlags,
    path: PathLike,
    data: FileData,
    options: WriteFileOptions | BufferEncoding | null | undefined,
  ): Promise<void> {
    const settings = parseFsOptions(caller, options, [
      'encoding',
      'flag',
      'mode',
      'flush',
      'signal',
    ]);
    checkFlags(settings, 'flush');
    checkFileData(data);
    const mode = parseOpenMode(settings.flag ?? flag, settings.mode);
    await this.#run('open', path, (link, at) => writeWhole(link, at, mode, data, settings));
  }
}
