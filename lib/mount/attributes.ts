// Requests that read or change what is known about a file.
import { constants } from 'node:fs';
import { performance } from 'node:perf_hooks';

import { hasCode } from '../base/errors.js';
import { isStale } from '../client/cell/detours.js';
import { type Link } from '../client/link.js';
import { BLOCK_BYTES, checkAccess, USAGE } from '../client/paths/attributes.js';
import { type FileAttributes, fileAttributes } from '../protocol/attributes.js';
import { type ValueOf } from '../protocol/layout.js';
import { MAX_NAME_BYTES } from '../protocol/limits.js';
import { ACCESS, GET_FSATTR, SETATTR_INLINE } from '../protocol/procedures/attributes.js';
import { NO_STATE_ID, type SetTime, TimeSource } from '../protocol/types.js';
import { beginChange, type Handler, ignoringAfterChange, type MountContext } from './context.js';
import { truncate } from './files/transfers.js';
import { type Node } from './nodes.js';
import { FuseAnswer, fuseFileSystem, FuseOperation, FuseOption } from './records.js';
import { type Request } from './request.js';
import { showAttributes } from './showing.js';

const SET_ID_BITS = 0o6000;
const SAME_CALL_MS = 100;

/** One that has gone keeps its last attributes for whoever holds it, or has found it just now. */
async function refresh(
  mount: MountContext,
  link: Link,
  node: Node,
  request: Request,
): Promise<void> {
  const { lookedUp } = node;
  const wasJustFound =
    lookedUp.pid === request.given.pid && performance.now() - lookedUp.at < SAME_CALL_MS;
  try {
    await mount.remote.describe(link, node);
  } catch (error) {
    const isKept = node.isRemoved || wasJustFound || mount.secondTries.placeOf(request, node);
    if (!isStale(error) || !isKept) throw error;
  }
}

function linkOf({ remote, handles }: MountContext, { given }: Request): Link | Promise<Link> {
  return handles.find(given.handle)?.open.link ?? remote.linkOf(given);
}

async function getAttributes(mount: MountContext, request: Request): Promise<void> {
  const node = mount.nodes.get(request.given.node);
  await refresh(mount, await linkOf(mount, request), node, request);
  showAttributes(mount, request, node);
}

function timeOf(isNow: boolean, seconds: bigint, nanoseconds: number): SetTime {
  return { time: { seconds, nanoseconds }, how: isNow ? TimeSource.SERVER : TimeSource.CLIENT };
}

function changesOf(request: Request): FileAttributes {
  const { given } = request;
  const changes: FileAttributes = {};
  if (request.has(FuseOption.SETS_USER)) changes.owner = String(given.newUser);
  if (request.has(FuseOption.SETS_GROUP)) changes.group = String(given.newGroup);
  // With an owner, the mode only takes set-id bits away, which is the server's business.
  if (request.has(FuseOption.SETS_MODE) && Object.keys(changes).length === 0)
    changes.mode = given.mode & ~constants.S_IFMT;
  if (request.has(FuseOption.SETS_ACCESS_TIME))
    changes.setAccessTime = timeOf(
      request.has(FuseOption.ACCESSED_NOW),
      given.accessSeconds,
      given.accessNs,
    );
  if (request.has(FuseOption.SETS_MODIFY_TIME))
    changes.setModifyTime = timeOf(
      request.has(FuseOption.MODIFIED_NOW),
      given.modifySeconds,
      given.modifyNs,
    );
  return changes;
}

/**
 * Before a write, the kernel asks to clear the set-id bits, also for a user who may not chmod. The
 * server's write clears them itself, so that refusal must not fail the write.
 */
function isBeforeWrite({ attributes, file }: Node, { mode }: FileAttributes): boolean {
  const old = attributes.mode ?? 0;
  if (mode === undefined || mode === old || !file?.hasWriters) return false;
  return (mode & ~old) === 0 && (old & ~mode & ~SET_ID_BITS) === 0;
}

async function setAttributes(mount: MountContext, request: Request): Promise<void> {
  const node = mount.nodes.get(request.given.node);
  const link = await linkOf(mount, request);
  const changes = changesOf(request);
  if (request.has(FuseOption.SETS_SIZE)) {
    await truncate(mount, request, link, node);
  } else if (Object.keys(changes).length > 0) {
    const input = { stateId: NO_STATE_ID, attributes: fileAttributes.blockOf(changes) };
    // A page that was written later would replace the time, and take away set-id bits. A truncation
    // must not do this: the kernel holds back the file's writes until that is answered.
    await node.file?.writeBack();
    await beginChange(mount, request, link);
    await mount.remote.call(link, node, SETATTR_INLINE, input).catch((error: unknown) => {
      if (!hasCode(error, 'EPERM') || !isBeforeWrite(node, changes)) throw error;
    });
    node.attributeNames = undefined;
  }
  const described = await mount.remote.describe(link, node).catch(ignoringAfterChange);
  // The kernel takes the size in the answer for the file's.
  if (!described && request.has(FuseOption.SETS_SIZE))
    node.attributes = { ...node.attributes, size: BigInt(request.given.position) };
  showAttributes(mount, request, node);
  if (!described) mount.kernel.dropAttributes(node.id);
}

export async function mayAccess(
  { remote }: MountContext,
  link: Link,
  node: Node,
  mode: number,
): Promise<void> {
  await checkAccess(mode, (input) => remote.call(link, node, ACCESS, input));
}

async function access(mount: MountContext, { given }: Request): Promise<void> {
  await mayAccess(
    mount,
    await mount.remote.linkOf(given),
    mount.nodes.get(given.node),
    given.flags,
  );
}

async function describeFileSystem(mount: MountContext, request: Request): Promise<void> {
  const { nodes, remote } = mount;
  const link = await remote.linkOf(request.given);
  const ask = (node: Node): Promise<ValueOf<typeof GET_FSATTR.result>> =>
    remote.call(link, node, GET_FSATTR, { wanted: USAGE });
  const { attributes } = await ask(nodes.get(request.given.node)).catch((error: unknown) => {
    if (!isStale(error)) throw error;
    return ask(nodes.get(request.given.node).area.top);
  });
  const { bytesTotal, bytesFree, bytesAvailable, filesTotal, filesFree } = attributes.values;
  request.record(FuseAnswer.FILE_SYSTEM, fuseFileSystem, {
    blocks: (bytesTotal ?? 0n) / BLOCK_BYTES,
    freeBlocks: (bytesFree ?? 0n) / BLOCK_BYTES,
    availableBlocks: (bytesAvailable ?? 0n) / BLOCK_BYTES,
    files: filesTotal ?? 0n,
    freeFiles: filesFree ?? 0n,
    blockBytes: Number(BLOCK_BYTES),
    nameBytes: MAX_NAME_BYTES,
  });
}

export const attributeHandlers: Record<number, Handler> = {
  [FuseOperation.GETATTR]: getAttributes,
  [FuseOperation.SETATTR]: setAttributes,
  [FuseOperation.ACCESS]: access,
  [FuseOperation.STATFS]: describeFileSystem,
};
