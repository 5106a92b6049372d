// Lists a whole tree, with a stamp for each file that changes whenever the file does.
import { createHash } from 'node:crypto';

import { type ByteString } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { type FileHandle, ObjectType, type Time } from '../../protocol/types.js';
import { inodeOf } from '../../storage/store.js';
import { WORK } from '../member/layout.js';
import { concerning } from './failures.js';
import { childPath, type Folder, ignoreGone } from './folder.js';
import { type Description } from './steps.js';

const DIRECTORIES_AT_ONCE = 4;

export interface Listed {
  readonly path: ByteString;
  readonly file: FileHandle;
  readonly type: number;
  readonly size: number;
  /** Its inode, and when that was last changed. */
  stamp: string;
  readonly changed: Time | undefined;
  readonly description: Description;
  readonly device: [major: number, minor: number] | undefined;
}

/** By path. A directory comes before what is in it. */
export type Listing = Map<ByteString, Listed>;

/** The same for all of a file's names. */
export function idOf(file: FileHandle): string {
  return Buffer.from(inodeOf(file), 'latin1').toString('base64url');
}

/** The `idOf` of its file. */
export function idIn(stamp: string): string {
  return stamp.slice(0, Math.max(stamp.indexOf(':'), 0));
}

export function isDirectory({ type }: Listed): boolean {
  return type === ObjectType.DIRECTORY;
}

function pairOf(
  { seconds, nanoseconds }: Time = { seconds: 0n, nanoseconds: 0 },
): [number, number] {
  return [Number(seconds), nanoseconds];
}

export function listedOf(path: ByteString, file: FileHandle, attributes: FileAttributes): Listed {
  const { type = 0, size = 0n, change = 0n, mode = 0, owner, group, device } = attributes;
  const isDevice = type === ObjectType.BLOCK_DEVICE || type === ObjectType.CHARACTER_DEVICE;
  return {
    path,
    file,
    type,
    size: type === ObjectType.REGULAR ? Number(size) : 0,
    stamp: `${idOf(file)}:${change.toString(36)}:${size.toString(36)}`,
    changed: attributes.metadataTime,
    description: {
      mode,
      owner: Number(owner),
      group: Number(group),
      accessed: pairOf(attributes.accessTime),
      modified: pairOf(attributes.modifyTime),
    },
    device: isDevice ? [Number(device?.major), Number(device?.minor)] : undefined,
  };
}

/** A directory that `isLeftOut` is listed as an empty one. What goes meanwhile is passed over. */
export async function listTree(
  folder: Folder,
  isLeftOut: (path: ByteString) => boolean,
  signal: AbortSignal,
): Promise<Listing> {
  const top = await concerning('', () => folder.get());
  const listing: Listing = new Map([['', listedOf('', top.file, top.attributes)]]);
  for (let level = ['']; level.length > 0;) {
    const next: ByteString[] = [];
    const read = async (directory: ByteString): Promise<void> => {
      for await (const page of folder.below(directory).entries(true)) {
        signal.throwIfAborted();
        for (const { name, attributes } of page) {
          if (name === WORK) continue;
          const listed = listedOf(childPath(directory, name), attributes.handle ?? '', attributes);
          listing.set(listed.path, listed);
          if (isDirectory(listed) && !isLeftOut(listed.path)) next.push(listed.path);
        }
      }
    };
    await concurrently(level, DIRECTORIES_AT_ONCE, (directory) =>
      concerning(directory, () => read(directory).catch(directory === '' ? undefined : ignoreGone)),
    );
    level = next;
  }
  return listing;
}

/** It does not depend on the order. */
export function digestOf(stamps: Iterable<readonly [path: ByteString, stamp: string]>): string {
  const lines = Array.from(stamps, ([path, stamp]) => `${stamp} ${path}\0`).sort();
  const hash = createHash('sha256');
  for (const line of lines) hash.update(line, 'latin1');
  return hash.digest('hex');
}

export function stampsOf(listing: Listing): [path: ByteString, stamp: string][] {
  return Array.from(listing.values(), ({ path, stamp }) => [path, stamp]);
}

/** It changes with anything under the top directory, whose own time a work directory may touch. */
export function digestBelow(listing: Listing): string {
  return digestOf(stampsOf(listing).filter(([path]) => path !== ''));
}
