import { open } from 'node:fs/promises';
import { dirname } from 'node:path';

import { ignoring } from '../base/errors.js';
import { StateFile } from './state-file.js';

/** Makes the name `path` stable, by syncing the directory that holds it. */
export async function syncParentDirectory(path: string): Promise<void> {
  const directory = await open(dirname(path), 'r').catch(ignoring('EACCES'));
  // A directory that we may write and not read cannot be opened.
  if (!directory) return StateFile.syncFileSystemOf(path);
  try {
    await directory.sync();
  } finally {
    await directory.close();
  }
}
