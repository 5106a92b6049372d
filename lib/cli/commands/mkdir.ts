import { type Command, InvalidArgumentError } from 'commander';

import { hasCode } from '../../base/errors.js';
import { type Place } from '../files/place.js';
import { defineFileCommand, type Job } from '../job.js';

interface MkdirOptions {
  parents?: boolean;
  mode?: number;
}

function parseMode(text: string): number {
  if (/^0?[0-7]{1,4}$/.test(text)) return parseInt(text, 8);
  throw new InvalidArgumentError('It must be octal, such as 750.');
}

async function make(job: Job, place: Place, { parents, mode }: MkdirOptions): Promise<void> {
  const { parent } = place;
  if (parents && parent.path !== place.path && !(await parent.follow()))
    await make(job, parent, { parents });
  try {
    await place.call((fs, path) => fs.mkdir(path, mode ?? 0o777));
  } catch (error) {
    if (parents && hasCode(error, 'EEXIST') && (await place.follow())?.isDirectory()) return;
    throw error;
  }
  if (mode !== undefined) await place.call((fs, path) => fs.chmod(path, mode));
  await job.tell(`created ${place.shown}`);
}

async function run(job: Job, operands: string[], options: MkdirOptions): Promise<void> {
  for (const place of operands.map((operand) => job.place(operand))) {
    await job.attempt(() => make(job, place, options));
  }
}

export function addMkdirCommand(program: Command): void {
  defineFileCommand(
    program
      .command('mkdir')
      .summary('make directories')
      .description('Make directories.')
      .argument('<paths...>', 'the directories to make')
      .option('-p, --parents', 'make missing parents too; a directory that exists is no error')
      .option('-m, --mode <octal>', 'the exact mode, whatever the umask', parseMode)
      .option('-v, --verbose', 'name each directory made'),
    ['dafs mkdir -p dafs://host/logs/2025/06'],
    run,
  );
}
