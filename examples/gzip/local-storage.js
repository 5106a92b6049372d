// Files of this machine, through node:fs.
import { open, stat, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';

import { codeOf } from './messages.js';

/** @import { FileHandle } from 'node:fs/promises' */
/** @import { Chunks, Storage } from './storage.js' */

const CHUNK_BYTES = 256 * 1024;

/**
 * @param {FileHandle} file
 * @returns {Chunks}
 */
async function* chunksOf(file) {
  const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
  const isSeekable = (await file.stat()).isFile();
  for (let position = 0; ;) {
    const { bytesRead } = await file.read(buffer, 0, buffer.length, isSeekable ? position : null);
    if (bytesRead === 0) return;
    position += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/**
 * Passes over what this user, or this kind of file system, is not able to do.
 * @param {unknown} error
 */
function tolerate(error) {
  if (!['EPERM', 'EACCES', 'EINVAL', 'ENOTSUP'].includes(String(codeOf(error)))) throw error;
}

/**
 * Syncing a new file does not make its name durable.
 * @param {string} name
 * @returns {Promise<void>}
 */
async function syncDirectoryOf(name) {
  const directory = await open(dirname(name));
  await directory.sync().finally(() => directory.close());
}

/** @type {Storage} */
export const localStorage = {
  stat: (name) => stat(name),

  async open(name, flags) {
    const file = await open(name, flags);
    return { read: () => chunksOf(file), stat: () => file.stat(), close: () => file.close() };
  },

  async create(name, flags, like) {
    const file = await open(name, flags, 0o600);
    return {
      write: (chunk) => file.writeFile(chunk),
      async commit() {
        await file.utimes(like.atimeMs / 1000, like.mtimeMs / 1000).catch(tolerate);
        await file.chown(-1, like.gid).catch(tolerate);
        await file.chmod(like.mode & 0o777).catch(tolerate);
        await file.chown(like.uid, -1).catch(tolerate);
        await file.sync();
        await syncDirectoryOf(name).catch(tolerate);
      },
      close: () => file.close(),
    };
  },

  async remove(name) {
    await unlink(name);
    return true;
  },
};
