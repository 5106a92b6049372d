// copyFile.
import { constants } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { FILE_SYSTEM_HANDLE_BYTES, ObjectType } from '../../protocol/types.js';
import { checkInteger, type Path } from '../arguments.js';
import { move } from '../io/awaited-transfer.js';
import { writeAll } from '../io/whole-file.js';
import { type Link } from '../link.js';
import { type OpenFile } from '../open-file.js';
import { stat } from '../paths/attributes.js';
import { unlink } from '../paths/entries.js';
import { parseOpenMode } from '../paths/open-flags.js';
import { openPath } from '../paths/opening.js';
import { staleAsInDoubt, usingPath } from '../paths/system-call.js';
import { copyData, type DataSource, type DataTarget } from './copy-data.js';

const { COPYFILE_EXCL, COPYFILE_FICLONE_FORCE, O_CREAT, O_EXCL, O_WRONLY } = constants;
const ALL_FLAGS = 7; // the three COPYFILE_ constants

export function parseCopyMode(mode: unknown): number {
  return checkInteger('mode', mode ?? 0, 0, ALL_FLAGS);
}

export function areSameFile(a: FileAttributes, b: FileAttributes): boolean {
  const fileSystemOf = ({ handle }: FileAttributes): string | undefined =>
    handle?.slice(0, FILE_SYSTEM_HANDLE_BYTES);
  return a.fileId === b.fileId && fileSystemOf(a) === fileSystemOf(b);
}

export function sourceOf(file: OpenFile): DataSource {
  return {
    findData: (position) => file.findData(position),
    read: (buffer, position) => move(file, 'read', buffer, position, undefined),
  };
}

export function targetOf(file: OpenFile): DataTarget {
  return {
    write: (data, position) => writeAll(file, { position }, data, {}),
    truncate: (size) => file.setAttributes({ size: BigInt(size) }),
  };
}

/** Leaves the name alone if another file has taken it. */
async function removeIfSame(link: Link, path: Path, { handle }: OpenFile): Promise<void> {
  if ((await stat(link, path)).handle === handle) await unlink(link, path);
}

async function copyFrom(
  source: OpenFile,
  to: Path,
  flags: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { link } = source;
  const original = await source.attributes();
  const { mode = 0o666, size = 0n, type } = original;
  if (type === ObjectType.DIRECTORY) throw new DafsError('EISDIR');
  if (flags & COPYFILE_FICLONE_FORCE)
    throw new DafsError('ENOTSUP', 'the protocol cannot clone a file');
  const target = await openPath(
    link,
    to,
    parseOpenMode(O_WRONLY | O_CREAT | (flags & COPYFILE_EXCL ? O_EXCL : 0), mode),
  );
  const copy = async (): Promise<void> => {
    if (areSameFile(original, await target.attributes())) return;
    await target.setAttributes({ mode });
    await target.setAttributes({ size: 0n });
    try {
      await copyData(sourceOf(source), targetOf(target), Number(size), { signal });
    } catch (error) {
      // As node:fs does with half a copy. The copy's error is the one that explains.
      await removeIfSame(link, to, target).catch(doNothing);
      throw error;
    }
  };
  // A second try would take the first one's file for somebody else's.
  await target.closingAfter(copy).catch(flags & COPYFILE_EXCL ? staleAsInDoubt : undefined);
}

export async function copyFile(
  link: Link,
  from: Path,
  to: Path,
  flags: number,
  signal: AbortSignal | undefined,
): Promise<void> {
  try {
    await usingPath(
      () => openPath(link, from, parseOpenMode('r', undefined)),
      (source) => source.closingAfter(() => copyFrom(source, to, flags, signal)),
    );
  } catch (error) {
    throw error instanceof DafsError ? error.during('copyfile', from.text, to.text) : error;
  }
}
