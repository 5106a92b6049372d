import { type Command, InvalidArgumentError, Option } from 'commander';

import { invalidValue, printable } from '../../base/errors.js';
import { DEFAULT_PORT } from '../../base/url.js';
import { MAX_LEASE_MS, MIN_LEASE_MS } from '../../protocol/procedures/locks.js';
import { type ExportOptions, type MemoryOptions, type ServeOptions } from '../../server/options.js';
import { parseSize, secondsWithin, wholeNumberUpTo } from '../values.js';

type NamedExport = [name: string, options: ExportOptions];

interface Flags extends Omit<ServeOptions, 'root' | 'exports' | 'leaseMs'> {
  /** In milliseconds. */
  lease?: number;
  export?: NamedExport[];
  readOnlyExport?: NamedExport[];
}

const EXAMPLES = `
Examples:
  dafs serve /data
  dafs serve --memory 2G --port 0
  dafs serve --export home=/home --read-only-export iso=/srv/iso --export scratch=memory:1G`;

function parseMemory(text: string): MemoryOptions {
  return { maxBytes: parseSize(text) };
}

function addExport(text: string, earlier: NamedExport[] = []): NamedExport[] {
  const [, name, what] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
  if (name === undefined || what === undefined) {
    throw new InvalidArgumentError('It must be NAME=DIRECTORY, NAME=memory or NAME=memory:SIZE.');
  }
  const [isMemory, size] = /^memory(?::(.*))?$/s.exec(what) ?? [];
  return [
    ...earlier,
    [name, isMemory ? { memory: size === undefined || parseMemory(size) } : { root: what }],
  ];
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

function optionsOf(root: string | undefined, flags: Flags): ServeOptions {
  const { export: writable = [], readOnlyExport: readOnly = [], lease, ...others } = flags;
  const rest = { ...others, leaseMs: lease };
  const named = [
    ...writable,
    ...readOnly.map(([name, options]): NamedExport => [name, { ...options, readOnly: true }]),
  ];
  if ([root !== undefined, rest.memory, named.length > 0].filter(Boolean).length !== 1) {
    throw invalidValue('give one of a directory, --memory and --export');
  }
  if (named.length === 0) return { ...rest, root };
  const exports = Object.fromEntries(named);
  if (Object.keys(exports).length < named.length)
    throw invalidValue('two exports have the same name');
  return { ...rest, exports };
}

async function run(root: string | undefined, flags: Flags): Promise<void> {
  const options = optionsOf(root, flags);
  const what = root ?? (options.exports ? Object.keys(options.exports).join(', ') : 'memory');
  const { serve } = await import('../../server/server.js'); // which the other commands do without
  const server = await serve(options);
  const stopped = nextSignal();
  console.log(server.url);
  console.error(`dafs: serving ${printable(what)} over ${server.stats().transports.join(', ')}`);
  await stopped;
  await server.close();
}

export function addServeCommand(program: Command): void {
  program
    .command('serve')
    .summary('export directories or memory')
    .description(
      'Export a directory, memory, or several of them by name. Prints the URL once it is ready.',
    )
    .argument('[directory]', 'the directory to export')
    .option(
      '--memory [size]',
      "export files kept in memory, up to a size such as 512M (default: half of the host's)",
      parseMemory,
    )
    .option(
      '--export <name=what>',
      'show a directory, memory or memory:SIZE as /name; may be repeated',
      addExport,
    )
    .option('--read-only-export <name=what>', 'the same, and refuse every change to it', addExport)
    .option('--host <host>', 'the address to listen on', '127.0.0.1')
    .option(
      '--port <port>',
      'the TCP port; 0 picks a free one',
      wholeNumberUpTo(65535),
      DEFAULT_PORT,
    )
    .option('--socket-path <path>', 'also listen on this Unix socket')
    .option(
      '--state-dir <directory>',
      'where fence lists, persistent locks and recovery records are kept (default: under $XDG_STATE_HOME/dafs)',
    )
    .option(
      '--lease <seconds>',
      'how long a silent client keeps its locks (default: 15)',
      secondsWithin(MIN_LEASE_MS, MAX_LEASE_MS),
    )
    .option('--read-only', 'refuse every change')
    .addOption(
      new Option('--auth <kind>', "admit anyone, not only this host's own user and root").choices([
        'none',
      ]),
    )
    .addHelpText('after', EXAMPLES)
    .action(run);
}
