// cp. Its refusals have the codes that node:fs gives them.
import { posix } from 'node:path';

import { type Abortable, checkSignal } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { DafsError, ignoring, invalidType, invalidValue } from '../../base/errors.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { ObjectType, type SetTime, type Time, TimeSource } from '../../protocol/types.js';
import { checkFlags, childOf, parseFsOptions, type Path, pathOf } from '../arguments.js';
import { type Link } from '../link.js';
import { readLink, realPath, setAttributes, stat } from '../paths/attributes.js';
import { makeDirectory, makeSymlink, unlink } from '../paths/entries.js';
import { listAll } from '../paths/listing.js';
import { areSameFile, copyFile, parseCopyMode } from './copy-file.js';
import { makeDirectories } from './directories.js';

export interface CpOptions extends Abortable {
  /** Copy what symbolic links lead to. */
  dereference?: boolean | undefined;
  /** Without `force`: fail where a file exists, instead of leaving it. */
  errorOnExist?: boolean | undefined;
  /** Return false to leave out a file, or a directory with all that it holds. */
  filter?: ((source: string, destination: string) => boolean | Promise<boolean>) | undefined;
  /** Replace files that exist. Default: true. */
  force?: boolean | undefined;
  /** As for `copyFile`. */
  mode?: number | undefined;
  preserveTimestamps?: boolean | undefined;
  recursive?: boolean | undefined;
  /** Keep relative symbolic links as they are, instead of making them lead to the original's target. */
  verbatimSymlinks?: boolean | undefined;
}

export function parseCpOptions(options: CpOptions | undefined): CpOptions {
  const flags = [
    'dereference',
    'errorOnExist',
    'force',
    'preserveTimestamps',
    'recursive',
    'verbatimSymlinks',
  ] as const;
  const settings = parseFsOptions('cp', options, [...flags, 'filter', 'mode', 'signal']);
  const { filter, mode, dereference, verbatimSymlinks } = settings;
  checkFlags(settings, ...flags);
  parseCopyMode(mode);
  if (filter !== undefined && typeof filter !== 'function')
    throw invalidType('options.filter', 'of type function', filter);
  if (dereference && verbatimSymlinks) {
    throw Object.assign(
      invalidValue("The options 'dereference' and 'verbatimSymlinks' cannot both be set"),
      { code: 'ERR_INCOMPATIBLE_OPTION_PAIR' },
    );
  }
  return settings;
}

/** One file or directory, and where it is to go. */
interface Pair {
  from: Path;
  to: Path;
  source: FileAttributes;
  existing: FileAttributes | undefined;
}

function refusal(code: string, reason: string, { from, to }: Pair): DafsError {
  return new DafsError(code, reason).during('cp', from.text, to.text);
}

function isDirectory({ type }: FileAttributes): boolean {
  return type === ObjectType.DIRECTORY;
}

function isWithin(outer: ByteString, inner: ByteString): boolean {
  return posix.join('/', inner, '/').startsWith(posix.join('/', outer, '/'));
}

function absoluteTarget(link: Path, target: ByteString): ByteString {
  return target.startsWith('/') ? target : posix.resolve('/', posix.dirname(link.bytes), target);
}

function setTime(time: Time = { seconds: 0n, nanoseconds: 0 }): SetTime {
  return { time, how: TimeSource.CLIENT };
}

class TreeCopy {
  constructor(
    private readonly link: Link,
    private readonly options: CpOptions,
  ) {}

  async run(from: Path, to: Path): Promise<void> {
    const pair = await this.examine(from, to);
    if (!pair) return;
    const parent = pathOf(posix.dirname(to.bytes));
    if (
      isDirectory(pair.source) &&
      isWithin(await realPath(this.link, from), await this.nearestRealPath(parent))
    ) {
      throw refusal('ERR_FS_CP_EINVAL', 'a directory cannot be copied into itself', pair);
    }
    await makeDirectories(this.link, parent, 0o777);
    await this.copy(pair);
  }

  /** Of `path`, or of the last directory on the way to it that exists. */
  private async nearestRealPath(path: Path): Promise<ByteString> {
    const parent = posix.dirname(path.bytes);
    const found = await realPath(this.link, path).catch(
      parent === path.bytes ? undefined : ignoring('ENOENT'),
    );
    return found ?? this.nearestRealPath(pathOf(parent));
  }

