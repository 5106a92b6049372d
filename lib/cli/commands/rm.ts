import { type Command } from 'commander';

import { ignoring, invalidValue } from '../../base/errors.js';
import { Failure } from '../failure.js';
import { type Place } from '../files/place.js';
import { removeEntry, removeTree } from '../files/removal.js';
import { defineFileCommand, type Job } from '../job.js';

interface RmOptions {
  recursive?: boolean;
  R?: boolean;
  dir?: boolean;
  force?: boolean;
}

async function remove(job: Job, place: Place, options: RmOptions): Promise<void> {
  // Without the slash, which would lead through a symbolic link.
  const stats = await place.withoutSlash
    .lstat()
    .catch(options.force ? ignoring('ENOENT', 'ENOTDIR') : undefined);
  if (!stats) return;
  if (!place.isEntry) throw new Failure(place, "will not remove '.', '..' or the root");
  if (await place.isRemoteRoot(stats))
    throw new Failure(place, 'will not remove the root of an export or a file system');
  const isDirectory = stats.isDirectory();
  if (!isDirectory && place.path.endsWith('/')) throw new Failure(place, 'not a directory');
  if (isDirectory && (options.recursive ?? options.R)) {
    await removeTree(place, job);
    return;
  }
  if (isDirectory && !options.dir) throw new Failure(place, 'is a directory; use -r');
  await removeEntry(place, isDirectory);
  await job.tell(`removed ${place.shown}`);
}

async function run(job: Job, operands: string[], options: RmOptions): Promise<void> {
  if (operands.length === 0 && !options.force) throw invalidValue('give a path to remove');
  for (const place of operands.map((operand) => job.place(operand))) {
    await job.attempt(() => remove(job, place, options));
  }
}

export function addRmCommand(program: Command): void {
  defineFileCommand(
    program
      .command('rm')
      .summary('remove files and directories')
      .description('Remove files and directories. It never asks, and follows no symbolic link.')
      .argument('[paths...]', 'what to remove')
      .option('-r, --recursive', 'remove directories with all that they hold')
      .option('-R', 'the same as -r')
      .option('-d, --dir', 'remove empty directories')
      .option('-f, --force', 'a path that does not exist is no error')
      .option('-v, --verbose', 'name each thing removed'),
    ['dafs rm -rf dafs://host/build'],
    run,
  );
}
