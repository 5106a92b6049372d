// Copies one file's contents, so that the target is either as it was or whole and synced.
import { constants, type Stats } from 'node:fs';

import { doNothing, unlessAborted } from '../../base/abort.js';
import { ignoring } from '../../base/errors.js';
import { copyData } from '../../client/trees/copy-data.js';
import { blaming, Failure } from '../failure.js';
import { type Place } from '../files/place.js';
import { hasKnownSize, type Input, openInput, readInOrder } from '../files/reading.js';
import { type Opened } from '../files/volume.js';
import { type Job } from '../job.js';
import { showName } from '../output/names.js';
import { keepAttributes, keepOwnerAndMode } from './attributes.js';
import { Draft } from './draft.js';

const MAX_TRIES = 5;

export interface FileCopy {
  source: Place;
  target: Place;
  /** The file that is replaced, if its owner and mode are to stay. */
  replaced: Stats | undefined;
  preserve: boolean;
  noClobber: boolean;
}

function stream(
  input: Input,
  target: Place,
  { handle }: Opened,
  onProgress: (bytes: number) => void,
): Promise<void> {
  return readInOrder(input, async (chunk) => {
    await blaming(target, () => handle.writeFile(chunk));
    onProgress(chunk.length);
  });
}

async function fill(job: Job, input: Input, target: Place, output: Opened): Promise<void> {
  const { place: source, stats } = input;
  const { buffers } = await (target.isRemote ? target : source).origin.volume();
  await job.progress.track(showName(source.name), stats.size, (onProgress) => {
    if (!hasKnownSize(input)) return stream(input, target, output, onProgress);
    return buffers.lend((allocate) =>
      copyData(
        {
          findData: (position) => blaming(source, async () => input.data.findData(position)),
          read: (buffer, position) => blaming(source, () => input.data.read(buffer, position)),
        },
        {
          write: (data, position) => blaming(target, () => output.data.write(data, position)),
          truncate: (size) => blaming(target, () => output.data.truncate(size)),
        },
        stats.size,
        { allocate, onProgress, signal: job.signal },
      ),
    );
  });
}

/** A pipe can keep any of its calls waiting for ever, and an interruption must not wait with it. */
async function withInput<T>(
  { signal }: Job,
  source: Place,
  work: (input: Input) => Promise<T>,
): Promise<T> {
  const input = await unlessAborted(openInput(source), signal);
  try {
    return await work(input);
  } finally {
    // The file was only read, so a failure to close it loses nothing.
    await unlessAborted(input.handle.close().catch(doNothing), signal);
  }
}

async function copyOnce(job: Job, input: Input, copy: FileCopy): Promise<boolean> {
  const { target, replaced, preserve, noClobber } = copy;
  const draft = await Draft.create(target, preserve || replaced ? 0o600 : input.stats.mode & 0o777);
  try {
    await unlessAborted(fill(job, input, target, draft.file), job.signal);
    await blaming(target, async () => {
      const { handle } = draft.file;
      if (preserve) await keepAttributes(target, handle, input.stats);
      else if (replaced)
        await keepOwnerAndMode(target, handle, {
          uid: replaced.uid,
          gid: replaced.gid,
          mode: replaced.mode & 0o777,
        });
      await unlessAborted(handle.sync(), job.signal);
    });
    return await draft.publish(!noClobber);
  } catch (error) {
    await draft.discard();
    throw error;
  }
}

/** False if `noClobber` found the name taken. The target's directory is still to be synced. */
export async function copyFile(job: Job, copy: FileCopy): Promise<boolean> {
  for (let tries = 1; ; tries++) {
    let mayRepeat = false as boolean;
    try {
      return await withInput(job, copy.source, (input) => {
        mayRepeat = hasKnownSize(input) && tries < MAX_TRIES;
        return copyOnce(job, input, copy);
      });
    } catch (error) {
      // A draft has no name, and so does not outlast a restart of its server.
      const isLost =
        error instanceof Failure && error.subject === copy.target && error.code === 'ESTALE';
      if (!isLost || !copy.target.isRemote) throw error;
      if (!mayRepeat)
        throw new Failure(copy.target, 'the server has lost the unfinished file; copy it again');
    }
  }
}

/** For a target that is a device or a pipe, which must stay what it is. */
export function pourFile(job: Job, source: Place, target: Place): Promise<void> {
  const pour = (input: Input): Promise<void> =>
    target.use(async (volume, path) => {
      const output = await volume.open(path, constants.O_WRONLY);
      try {
        await stream(input, target, output, doNothing);
        // These are how fsync(2) says that a pipe or device has nothing to sync.
        await output.handle.sync().catch(ignoring('EINVAL', 'EROFS'));
      } finally {
        await output.handle.close();
      }
    });
  return withInput(job, source, (input) => unlessAborted(pour(input), job.signal));
}
