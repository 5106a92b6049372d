// Reads a file from its start to its end.
import { type Stats } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { COPY_LANES } from '../../client/trees/copy-data.js';
import { blaming } from '../failure.js';
import { type Place } from './place.js';
import { type Opened } from './volume.js';

export interface Input extends Opened {
  place: Place;
  stats: Stats;
}

/** `chunk` is overwritten once this resolves. */
type Consumer = (chunk: Buffer) => Promise<void>;

export function openInput(place: Place): Promise<Input> {
  return place.use(async (volume, path) => {
    const opened = await volume.open(path, 'r');
    try {
      return { ...opened, place, stats: await opened.handle.stat() };
    } catch (error) {
      // Nothing was written, and the first error is the one to report.
      await opened.handle.close().catch(doNothing);
      throw error;
    }
  });
}

/** Pipes and devices have no positions, and the files of /proc claim to be empty. */
export function hasKnownSize({ stats }: Input): boolean {
  return stats.isFile() && stats.size > 0;
}

async function readAsItComes(
  { place, handle }: Input,
  buffer: Buffer,
  consume: Consumer,
): Promise<void> {
  for (;;) {
    const { bytesRead } = await blaming(place, () => handle.read(buffer, 0, buffer.length, null));
    if (bytesRead === 0) return;
    await consume(buffer.subarray(0, bytesRead));
  }
}

async function readAhead(
  { place, data, stats }: Input,
  take: () => Buffer,
  consume: Consumer,
): Promise<void> {
  const reads: { buffer: Buffer; count: Promise<number> }[] = [];
  let position = 0;
  const start = (buffer: Buffer): void => {
    const count = blaming(place, () => data.read(buffer, position));
    // The loop below awaits each read in its turn, and so throws its error.
    count.catch(doNothing);
    reads.push({ buffer, count });
    position += buffer.length;
  };
  try {
    while (reads.length < COPY_LANES && position <= stats.size) start(take());
    for (let oldest = reads.shift(); oldest; oldest = reads.shift()) {
      const count = await oldest.count;
      await consume(oldest.buffer.subarray(0, count));
      if (count < oldest.buffer.length) return;
      start(oldest.buffer);
    }
  } finally {
    // These reads lie beyond the end of the file or an error. Only their buffers are waited for.
    await Promise.allSettled(reads.map(({ count }) => count));
  }
}

export async function readInOrder(input: Input, consume: Consumer): Promise<void> {
  const { buffers } = await input.place.origin.volume();
  await buffers.lend((take) =>
    hasKnownSize(input) ? readAhead(input, take, consume) : readAsItComes(input, take(), consume),
  );
}
