import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';

import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { CLOSE, DELEGPURGE, DELEGRETURN, OPEN } from '../../protocol/procedures/files.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ShareAccess, type Time } from '../../protocol/types.js';
import {
  type Opened,
  type OpenRequest,
  type PartlyFound,
  type Store,
} from '../../storage/store.js';
import { type Handler } from '../request.js';
import { changesAnything, changesOf } from '../settable.js';
import { handle } from './handle.js';

type OpenArguments = ValueOf<typeof OPEN.arguments>;
type OpenResult = ValueOf<typeof OPEN.result>;

const DEFAULT_MODE = 0o644;
const NO_ATTRIBUTES = { included: 0n, values: {} };

const BLANK_RESULT: OpenResult = {
  file: '',
  stateId: '',
  changeInfo: { before: 0n, after: 0n, atomic: false },
  namesFound: 0,
  flags: 0,
  delegation: { type: 'none' },
};

/** Runs `work` on a file that has just been opened, and closes it if that fails. */
async function finishing(found: Opened, work: () => Promise<void>): Promise<Opened> {
  try {
    await work();
    return found;
  } catch (error) {
    await found.opened.close(true).catch(doNothing);
    throw error;
  }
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
  store: Store,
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
  return finishing(made, async () => {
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

async function open(store: Store, { claim, access, creation }: OpenArguments): Promise<Opened> {
  refuseUnless(claim.type === 'path' || claim.type === 'unlinked', Status.NOTSUPP);
  const unlinked = claim.type === 'unlinked';
  const names = unlinked ? [] : claim.path;
  const how = creation.type === 'create' ? creation.how : undefined;
  refuseUnless(unlinked ? how?.type !== 'exclusive' : names.length > 0);
  const request = {
    read: (access & ShareAccess.READ) !== 0,
    write: (access & ShareAccess.WRITE) !== 0,
  };
  if (how?.type === 'exclusive')
    return createExclusively(store, claim.file, names, request, how.verifier);

  const { mode = DEFAULT_MODE, size, ...others } = changesOf(how?.attributes ?? NO_ATTRIBUTES);
  const found = await store.open(claim.file, names, {
    ...request,
    unlinked,
    create: unlinked || how !== undefined,
    exclusive: how?.type === 'guarded',
    truncate: size === 0,
    mode,
  });
  if (!found.created) return found;
  return finishing(found, async () => {
    if (size)
      await (request.write
        ? found.opened.truncate(size)
        : resize(store, found.opened.handle, size));
    if (changesAnything(others)) await store.setAttributes(found.opened.handle, others);
  });
}

export const openHandlers: Handler[] = [
  handle(
    OPEN,
    async (input, { session }) => {
      const { claim, owner, access } = input;
      refuseUnless(access >= ShareAccess.READ && access <= ShareAccess.BOTH);
      refuseUnless(input.deny === 0 && input.shareKeyType === 0, Status.NOTSUPP);
      const { opened, changeInfo } = await open(session.server.store, input);
      const held = session.opens.add(owner, opened, access);
      if (input.denyDelete) session.server.openFiles.denyDelete(held);
      const namesFound = claim.type === 'path' ? claim.path.length : 0;
      return {
        ...BLANK_RESULT,
        file: opened.handle,
        stateId: held.stateId,
        changeInfo,
        namesFound,
      };
    },
    {
      refuse({ status, result }) {
        const partly = result as PartlyFound | undefined;
        return { status, result: partly && { ...BLANK_RESULT, ...partly } };
      },
    },
  ),

  handle(CLOSE, async ({ file, stateId }, { session: { opens, batches } }) => {
    const held = opens.get(file, stateId);
    batches.flush(file);
    await opens.close(held);
    return {};
  }),

  // No delegation is ever granted, so there is none to purge or to take back.
  handle(DELEGPURGE, () => ({})),

  handle(DELEGRETURN, () => {
    throw new Refusal(Status.BAD_STATEID);
  }),
];
