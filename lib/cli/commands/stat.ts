import { type Command } from 'commander';

import { defineFileCommand, type Job } from '../job.js';
import {
  type Described,
  isoTime,
  jsonOf,
  modeDigits,
  modeLetters,
  typeOf,
} from '../output/attributes.js';
import { JsonArray } from '../output/json-array.js';
import { humanSize, table } from '../output/layout.js';
import { showName } from '../output/names.js';

interface StatOptions {
  dereference?: boolean;
  humanReadable?: boolean;
  json?: boolean;
}

function textOf({ place, stats, target }: Described, { humanReadable }: StatOptions): string {
  const size = humanReadable ? humanSize : String;
  const time = (milliseconds: number): string => isoTime(milliseconds) ?? '?';
  const rows = [
    ['File:', target === undefined ? place.shown : `${place.shown} -> ${showName(target)}`],
    ['Type:', typeOf(stats).name],
    ['Size:', `${size(stats.size)} (${size(stats.blocks * 512)} allocated)`],
    ['Mode:', `${modeDigits(stats)} (${modeLetters(stats)})`],
    ['Owner:', `${stats.uid}:${stats.gid}`],
    ['Inode:', String(stats.ino)],
    ['Links:', String(stats.nlink)],
    ['Access:', time(stats.atimeMs)],
    ['Modify:', time(stats.mtimeMs)],
    ['Change:', time(stats.ctimeMs)],
    ['Birth:', stats.birthtimeMs === 0 ? '-' : time(stats.birthtimeMs)],
  ];
  return table(rows, 'rl');
}

async function run(job: Job, operands: string[], options: StatOptions): Promise<void> {
  const json = options.json ? new JsonArray(job.output) : undefined;
  let separator = '';
  for (const place of operands.map((operand) => job.place(operand))) {
    await job.attempt(async () => {
      const stats = await (options.dereference ? place.stat() : place.lstat());
      const target = stats.isSymbolicLink() ? await place.readLink() : undefined;
      const described = { place, stats, target };
      if (json) await json.add([jsonOf(described)]);
      else await job.output.write(separator + textOf(described, options));
      separator = '\n';
    });
  }
  await json?.end();
}

export function addStatCommand(program: Command): void {
  defineFileCommand(
    program
      .command('stat')
      .summary('show the attributes of files')
      .description('Show the attributes of files.')
      .argument('<paths...>', 'the files')
      .helpOption('--help')
      .option('-L, --dereference', 'describe what a symbolic link leads to')
      .option('-h, --human-readable', 'sizes such as 1.5K and 20M')
      .option('--json', 'print a JSON array'),
    ['dafs stat --json dafs://host/disk.img'],
    run,
  );
}
