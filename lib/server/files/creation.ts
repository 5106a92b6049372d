// What OPEN does to make a file (draft section 6.5.24).
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';

import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { type OPEN } from '../../protocol/procedures/files.js';
import { Refusal, Status } from '../../protocol/status.js';
import { type FileHandle, type Time } from '../../protocol/types.js';
import { type Namespace } from '../../storage/namespace.js';
import { type Opened, type OpenRequest, type Store } from '../../storage/store.js';
import { afterCreation } from '../once/intents.js';
import { changesAnything, changesOf } from '../settable.js';

export type CreateHow = Extract<
  ValueOf<typeof OPEN.arguments>['creation'],
  { type: 'create' }
>['how'];

const DEFAULT_MODE = 0o644;

/** Runs `work` on a file that has just been created. If that fails, it closes the file. */
export async function finishing(found: Opened, work: () => Promise<void>): Promise<Opened> {
  try {
    await work();
    return found;
  } catch (error) {
    await found.opened.close(true).catch(doNothing); // The first error is the one to report.
    throw error;
  }
}

/** Sets up a new file. A failure leaves the creation in doubt, unless closing the file undoes it. */
function initializing(
  store: Namespace,
  request: OpenRequest,
  made: Opened,
  work: () => Promise<void>,
): Promise<Opened> {
  const vanishesAtClose = request.unlinked === true || store.isAttribute(made.opened.handle);
  return finishing(made, vanishesAtClose ? work : () => afterCreation(work));
}

/** As in NFS, the verifier is kept in the times, which the client sets afterwards. */
function timesOf(verifier: ByteString): { accessTime: Time; modifyTime: Time } {
  // Every file system can keep 31 bits of seconds. The hash makes each of the 64 bits count.
  const digest = createHash('sha256').update(verifier, 'latin1').digest();
  const timeAt = (at: number): Time => ({
    seconds: BigInt(digest.readUint32LE(at) >>> 1),
    nanoseconds: 0,
  });
  return { accessTime: timeAt(0), modifyTime: timeAt(4) };
}

/** A repeat of the request that made the file opens it. */
async function createExclusively(
  store: Namespace,
  directory: FileHandle,
  names: readonly ByteString[],
  request: OpenRequest,
  verifier: ByteString,
): Promise<Opened> {
  const times = timesOf(verifier);
  let made: Opened;
  try {
    made = await store.open(directory, names, {
      ...request,
      create: true,
      exclusive: true,
      mode: DEFAULT_MODE,
    });
  } catch (error) {
    if (!(error instanceof Refusal) || error.status !== Status.EXIST) throw error;
    const { file, attributes } = await store.lookUp(directory, names);
    const { accessTime, modifyTime } = attributes;
    if (!isDeepStrictEqual({ accessTime, modifyTime }, times)) throw error;
    return store.open(file, [], request);
  }
  return initializing(store, request, made, async () => {
    await store.setAttributes(made.opened.handle, times);
    await store.commit(made.opened.handle);
  });
}

/** For a new file that its creator has not opened for writing. */
async function resize(store: Store, file: FileHandle, size: number): Promise<void> {
  const { opened } = await store.open(file, [], { write: true });
  try {
    await opened.truncate(size);
  } finally {
    await opened.close();
  }
}

/** A file that is there keeps its size, unless `request` says otherwise. */
export async function openOrCreate(
  store: Namespace,
  directory: FileHandle,
  names: readonly ByteString[],
  request: OpenRequest,
  how: CreateHow,
): Promise<Opened> {
  if (how.type === 'exclusive')
    return createExclusively(store, directory, names, request, how.verifier);
  const { mode = DEFAULT_MODE, size, ...others } = changesOf(how.attributes);
  const found = await store.open(directory, names, {
    ...request,
    create: true,
    exclusive: how.type === 'guarded',
    mode,
  });
  if (!found.created) return found;
  return initializing(store, request, found, async () => {
    if (size)
      await (request.write
        ? found.opened.truncate(size)
        : resize(store, found.opened.handle, size));
    if (changesAnything(others)) await store.setAttributes(found.opened.handle, others);
  });
}
