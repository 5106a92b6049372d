// Reads directories, a page at a time.
import { constants, Dirent, type Stats } from 'node:fs';

import { checkSignal } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { DafsError, hasCode, ignoring } from '../../base/errors.js';
import { type FileAttributes, fileAttributes } from '../../protocol/attributes.js';
import {
  directoryEntries,
  type DirectoryEntry,
  READDIR_DIRECT,
  READDIR_INLINE,
} from '../../protocol/procedures/directories.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { childOf, encodeName, type NameEncoding, type Path } from '../arguments.js';
import { isExpired } from '../cell/detours.js';
import { type Link } from '../link.js';
import { receiveStaged } from '../memory/loan.js';
import { stat } from './attributes.js';
import { STAT_ATTRIBUTES, toStats } from './stats.js';
import { systemCall } from './system-call.js';

export interface DirentWithStats<Name extends string | Buffer = string> extends Dirent<Name> {
  /** What `lstat` would give. */
  stats: Stats;
}

export interface ListSettings {
  recursive?: boolean | undefined;
  withStats?: boolean | undefined;
  encoding?: NameEncoding | undefined;
  signal?: AbortSignal | undefined;
}

/** An entry of the listed directory, or of one below it. */
export interface Listed {
  name: ByteString;
  attributes: FileAttributes;
  directory: Path;
  /** From the listed directory to `directory`: empty, or ending in a slash. */
  prefix: ByteString;
}

interface Page {
  verifier: ByteString;
  ended: boolean;
  entries: DirectoryEntry[];
}

const JUST_TYPE = fileAttributes.bitmapOf(['type']);
const JUNCTIONS_AT_ONCE = 16;
const MAX_STARTS = 8;
const PAGE_BYTES = 128 * 1024;
export const FIRST_PAGE = {
  cookie: 0n,
  verifier: '',
  nameBytes: 0,
  maxBytes: PAGE_BYTES,
  wanted: JUST_TYPE,
};

/** A caller that joined a bad name to a path of its own would be led elsewhere. */
export function checkNames(entries: readonly DirectoryEntry[]): void {
  if (
    entries.some(({ name }) => name === '' || name === '.' || name === '..' || /[/\0]/.test(name))
  )
    throw new DafsError('EPROTO', 'the server listed a name that no file can have');
}

/** `first`, which came inline, and then the larger pages that follow it. */
export async function* pagesFrom(
  link: Link,
  file: FileHandle,
  first: Page,
  wanted = JUST_TYPE,
  /** Makes the handle known to a server that has restarted. */
  recall?: () => Promise<unknown>,
): AsyncGenerator<DirectoryEntry[]> {
  for (let page = first; ;) {
    const { entries, ended, verifier } = page;
    yield entries;
    if (ended) return;
    const cookie = entries.at(-1)?.cookie;
    if (cookie === undefined)
      throw new DafsError('EPROTO', 'the server sent an empty page of a listing');
    const input = { ...FIRST_PAGE, file, cookie, verifier, wanted };
    const read = (): Promise<{ result: Omit<Page, 'entries'>; value: DirectoryEntry[] }> =>
      receiveStaged(link, directoryEntries, PAGE_BYTES, (buffer) =>
        link.session.call(READDIR_DIRECT, { ...input, buffers: [buffer] }),
      );
    const { result, value } = await read().catch((error: unknown) => {
      if (!recall || !isExpired(error)) throw error;
      return recall().then(read);
    });
    page = { ...result, entries: value };
  }
}

/** The entry of a junction has no attributes: they are those of another fileset. */
async function describeJunctions(
  link: Link,
  directory: Path,
  entries: DirectoryEntry[],
): Promise<void> {
  const bare = entries.filter(
    ({ attributes: { values } }) =>
      values.type === ObjectType.DIRECTORY && values.mode === undefined,
  );
  await concurrently(bare, JUNCTIONS_AT_ONCE, async ({ name, attributes }) => {
    // A junction that is closed to this user, or has just been removed, is listed with its type
    // only.
    const found = await stat(link, childOf(directory, name), 'keep').catch(
      ignoring('EACCES', 'ENOENT'),
    );
    attributes.values = found ?? attributes.values;
  });
}

