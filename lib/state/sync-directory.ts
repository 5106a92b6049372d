import { open } from 'node:fs/promises';

import { ignoring } from '../base/errors.js';

/** Makes its entries stable. One that we may write and not read cannot be opened, and is let be. */
export async function syncDirectory(path: string): Promise<void> {
  const directory = await open(path, 'r').catch(ignoring('EACCES'));
  try {
    await directory?.sync();
  } finally {
    await directory?.close();
  }
}
