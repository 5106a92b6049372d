// Files of this machine, through node:fs.
import { open, stat, unlink } from 'node:fs/promises';
import { dirname } from 'node:path';

import { settle } from './settle.js';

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
      commit: () => settle(file, like, () => open(dirname(name))),
      close: () => file.close(),
    };
  },

  remove: (name) => unlink(name),
};
