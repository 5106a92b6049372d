import { type Command } from 'commander';

import { type Place } from '../files/place.js';
import { defineFileCommand, type Job } from '../job.js';
import { JsonArray } from '../output/json-array.js';
import { humanSize, table } from '../output/layout.js';
import { jsonFields } from '../output/names.js';

interface DfOptions {
  humanReadable?: boolean;
  inodes?: boolean;
  json?: boolean;
}

interface Usage {
  place: Place;
  totalBytes: number;
  usedBytes: number;
  availableBytes: number;
  totalInodes: number;
  freeInodes: number;
}

async function usageOf(place: Place): Promise<Usage> {
  const { bsize, blocks, bfree, bavail, files, ffree } = await place.call((fs, path) =>
    fs.statfs(path),
  );
  return {
    place,
    totalBytes: blocks * bsize,
    usedBytes: (blocks - bfree) * bsize,
    availableBytes: bavail * bsize,
    totalInodes: files,
    freeInodes: ffree,
  };
}

/** The root of a server with named exports has no space of its own, and stands for them. */
async function usagesOf(place: Place): Promise<Usage[]> {
  const own = await usageOf(place);
  if (!place.isRemote || place.name !== '' || own.totalBytes > 0) return [own];
  const names = [];
  for await (const { name, isDirectory } of place.entries()) if (isDirectory) names.push(name);
  if (names.length === 0) return [own];
  return Promise.all(names.sort().map((name) => usageOf(place.child(name))));
}

function textOf(usages: Usage[], { humanReadable, inodes }: DfOptions): string {
  const unit = inodes ? 1 : 1024;
  const amount = (value: number): string =>
    humanReadable ? humanSize(value) : String(Math.ceil(value / unit));
  const rows = usages.map((usage) => {
    const [total, used, free] = inodes
      ? [usage.totalInodes, usage.totalInodes - usage.freeInodes, usage.freeInodes]
      : [usage.totalBytes, usage.usedBytes, usage.availableBytes];
    const share = used + free > 0 ? `${Math.ceil((100 * used) / (used + free))}%` : '-';
    return [...[total, used, free].map(amount), share, usage.place.shown];
  });
  const first = inodes ? 'Inodes' : humanReadable ? 'Size' : '1K-blocks';
  return table([[first, 'Used', 'Available', 'Use%', 'Path'], ...rows], 'rrrrl');
}

async function run(job: Job, operands: string[], options: DfOptions): Promise<void> {
  const usages: Usage[] = [];
  for (const place of operands.map((operand) => job.place(operand))) {
    await job.attempt(async () => usages.push(...(await usagesOf(place))));
  }
  if (options.json) {
    const json = new JsonArray(job.output);
    await json.add(
      usages.map(({ place, ...figures }) => ({
        ...jsonFields('path', place.argument),
        ...figures,
      })),
    );
    await json.end();
  } else if (usages.length > 0) {
    await job.output.write(textOf(usages, options));
  }
}

export function addDfCommand(program: Command): void {
  defineFileCommand(
    program
      .command('df')
      .summary('show used and free space')
      .description('Show the used and free space of the file systems that hold these paths.')
      .argument('[paths...]', 'any path of each file system', ['.'])
      .helpOption('--help')
      .option('-h, --human-readable', 'sizes such as 1.5K and 20M')
      .option('-k', 'sizes in KiB, as is the default')
      .option('-i, --inodes', 'count files, not bytes')
      .option('--json', 'print a JSON array'),
    ['dafs df -h dafs://host'],
    run,
  );
}
