// Fence lists (draft section 6.4). No list keeps a client from these.
import { constants } from 'node:fs';

import { type ByteString } from '../../base/byte-string.js';
import {
  CHANGE_FENCING_LIST,
  FenceAccess,
  FenceObject,
  FenceUpdate,
  fileSystemOf,
  GET_FENCING_LIST,
  SET_FENCING_LIST,
} from '../../protocol/procedures/fencing.js';
import { MAX_ID_BYTES } from '../../protocol/procedures/session.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { type Namespace } from '../../storage/namespace.js';
import { isUnprivileged } from '../../storage/store.js';
import { type FenceList, type FenceTarget } from '../fences.js';
import { type Caller, type Handler, type Request } from '../request.js';
import { handle, PAST_FENCES } from './handle.js';

async function targetOf(
  { store, session: { server, client } }: Caller,
  file: FileHandle,
  object: number,
): Promise<FenceTarget> {
  refuseUnless(object === FenceObject.FILE || object === FenceObject.FILE_SYSTEM);
  refuseUnless(store.isExported(file), Status.BADHANDLE);
  refuseUnless(!store.isHall(file) && !store.isAttribute(file));
  store.rightsAt(file);
  const isWholeExport = object === FenceObject.FILE_SYSTEM;
  if (!isWholeExport || file !== fileSystemOf(file)) await store.lookUp(file, []);
  if (!isWholeExport || !server.cell || client.fileset === undefined)
    return { file, isWholeExport };
  return server.fences.targetOfFileset(client.fileset, await server.cell.rootOf(client.fileset));
}

/** Where no list says who, it is the owner of the file or the export's root, and whoever may write it. */
async function mayFence(
  store: Namespace,
  { file, isWholeExport, fileset }: FenceTarget,
): Promise<boolean> {
  const { fence, account } = store.rightsAt(file);
  if (fence !== undefined || !isUnprivileged(account)) return fence ?? true;
  const subject = isWholeExport && fileset === undefined ? store.rootOf(file) : file;
  return (
    (await store.plain.isOwn(subject)) || ((await store.access(subject)) & constants.W_OK) !== 0
  );
}

function changed(
  list: FenceList | undefined,
  allow: readonly ByteString[],
  deny: readonly ByteString[],
): FenceList {
  refuseUnless(allow.every(({ length }) => length > 0 && length <= MAX_ID_BYTES));
  const denied = new Set(deny);
  return new Set([...(list ?? []), ...allow].filter((id) => !denied.has(id)));
}

async function change(
  request: Request,
  { file, object }: { file: FileHandle; object: number },
  update: (list: FenceList | undefined) => FenceList | undefined,
): Promise<object> {
  const { fences } = request.session.server;
  const target = await targetOf(request, file, object);
  refuseUnless(await mayFence(request.store, target), Status.PERM);
  await fences.change(request, target, update(fences.get(target)));
  return {};
}

export const fencingHandlers: Handler[] = [
  handle(
    GET_FENCING_LIST,
    async ({ file }, request) => {
      const object = file === fileSystemOf(file) ? FenceObject.FILE_SYSTEM : FenceObject.FILE;
      const list = request.session.server.fences.get(await targetOf(request, file, object));
      refuseUnless(list !== undefined, Status.NOT_FOUND);
      return { ids: [...list] };
    },
    PAST_FENCES,
  ),

  // Only this takes a list away, and only when asked for just that: denying the last id opens nothing.
  handle(
    SET_FENCING_LIST,
    (input, request) => {
      const { access, update, ids } = input;
      refuseUnless(access === FenceAccess.ALLOW || access === FenceAccess.DENY);
      refuseUnless(update >= FenceUpdate.OVERWRITE && update <= FenceUpdate.REMOVE);
      return change(request, input, (list) => {
        if (access === FenceAccess.DENY || update === FenceUpdate.REMOVE)
          return changed(list, [], ids);
        if (update === FenceUpdate.APPEND) return changed(list, ids, []);
        return ids.length === 0 ? undefined : changed(undefined, ids, []);
      });
    },
    PAST_FENCES,
  ),

  handle(
    CHANGE_FENCING_LIST,
    (input, request) => change(request, input, (list) => changed(list, input.allow, input.deny)),
    PAST_FENCES,
  ),
];
