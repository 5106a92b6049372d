// Requests on the data of open files, other than reads.
import { constants } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { asError, DafsError } from '../../base/errors.js';
import { append } from '../../client/io/append.js';
import { move } from '../../client/io/awaited-transfer.js';
import { type Link } from '../../client/link.js';
import { Loan } from '../../client/memory/loan.js';
import { resultOf } from '../../client/session/session.js';
import { ALLOCATE } from '../../protocol/procedures/data.js';
import { step } from '../../transport/call.js';
import { beginChange, type Handler, type MountContext } from '../context.js';
import { type Node } from '../nodes.js';
import { FuseAnswer, FuseOperation, FuseOption } from '../records.js';
import { type Request } from '../request.js';
import { type Handle } from './handles.js';
import { openNode } from './opens.js';

const { O_APPEND, O_DSYNC, O_WRONLY } = constants;
const { MAX_SAFE_INTEGER } = Number;
const SEEK_DATA = 3;
/** Of fallocate(2). */
const KEEP_SIZE = 1;

/** Copies `data` before it returns: into staging, unless it must wait for that. */
function staged({ staging }: Link, data: Buffer): Promise<Loan> {
  let source: Buffer | undefined = data;
  const { length } = data;
  const loan = new Promise<Loan>((resolve, reject) => {
    staging.borrow({
      length,
      onStaged(arena, offset, blocks) {
        const lent = new Loan(staging, arena, blocks, offset, length);
        lent.bytes.set(source ?? []);
        source = undefined;
        resolve(lent);
      },
      onFailure: reject,
    });
  });
  source &&= Buffer.from(source);
  return loan;
}

async function writeAt({ open }: Handle, data: Buffer, position: number): Promise<number> {
  const loan = await staged(open.link, data);
  try {
    open.checkAllowed(true);
    return await move(open, 'write', loan.bytes, position, undefined);
  } finally {
    loan.release();
  }
}

async function writeAtEnd(
  { open, file, bypassesCache }: Handle,
  request: Request,
  data: Buffer,
): Promise<void> {
  open.checkAllowed(true);
  const position = await append(open, data, undefined);
  if (position === request.given.position) return;
  // It cannot be waited for: the kernel may have a page locked until this is answered.
  if (bypassesCache) file.pages.dropAttributes();
  // If the pages stay, the kernel drops them within a second, when it sees the file's new size.
  else file.pages.drop().catch(doNothing);
}

async function write(mount: MountContext, request: Request): Promise<void> {
  const { position, length, flags } = request.given;
  const handle = mount.handles.get(request.given.handle);
  const appends = (flags & O_APPEND) !== 0 && !request.has(FuseOption.WRITES_BACK);
  const { link } = handle.open;
  if (position + length > MAX_SAFE_INTEGER) throw new DafsError('EFBIG');
  if (link.session.failure) throw link.session.failure;
  const making = handle.file.makeWayFor(request);
  const waiting = making ?? beginChange(mount, request, link);
  const data = waiting || appends ? Buffer.from(request.data) : request.data;
  if (waiting) await waiting;
  if (making) await beginChange(mount, request, link);
  let count = length;
  if (appends) await writeAtEnd(handle, request, data);
  else count = await writeAt(handle, data, position);
  // The kernel does not look at the count of such a write.
  if (count < length && request.has(FuseOption.WRITES_BACK)) throw new DafsError('ENOSPC');
  // The kernel asks for the sync itself, but only after a write through its cache.
  if (!appends && handle.bypassesCache && (flags & O_DSYNC) !== 0) await sync(handle);
  request.answer(FuseAnswer.WRITTEN, count);
}

/** No call waits for the pages of a mapping, so their loss goes on record. */
async function writeOrRecord(mount: MountContext, request: Request): Promise<void> {
  if (!request.has(FuseOption.WRITES_BACK)) return write(mount, request);
  const { file, losses } = mount.handles.get(request.given.handle);
  const writing = write(mount, request);
  file.writeBacks.add(writing);
  try {
    await writing;
  } catch (error) {
    losses.ledger.noteLoss(
      error instanceof DafsError ? error : new DafsError('EIO', asError(error).message),
    );
    throw error;
  } finally {
    file.writeBacks.delete(writing);
  }
}

async function sync({ file, open, losses }: Handle): Promise<void> {
  await file.passes.revokeWrites();
  try {
    await open.sync();
  } finally {
    losses.checkAtSync();
  }
}

export async function resize(
  mount: MountContext,
  request: Request,
  handle: Handle,
  size: number,
): Promise<void> {
  const { open, file } = handle;
  if (size >= MAX_SAFE_INTEGER) throw new DafsError('EFBIG');
  await beginChange(mount, request, open.link);
  if (file.locks.loss) throw file.locks.loss;
  await open.setAttributes({ size: BigInt(size) });
  if (size === 0) handle.losses.noteEmptied();
}

/** Always through an open, which a lost lock can bar. */
export async function truncate(
  mount: MountContext,
  request: Request,
  link: Link,
  node: Node,
): Promise<void> {
  const { handles } = mount;
  const given = handles.find(request.given.handle);
  const handle =
    given ?? handles.add(node, (await openNode(mount, link, node, O_WRONLY)).open, true);
  try {
    await resize(mount, request, handle, request.given.position);
  } finally {
    if (!given) await handles.close(handle);
  }
}

async function allocate(mount: MountContext, request: Request): Promise<void> {
  const { position, length, flags } = request.given;
  const { open } = mount.handles.get(request.given.handle);
  if ((flags & ~KEEP_SIZE) !== 0) throw new DafsError('ENOTSUP');
  if (position + length >= MAX_SAFE_INTEGER) throw new DafsError('EFBIG');
  await beginChange(mount, request, open.link);
  open.checkAllowed(true);
  const input = { file: open.handle, stateId: open.stateId, position, length };
  const [reply] = await open.link.session.change(
    step(ALLOCATE, { ...input, keepsSize: flags === KEEP_SIZE }),
  );
  resultOf(reply);
}

async function seek({ handles }: MountContext, request: Request): Promise<void> {
  const { position, flags } = request.given;
  const { open, file } = handles.get(request.given.handle);
  await file.writeBack(); // A mapping may have filled a hole.
  const size = Number((await open.attributes()).size);
  if (size > MAX_SAFE_INTEGER) throw new DafsError('EOVERFLOW');
  if (position >= size) throw new DafsError('ENXIO');
  // The server tells only those who may read, and all of a file may pass for data.
  const { start, end } = open.mode.read
    ? await open.findData(position)
    : { start: position, end: size };
  if (flags !== SEEK_DATA)
    request.answer(FuseAnswer.POSITION, start === position && end > start ? end : position);
  else if (end > start) request.answer(FuseAnswer.POSITION, start);
  else throw new DafsError('ENXIO');
}

export const transferHandlers: Record<number, Handler> = {
  [FuseOperation.WRITE]: writeOrRecord,
  [FuseOperation.FALLOCATE]: allocate,
  [FuseOperation.LSEEK]: seek,
  [FuseOperation.FSYNC]: ({ handles }, { given }) => sync(handles.get(given.handle)),
};
