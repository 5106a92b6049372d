import { constants } from 'node:fs';

import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { isUnprivileged } from '../../storage/store.js';
import { type Caller } from '../request.js';

/**
 * For a request that names no open, where a system call would take a descriptor. Throws a Refusal
 * unless the caller has the file open, or could open it.
 */
export async function checkMayUse({ session, store }: Caller, file: FileHandle): Promise<void> {
  if (!isUnprivileged(store.rightsAt(file).account)) return;
  for (const { client } of session.server.files.find(file)?.opens ?? [])
    if (client === session.client) return;
  const allowed = await store.access(file);
  refuseUnless((allowed & (constants.R_OK | constants.W_OK)) !== 0, Status.ACCES);
}
