import { type Command, InvalidArgumentError } from 'commander';

import { defineFileCommand, URL_NOTES } from '../job.js';
import type { TopFlags } from '../top/watch.js';
import { secondsWithin } from '../values.js';

function parseCount(text: string): number {
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number, at least 1.');
}

export function addTopCommand(program: Command): void {
  defineFileCommand(
    program
      .command('top')
      .summary('watch what a server is doing')
      .description("Show a server's operations, latency, clients and locks, until Ctrl-C.")
      .argument('<url>', 'the server')
      .option(
        '-d, --interval <seconds>',
        'between two screens (default: 1)',
        secondsWithin(100, 300_000),
      )
      .option('-n, --count <screens>', 'end after so many', parseCount)
      .option('--json', 'print a line of JSON for each'),
    ['dafs top dafs://host', 'dafs top dafs://host --json -n 1 -d 10'],
    async (job, [url = ''], flags: TopFlags) =>
      (await import('../top/watch.js')).watch(job, url, flags),
    URL_NOTES,
  );
}
