import { doNothing } from '../base/abort.js';
import { Tally } from '../base/tally.js';
import { refuseUnless, Status } from '../protocol/status.js';
import { type FileHandle, NO_STATE_ID, type StateId } from '../protocol/types.js';
import { type Answer, type StoreFile } from '../storage/store.js';
import { type FileUse } from './opens.js';
import { type Session } from './session.js';

export type Direction = 'read' | 'write';

export interface FileName {
  file: FileHandle;
  stateId: StateId;
}

/**
 * Runs `work` on the file that a request names. Without a state id, the file is open just for that,
 * and for the transfers that `work` starts.
 */
export async function withFile<T>(
  session: Session,
  name: FileName,
  direction: Direction,
  work: (file: StoreFile, use: FileUse) => Answer<T>,
): Promise<T> {
  if (name.stateId !== NO_STATE_ID) {
    const open = session.opens.get(name.file, name.stateId);
    const file = direction === 'read' ? open.reader : open.writer;
    refuseUnless(file !== undefined, Status.BAD_STATEID);
    return open.transfers.track(async () => work(file, open));
  }
  const how = { read: direction === 'read', write: direction === 'write' };
  const { opened } = await session.server.store.open(name.file, [], how);
  const use = { reader: opened, writer: opened, transfers: new Tally() };
  try {
    return await work(opened, use);
  } finally {
    use.transfers
      .idle()
      .then(() => opened.close())
      .catch(doNothing);
  }
}
