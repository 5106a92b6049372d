// Whether a directory can become a location. A command asks first, and the server again before it writes.
import { DafsError } from '../../base/errors.js';
import { ObjectType } from '../../protocol/types.js';
import { type Place } from '../../storage/store.js';
import { concerning } from '../copy/failures.js';
import { Folder } from '../copy/folder.js';
import { idOf } from '../copy/listing.js';
import { isRoot } from '../copy/work.js';
import { storedPath } from '../namespace/paths.js';
import { type Probed } from '../peers/messages.js';
import { type Home, WORK } from './layout.js';
import type { Member } from './member.js';

export const LOST_AND_FOUND = 'lost+found';

async function kindOf(folder: Folder): Promise<Probed['kind']> {
  const found = await folder.find();
  if (!found)
    return folder.parent && (await kindOf(folder.parent)) === 'notDirectory'
      ? 'notDirectory'
      : 'missing';
  if (found.attributes.type !== ObjectType.DIRECTORY) return 'notDirectory';
  for await (const page of folder.entries()) {
    for (const { name } of page)
      if (
        name !== WORK &&
        (name !== LOST_AND_FOUND || (await kindOf(folder.below(name))) !== 'empty')
      )
        return 'full';
  }
  return 'empty';
}

/**
 * Whether another directory has got the name of an old or unfinished copy. It throws if it cannot
 * tell, because a directory that is taken for such a copy may be overwritten.
 */
async function isReplaced(folder: Folder, { record }: Home): Promise<boolean> {
  const found = await concerning(folder.place.join('/'), () => folder.find());
  return !!found && !!record && 'inode' in record && idOf(found.file) !== record.inode;
}

export async function probe({ server, layout, url }: Member, path: Place): Promise<Probed> {
  const found = server.store.exportAt(path);
  if (!found || path.includes(WORK) || path[0] === layout.top.name)
    return { url, kind: 'noExport', isRoot: false, isReadOnly: false, leftBy: null };
  const folder = new Folder(found.store, found.place);
  const home = layout.homeAround(path, ({ state }) => state !== 'here');
  const leftBy =
    home && !(await isReplaced(Folder.at(server.store, home.path), home))
      ? { fileset: home.fileset, isExactly: home.path.length === path.length }
      : null;
  return concerning(path.join('/'), async () => ({
    url,
    kind: await kindOf(folder),
    isRoot: await isRoot(folder),
    isReadOnly: found.readOnly,
    leftBy,
  }));
}

function refuse(code: string, path: Place, problem: string): never {
  throw new DafsError(code, `'${storedPath(path)}' ${problem}`);
}

function checkPlace({ kind, leftBy }: Probed, path: Place, fileset?: string): void {
  if (kind === 'noExport') refuse('ENOENT', path, "is not in one of the server's exports");
  if (kind === 'notDirectory')
    refuse('ENOTDIR', path, 'is not a directory, or is reached through a symbolic link');
  if (leftBy && !(leftBy.isExactly && (kind !== 'full' || leftBy.fileset === fileset)))
    refuse(
      'EEXIST',
      path,
      "has the old or unfinished copy of a fileset; remove that on the server's host, or choose another directory",
    );
}

/** For a fileset of the files that are there. */
export function checkPresent(probed: Probed, path: Place): void {
  checkPlace(probed, path);
  if (probed.kind === 'missing') refuse('ENOENT', path, 'does not exist');
}

/** For a location that is to be filled. Only an earlier copy of `fileset` is ever overwritten. */
export function checkUsable(probed: Probed, path: Place, purpose: string, fileset?: string): void {
  checkPlace(probed, path, fileset);
  if (probed.isReadOnly)
    refuse('EROFS', path, `is in a read-only export, and ${purpose} has to write there`);
  if (probed.kind === 'full' && !probed.leftBy)
    refuse('ENOTEMPTY', path, `is not empty; ${purpose} needs a directory that is, or a new one`);
}
