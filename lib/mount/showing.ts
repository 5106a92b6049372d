// Tells the kernel of files.
import { type Fileset } from '../client/cell/atlas.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { readSection } from '../protocol/procedure.js';
import { summaryOf } from '../protocol/procedures/stat.js';
import { Reader, wireMemory } from '../protocol/wire.js';
import { type MountContext } from './context.js';
import { type Node, type Place } from './nodes.js';
import { FuseAnswer, type FuseEntry, fuseEntry } from './records.js';
import { type Request } from './request.js';

export const BLANK_ENTRY = readSection(
  new Reader(wireMemory(Buffer.alloc(fuseEntry.size)), fuseEntry.size, true),
  fuseEntry,
  0,
);

/** The kernel is taken to have the attributes from now on. */
export function entryOf(
  { nodes, cacheMs, namesMs, secondTries }: MountContext,
  node: Node,
): FuseEntry {
  const attributes = (node.shown = node.attributes);
  const summary = summaryOf(attributes);
  return {
    node: node.id,
    inode: node.formerInode ?? nodes.inodeOf(attributes, node.handle),
    size: attributes.size ?? 0n,
    blocks: (attributes.spaceUsed ?? 0n) / 512n,
    accessSeconds: attributes.accessTime?.seconds ?? 0n,
    modifySeconds: attributes.modifyTime?.seconds ?? 0n,
    changeSeconds: attributes.metadataTime?.seconds ?? 0n,
    accessNs: summary.accessNs,
    modifyNs: summary.modifyNs,
    changeNs: summary.metadataNs,
    mode: summary.mode,
    links: summary.links,
    user: summary.owner,
    group: summary.group,
    major: summary.major,
    minor: summary.minor,
    nameMs: secondTries.hasOpened(node) ? 0 : namesMs,
    // The kernel does not see the writes of the preloaded library.
    attributesMs: node.file?.passes.allowWrites ? 0 : cacheMs,
    nameBytes: 0,
    handle: 0,
    bypassesCache: 0,
    keepsCache: 0,
  };
}

export function showEntry(
  mount: MountContext,
  request: Request,
  place: Place,
  attributes: FileAttributes,
  junctionTo?: Fileset,
): Node {
  const node = mount.nodes.enter(place, attributes, request.given.pid, junctionTo);
  if (request.isAnswered || !request.record(FuseAnswer.ENTRY, fuseEntry, entryOf(mount, node)))
    mount.nodes.forget(node.id, 1);
  return node;
}

/** Tells the kernel that a name exists, but gives it nothing to keep or to reach the file by. */
export function showStaleEntry(
  mount: MountContext,
  request: Request,
  place: Place,
  attributes: FileAttributes,
): void {
  const node = mount.nodes.enterStale(place, attributes, request.given.pid);
  const entry = { ...entryOf(mount, node), nameMs: 0, attributesMs: 0 };
  if (!request.record(FuseAnswer.ENTRY, fuseEntry, entry)) mount.nodes.forget(node.id, 1);
}

export function showAttributes(mount: MountContext, request: Request, node: Node): void {
  if (request.isAnswered) return;
  request.record(FuseAnswer.ATTRIBUTES, fuseEntry, entryOf(mount, request.original ?? node));
}

/** The name of a request, in its directory. */
export function placeOf({ nodes }: MountContext, request: Request): Place {
  return { directory: nodes.get(request.given.node), name: request.name };
}
