// Requests that find, add, move or remove a name.
import { constants } from 'node:fs';

import { DafsError, hasCode } from '../base/errors.js';
import { type Link } from '../client/link.js';
import { resultOf } from '../client/session/session.js';
import { fileAttributes } from '../protocol/attributes.js';
import { type ValueOf } from '../protocol/layout.js';
import { CREATE, LINK, REMOVE, RENAME } from '../protocol/procedures/directories.js';
import { READLINK_INLINE } from '../protocol/procedures/files.js';
import { MODE_BY_TYPE, RemoveMode } from '../protocol/types.js';
import { step } from '../transport/call.js';
import { beginChange, type Handler, ignoringAfterChange, type MountContext } from './context.js';
import { createOpen } from './files/opens.js';
import { type Place } from './nodes.js';
import { FuseOperation } from './records.js';
import { type Request } from './request.js';
import { placeOf, showEntry, showStaleEntry } from './showing.js';

const { O_EXCL, S_IFBLK, S_IFCHR, S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT, S_IFSOCK } = constants;

/** Undefined for a regular file. */
function objectOf(request: Request): ValueOf<typeof CREATE.arguments>['object'] | undefined {
  const { mode, major, minor } = request.given;
  const device = { major: BigInt(major), minor: BigInt(minor) };
  switch (mode & S_IFMT) {
    case S_IFDIR:
      return { type: 'directory' };
    case S_IFLNK:
      return { type: 'symlink', target: request.second.toString('latin1') };
    case S_IFIFO:
      return { type: 'fifo' };
    case S_IFSOCK:
      return { type: 'socket' };
    case S_IFBLK:
      return { type: 'blockDevice', ...device };
    case S_IFCHR:
      return { type: 'characterDevice', ...device };
    default:
      return undefined;
  }
}

function noteRemoved({ nodes }: MountContext, place: Place): void {
  const node = nodes.unname(place);
  if (!node) return;
  const links = node.isDirectory ? 0 : Math.max((node.attributes.links ?? 1) - 1, 0);
  node.attributes = { ...node.attributes, links };
  node.isRemoved = links === 0;
}

async function lookUp(mount: MountContext, request: Request): Promise<void> {
  const place = placeOf(mount, request);
  const beyond = mount.callers.atlas.top && (await mount.junctions.cross(request.given, place));
  if (beyond) {
    showEntry(mount, request, place, beyond.attributes, beyond.fileset);
    return;
  }
  const link = await mount.remote.linkOf(request.given);
  try {
    if (mount.secondTries.isRunning(request)) {
      await mount.secondTries.lookUp(link, request, place, (attributes) =>
        showEntry(mount, request, place, attributes),
      );
    } else showEntry(mount, request, place, await mount.remote.find(link, place));
  } catch (error) {
    if (hasCode(error, 'ENOENT')) mount.nodes.unname(place);
    throw error;
  }
}

/**
 * Shows what a request has just made. Another client may have removed or replaced it already.
 * The request has succeeded all the same, and an error would have it repeated or reported as failed.
 */
async function showMade(
  mount: MountContext,
  link: Link,
  request: Request,
  place: Place,
): Promise<void> {
  const { mode, user, group, major, minor } = request.given;
  const [type = 0] = [...MODE_BY_TYPE].find(([, bits]) => bits === (mode & S_IFMT)) ?? [];
  const found = await mount.remote.find(link, place).catch(ignoringAfterChange);
  if (found?.type === type) {
    showEntry(mount, request, place, found);
    return;
  }
  const device = { major: BigInt(major), minor: BigInt(minor) };
  const asked = { type, mode: mode & ~S_IFMT, owner: String(user), group: String(group), device };
  showStaleEntry(mount, request, place, asked);
}

async function make(mount: MountContext, request: Request): Promise<void> {
  const { remote } = mount;
  const place = placeOf(mount, request);
  const object = objectOf(request);
  const mode = request.given.mode & ~S_IFMT;
  const link = await mount.remote.linkOf(request.given);
  await beginChange(mount, request, link);
  if (object) {
    const attributes = fileAttributes.blockOf(object.type === 'symlink' ? {} : { mode });
    await remote.call(link, place.directory, CREATE, { name: place.name, object, attributes });
    await showMade(mount, link, request, place);
  } else {
    const { open, attributes } = await createOpen(mount, link, place, O_EXCL, mode);
    await open.close();
    showEntry(mount, request, place, attributes);
  }
}

function removing(mode: number): Handler {
  return async (mount, request) => {
    const place = placeOf(mount, request);
    const link = await mount.remote.linkOf(request.given);
    await beginChange(mount, request, link);
    await mount.remote.call(link, place.directory, REMOVE, { name: place.name, mode });
    noteRemoved(mount, place);
  };
}

async function rename(mount: MountContext, request: Request): Promise<void> {
  const { nodes, remote } = mount;
  if (request.given.flags !== 0) throw new DafsError('EINVAL'); // programs then do without them
  const from = placeOf(mount, request);
  const to = {
    directory: nodes.get(request.given.directory),
    name: request.second.toString('latin1'),
  };
  if (from.directory.area !== to.directory.area) throw new DafsError('EXDEV');
  const link = await mount.remote.linkOf(request.given);
  const move = async (): Promise<void> => {
    const [source, file] = [from.directory.handle, to.directory.handle];
    const input = { source, file, oldName: from.name, name: to.name };
    resultOf((await link.session.change(step(RENAME, input)))[0]);
    const moved = nodes.unname(from);
    noteRemoved(mount, to);
    if (moved) nodes.name(moved, to);
  };
  await beginChange(mount, request, link);
  await remote.reach(link, [from.directory, to.directory], () => {
    const moving = move().finally(() => remote.renames.delete(moving));
    remote.renames.add(moving);
    return moving;
  });
}

async function addName(mount: MountContext, request: Request): Promise<void> {
  const { nodes, remote } = mount;
  const node = nodes.get(request.given.node);
  const place = { directory: nodes.get(request.given.directory), name: request.name };
  if (node.area !== place.directory.area) throw new DafsError('EXDEV');
  const link = await mount.remote.linkOf(request.given);
  await beginChange(mount, request, link);
  await remote.reach(link, [node, place.directory], async () => {
    const input = { source: node.handle, file: place.directory.handle, name: place.name };
    resultOf((await link.session.change(step(LINK, input)))[0]);
  });
  nodes.name(node, place);
  await remote.describe(link, node).catch(ignoringAfterChange);
  // The kernel fails the call if the new entry has another type than the file that it has named.
  const { attributes } = request.original ?? node;
  if (attributes.type === node.attributes.type) showEntry(mount, request, place, node.attributes);
  else showStaleEntry(mount, request, place, attributes);
}

async function readLink(
  { nodes, remote, secondTries }: MountContext,
  request: Request,
): Promise<void> {
  const node = nodes.get(request.given.node);
  const target =
    secondTries.targetOf(request, node) ??
    (await remote.call(await remote.linkOf(request.given), node, READLINK_INLINE, {})).target;
  request.bytes(Buffer.from(target, 'latin1'));
}

export const entryHandlers: Record<number, Handler> = {
  [FuseOperation.LOOKUP]: lookUp,
  [FuseOperation.MKNOD]: make,
  [FuseOperation.UNLINK]: removing(RemoveMode.NO_DIRECTORY),
  [FuseOperation.RMDIR]: removing(RemoveMode.ONLY_DIRECTORY),
  [FuseOperation.RENAME]: rename,
  [FuseOperation.LINK]: addName,
  [FuseOperation.READLINK]: readLink,
};
