// Requests that open and close files.
import { constants } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../../base/abort.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { type Link } from '../../client/link.js';
import { beginChange, type Handler, type MountContext } from '../context.js';
import { type Node } from '../nodes.js';
import { FuseAnswer, type FuseEntry, fuseEntry, FuseOperation } from '../records.js';
import { type Request } from '../request.js';
import { BLANK_ENTRY, entryOf, placeOf } from '../showing.js';
import { type Handle } from './handles.js';
import { createOpen, discard, NOT_A_FILE, type Opened, openNode, openPlace } from './opens.js';
import { stampOf } from './pages.js';
import { resize } from './transfers.js';

const { O_APPEND, O_EXCL, O_TRUNC, S_IFMT } = constants;
/** A process that is exiting takes no signal, so it cannot be kept waiting for long. */
const MAX_FLUSH_MS = 1000;

/** By its name, as the kernel may have had that for a while. So an open never gets a replaced file. */
async function openFresh(
  mount: MountContext,
  request: Request,
  link: Link,
  node: Node,
): Promise<Opened> {
  const { flags } = request.given;
  const { secondTries } = mount;
  const ahead = secondTries.isRunning(request) && (await secondTries.resume(request, link, node));
  const [place] = node.places;
  if (ahead) return ahead;
  if (!place) return openNode(mount, link, node, flags);
  try {
    const opened = await openPlace(mount, link, place, flags);
    if (opened.open.handle === node.handle) return opened;
    discard(opened);
  } catch (error) {
    // The caller may have come by another way, such as /proc/self/fd.
    if (hasCode(error, 'EACCES')) return openNode(mount, link, node, flags);
    if (!hasCode(error, 'ESTALE', ...NOT_A_FILE)) throw error;
  }
  for (const each of node.places) mount.nodes.unname(each);
  throw new DafsError('ESTALE');
}

/** Answers, or else closes the file. `prepare` may fail, and gives what else the kernel is to know. */
async function offer(
  mount: MountContext,
  request: Request,
  kind: number,
  handle: Handle,
  prepare: () => Promise<FuseEntry> | FuseEntry,
): Promise<boolean> {
  const { file } = handle;
  let isTaken = false;
  try {
    const entry = await prepare();
    if (handle.open.mode.write && file.pages.mayBeCached) await file.passes.revokeAll();
    const keepsCache = mount.cacheMs > 0 && file.pages.areCurrent();
    const how = {
      handle: handle.id,
      bypassesCache: Number(handle.bypassesCache),
      keepsCache: Number(keepsCache),
    };
    isTaken = request.record(kind, fuseEntry, { ...entry, ...how });
    if (isTaken && !keepsCache) file.pages.noteDroppedByOpen();
  } finally {
    if (!isTaken) await mount.handles.close(handle);
  }
  return isTaken;
}

/** The kernel would cache appended data where it takes the end to be, and split it at a page. */
function bypassesCache({ cacheMs }: MountContext, { given }: Request): boolean {
  return cacheMs === 0 || (given.flags & O_APPEND) !== 0;
}

async function open(mount: MountContext, request: Request): Promise<void> {
  const node = mount.nodes.get(request.given.node);
  const link = await mount.remote.linkOf(request.given);
  const { open: opened, attributes } = await openFresh(mount, request, link, node);
  const handle = mount.handles.add(node, opened, bypassesCache(mount, request));
  node.attributes = attributes;
  await offer(mount, request, FuseAnswer.OPENED, handle, async () => {
    if ((request.given.flags & O_TRUNC) !== 0) await resize(mount, request, handle, 0);
    const { shown } = node;
    if (!shown || stampOf(shown) !== stampOf(attributes)) handle.file.pages.dropAttributes();
    return BLANK_ENTRY;
  });
}

async function create(mount: MountContext, request: Request): Promise<void> {
  const { flags, mode, pid } = request.given;
  const place = placeOf(mount, request);
  const link = await mount.remote.linkOf(request.given);
  await beginChange(mount, request, link);
  const made = await createOpen(mount, link, place, flags, mode & ~S_IFMT).catch(
    (error: unknown) => {
      // Another has put something else there since the lookup.
      throw (flags & O_EXCL) === 0 && hasCode(error, 'ELOOP', 'ENXIO')
        ? new DafsError('ESTALE')
        : error;
    },
  );
  const node = mount.nodes.enter(place, made.attributes, pid);
  const handle = mount.handles.add(node, made.open, bypassesCache(mount, request));
  let isTaken = false;
  try {
    isTaken = await offer(mount, request, FuseAnswer.CREATED, handle, () => entryOf(mount, node));
  } finally {
    if (!isTaken) mount.nodes.forget(node.id, 1);
  }
}

/** For each close(2). Nothing is held back that could be flushed. */
async function flush({ handles }: MountContext, { given }: Request): Promise<void> {
  const handle = handles.get(given.handle);
  // An unlock that fails gives up all of the owner's locks, which is what close(2) asks for.
  const unlocking = handle.file.locks.releaseProcess(given.lockOwner)?.catch(doNothing);
  if (unlocking && !handle.open.link.session.loss) {
    const patience = new AbortController();
    await Promise.race([unlocking, sleep(MAX_FLUSH_MS, 0, { signal: patience.signal })]);
    patience.abort();
  }
  if (handle.open.mode.write) handle.losses.checkAtClose();
}

export const openingHandlers: Record<number, Handler> = {
  [FuseOperation.OPEN]: open,
  [FuseOperation.CREATE]: create,
  [FuseOperation.FLUSH]: flush,
  async [FuseOperation.RELEASE]({ handles }, request) {
    // The kernel sends only so many of these at a time, and holds back its reads behind them.
    request.status(0);
    await handles.close(handles.get(request.given.handle));
  },
};
