import { type Command, InvalidArgumentError, Option } from 'commander';

import { printable } from '../base/errors.js';
import { DEFAULT_PORT } from '../base/url.js';
import { type ServeOptions } from '../server/options.js';
import { serve } from '../server/server.js';

function parsePort(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= 65535) return Number(text);
  throw new InvalidArgumentError('It must be a whole number from 0 to 65535.');
}

/** A second signal finds no listener, and ends the process at once. */
function nextSignal(): Promise<void> {
  return new Promise((resolve) => {
    const stop = (): void => {
      process.off('SIGINT', stop).off('SIGTERM', stop);
      resolve();
    };
    process.on('SIGINT', stop).on('SIGTERM', stop);
  });
}

async function run(root: string, options: Omit<ServeOptions, 'root'>): Promise<void> {
  const server = await serve({ root, ...options });
  const stopped = nextSignal();
  console.log(server.url);
  console.error(`dafs: serving ${printable(root)} over ${server.stats().transports.join(', ')}`);
  await stopped;
  await server.close();
}

export function addServeCommand(program: Command): void {
  program
    .command('serve')
    .description('export a directory, and print its URL once it is ready')
    .argument('<directory>', 'the directory to export')
    .option('--host <host>', 'the address to listen on', '127.0.0.1')
    .option('--port <port>', 'the TCP port; 0 picks a free one', parsePort, DEFAULT_PORT)
    .option('--socket-path <path>', 'also listen on this Unix socket')
    .option('--read-only', 'refuse every change')
    .addOption(
      new Option('--auth <kind>', "admit anyone, not only this host's own user and root").choices([
        'none',
      ]),
    )
    .action(run);
}
