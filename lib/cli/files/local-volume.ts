// The files of this machine.
import { type Dirent } from 'node:fs';
import * as fs from 'node:fs/promises';

import { toByteString } from '../../base/byte-string.js';
import { hasCode } from '../../base/errors.js';
import { type DataSource, type DataTarget, type Extent } from '../../client/trees/copy-data.js';
import { native } from '../../transport/addon.js';
import { BufferPool } from './buffer-pool.js';
import { type Listed, type Volume } from './volume.js';

function findData(file: fs.FileHandle, position: number): Extent {
  try {
    const [start, end] = native((addon) => addon.findDataOnDisk(file.fd, position));
    return { start, end };
  } catch (error) {
    if (!hasCode(error, 'EINVAL', 'ESPIPE', 'ENOTSUP')) throw error;
    return { start: position, end: Infinity }; // this file system does not tell
  }
}

function dataOf(file: fs.FileHandle): DataSource & DataTarget {
  return {
    findData: (position) => Promise.resolve(findData(file, position)),
    async read(buffer, position) {
      let done = 0;
      while (done < buffer.length) {
        const { bytesRead } = await file.read(buffer, done, buffer.length - done, position + done);
        if (bytesRead === 0) break;
        done += bytesRead;
      }
      return done;
    },
    async write(data, position) {
      for (let done = 0; done < data.length;) {
        done += (await file.write(data, done, data.length - done, position + done)).bytesWritten;
      }
    },
    truncate: (size) => file.truncate(size),
  };
}

async function* entriesOf(directory: AsyncIterable<Dirent>): AsyncGenerator<Listed> {
  for await (const entry of directory) {
    yield { name: toByteString(entry.name), isDirectory: entry.isDirectory() };
  }
}

export const localVolume: Volume = {
  fs,
  buffers: new BufferPool(),

  async open(path, flags, mode) {
    const handle = await fs.open(path, flags, mode);
    return { handle, data: dataOf(handle) };
  },

  // node:fs can make such a file, but lacks the linkat(2) that would name it.
  openUnnamed: () => Promise.resolve(undefined),

  async list(path) {
    const encoding = 'buffer' as BufferEncoding; // which opendir takes, although its types do not
    return entriesOf(await fs.opendir(path, { encoding, bufferSize: 256 }));
  },
};