  /** Undefined if the filter leaves it out. */
  private async examine(from: Path, to: Path): Promise<Pair | undefined> {
    const { filter, dereference, signal } = this.options;
    checkSignal(signal);
    if (filter && !(await filter(from.text, to.text))) return undefined;
    const last = dereference ? 'follow' : 'keep';
    const source = await stat(this.link, from, last);
    const existing = await stat(this.link, to, last).catch(ignoring('ENOENT'));
    const pair = { from, to, source, existing };
    if (!existing) return pair;
    if (areSameFile(source, existing))
      throw refusal('ERR_FS_CP_EINVAL', 'the source and the destination are the same', pair);
    if (isDirectory(source) === isDirectory(existing)) return pair;
    throw isDirectory(source)
      ? refusal('ERR_FS_CP_DIR_TO_NON_DIR', 'a directory cannot replace a file', pair)
      : refusal('ERR_FS_CP_NON_DIR_TO_DIR', 'a file cannot replace a directory', pair);
  }

  private copy(pair: Pair): Promise<void> {
    switch (pair.source.type) {
      case ObjectType.DIRECTORY:
        return this.copyDirectory(pair);
      case ObjectType.SYMLINK:
        return this.copySymlink(pair);
      case ObjectType.SOCKET:
        throw refusal('ERR_FS_CP_SOCKET', 'a socket cannot be copied', pair);
      case ObjectType.FIFO:
        throw refusal('ERR_FS_CP_FIFO_PIPE', 'a FIFO cannot be copied', pair);
      default:
        return this.copyRegular(pair);
    }
  }

  private async copyDirectory(pair: Pair): Promise<void> {
    const { link, options } = this;
    const { from, to, source, existing } = pair;
    if (!options.recursive)
      throw refusal('ERR_FS_EISDIR', 'the source is a directory, and `recursive` is not set', pair);
    // Until it is filled, it is no more open to others than the original, and open to us.
    if (!existing) await makeDirectory(link, to, (source.mode ?? 0) | 0o700);
    // The whole listing comes first: it can start again if the directory is replaced, and a copy cannot.
    for (const { name } of await listAll(link, from, {}, 'opendir')) {
      const child = await this.examine(childOf(from, name), childOf(to, name));
      if (child) await this.copy(child);
    }
    if (!existing) await setAttributes(link, 'chmod', to, { mode: source.mode ?? 0 });
  }

  private async copyRegular(pair: Pair): Promise<void> {
    const { link } = this;
    const { force = true, errorOnExist, mode = 0, preserveTimestamps, signal } = this.options;
    const { from, to, source, existing } = pair;
    if (existing && !force) {
      if (errorOnExist) throw refusal('ERR_FS_CP_EEXIST', 'the destination exists', pair);
      return;
    }
    if (existing) await unlink(link, to);
    await copyFile(link, from, to, mode, signal);
    if (!preserveTimestamps) return;
    await setAttributes(link, 'utime', to, {
      setAccessTime: setTime(source.accessTime),
      setModifyTime: setTime(source.modifyTime),
    });
  }

  private async copySymlink(pair: Pair): Promise<void> {
    const { link } = this;
    const { from, to, existing } = pair;
    const text = await readLink(link, from);
    const target = this.options.verbatimSymlinks ? text : absoluteTarget(from, text);
    if (existing?.type === ObjectType.SYMLINK) {
      const [wanted, present] = [
        absoluteTarget(from, text),
        absoluteTarget(to, await readLink(link, to)),
      ];
      const leadsTo = await stat(link, from).catch(ignoring('ENOENT'));
      if (leadsTo && isDirectory(leadsTo)) {
        if (isWithin(wanted, present))
          throw refusal(
            'ERR_FS_CP_EINVAL',
            'the link that would be replaced leads into the source',
            pair,
          );
        if (isWithin(present, wanted))
          throw refusal(
            'ERR_FS_CP_SYMLINK_TO_SUBDIRECTORY',
            'the source leads into the link that would be replaced',
            pair,
          );
      }
      await unlink(link, to);
    }
    await makeSymlink(link, pathOf(target), to);
  }
}

export function copyTree(link: Link, from: Path, to: Path, options: CpOptions): Promise<void> {
  return new TreeCopy(link, options).run(from, to);
}