/** Within a fileset it starts again if the directory has moved or been updated, and gives no name twice. */
async function* pagesOf(
  { resolver }: Link,
  syscall: string,
  directory: Path,
  wanted: bigint,
): AsyncGenerator<DirectoryEntry[]> {
  const given = new Set<ByteString>();
  const recall = (): Promise<unknown> => resolver.find(directory.bytes, 'follow');
  for (let starts = 1; ; starts++) {
    const { link, file, result, allNames } = await systemCall(syscall, directory, () =>
      resolver.visit(directory.bytes, 'follow', READDIR_INLINE, { ...FIRST_PAGE, wanted }),
    );
    // Where the server's root is a fileset, that knows nothing of the cell's directory in it.
    const cell = link.fileset && allNames.length === 0 ? link.family.atlas.top?.name : undefined;
    if (cell !== undefined && !given.has(cell)) {
      given.add(cell);
      yield [
        {
          name: cell,
          cookie: 0n,
          attributes: fileAttributes.blockOf({ type: ObjectType.DIRECTORY }),
        },
      ];
    }
    try {
      for await (const page of pagesFrom(link, file, result, wanted, recall)) {
        const entries = given.size === 0 ? page : page.filter(({ name }) => !given.has(name));
        if (link.fileset && !result.ended) for (const { name } of entries) given.add(name);
        yield entries;
      }
      return;
    } catch (error) {
      if (!link.fileset || starts === MAX_STARTS || !hasCode(error, 'ESTALE')) throw error;
    }
  }
}

/** Gives at least one page. Symbolic links below `path` are not followed. */
export async function* list(
  link: Link,
  syscall: string,
  path: Path,
  settings: ListSettings = {},
): AsyncGenerator<Listed[], void> {
  const wanted = settings.withStats ? STAT_ATTRIBUTES : JUST_TYPE;
  const waiting = [{ directory: path, prefix: '' }];
  for (let next = waiting.pop(); next; next = waiting.pop()) {
    const { directory, prefix } = next;
    for await (const entries of pagesOf(link, syscall, directory, wanted)) {
      checkSignal(settings.signal);
      checkNames(entries);
      if (settings.withStats) await describeJunctions(link, directory, entries);
      for (const { name, attributes } of settings.recursive ? entries : []) {
        if (attributes.values.type !== ObjectType.DIRECTORY) continue;
        waiting.push({ directory: childOf(directory, name), prefix: `${prefix}${name}/` });
      }
      yield entries.map(({ name, attributes }) => ({
        name,
        attributes: attributes.values,
        directory,
        prefix,
      }));
    }
  }
}

/** Sorted by bytes, as node:fs gives them. */
export function listAll(
  link: Link,
  path: Path,
  settings: ListSettings,
  syscall = 'scandir',
): Promise<Listed[]> {
  return systemCall(syscall, path, async () => {
    const pages: Listed[][] = [];
    for await (const page of list(link, syscall, path, settings)) pages.push(page);
    const compare = (a: ByteString, b: ByteString): number => (a < b ? -1 : Number(a > b));
    return pages.flat().sort((a, b) => compare(a.prefix, b.prefix) || compare(a.name, b.name));
  });
}

const UV = constants as unknown as Record<string, number>;
const DIRENT_TYPES = new Map<number | undefined, number | undefined>([
  [ObjectType.REGULAR, UV.UV_DIRENT_FILE],
  [ObjectType.DIRECTORY, UV.UV_DIRENT_DIR],
  [ObjectType.SYMLINK, UV.UV_DIRENT_LINK],
  [ObjectType.FIFO, UV.UV_DIRENT_FIFO],
  [ObjectType.SOCKET, UV.UV_DIRENT_SOCKET],
  [ObjectType.CHARACTER_DEVICE, UV.UV_DIRENT_CHAR],
  [ObjectType.BLOCK_DEVICE, UV.UV_DIRENT_BLOCK],
]);

/** The class of node:fs, so that `instanceof` and `isFile()` work. */
const NodeDirent = Dirent as new (
  name: string | Buffer,
  type: number | undefined,
  parentPath: string,
) => Dirent<string | Buffer>;

export function toDirent(
  { name, attributes, directory }: Listed,
  { encoding, withStats }: ListSettings,
): Dirent<string | Buffer> {
  const dirent = new NodeDirent(
    encodeName(name, encoding),
    DIRENT_TYPES.get(attributes.type),
    directory.text,
  );
  return withStats ? Object.assign(dirent, { stats: toStats(attributes, false) }) : dirent;
}
