// The files of one server, from its root.
import { type Dirent, type Stats } from 'node:fs';

import { toByteString } from '../../base/byte-string.js';
import { ignoring } from '../../base/errors.js';
import { type Client } from '../../client/client.js';
import { DafsFile } from '../../client/file.js';
import { type OpenFile } from '../../client/open-file.js';
import { sourceOf, targetOf } from '../../client/trees/copy-file.js';
import { BufferPool } from './buffer-pool.js';
import { type Listed, type Opened, type Volume } from './volume.js';

function opened(handle: DafsFile): Opened {
  const file = DafsFile.openOf(handle) as OpenFile;
  return { handle, data: { ...sourceOf(file), ...targetOf(file) } };
}

async function* entriesOf(
  directory: AsyncIterable<Dirent<Buffer> & { stats?: Stats }>,
): AsyncGenerator<Listed> {
  for await (const entry of directory) {
    yield { name: toByteString(entry.name), isDirectory: entry.isDirectory(), stats: entry.stats };
  }
}

export function remoteVolume(client: Client): Volume {
  return {
    fs: client,
    client,
    buffers: new BufferPool((bytes) => client.allocate(bytes)),

    open: async (path, flags, mode) => opened(await client.open(path, flags, mode)),

    async openUnnamed(directory, mode) {
      const file = await client.openUnlinked(directory, { mode }).catch(ignoring('ENOTSUP'));
      return file && { ...opened(file), link: (path) => file.link(path) };
    },

    list: async (path, withStats) =>
      entriesOf(await client.opendir(path, { encoding: 'buffer', withStats })),
  };
}
