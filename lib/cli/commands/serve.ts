import { type Command, InvalidArgumentError, Option } from 'commander';

import { DEFAULT_PORT } from '../../base/url.js';
import { MAX_LEASE_MS, MIN_LEASE_MS } from '../../protocol/procedures/locks.js';
import type { MemoryOptions, MetricsOptions } from '../../server/options.js';
import { Log, LOG_LEVELS } from '../../server/watch/log.js';
import { addLdapOptions } from '../cell/repository-flags.js';
import type { NamedExport, ServeFlags } from '../serve/flags.js';
import { LOG_FORMATS, printerOf } from '../serve/log-lines.js';
import { collect, parseSize, secondsWithin, wholeNumberUpTo } from '../values.js';

const EXAMPLES = `
Examples:
  dafs serve /data
  dafs serve --memory 2G --port 0
  dafs serve --export home=/home --read-only-export iso=/srv/iso --export scratch=memory:1G
  dafs serve /data --host 0.0.0.0 --password-file passwords --tls-cert cert.pem --tls-key key.pem
  dafs serve /data --cell /etc/dafs/cell.json
  dafs serve --config /etc/dafs/server.json`;

function parseMemory(text: string): MemoryOptions {
  return { maxBytes: parseSize(text) };
}

function parseMetrics(text: string): MetricsOptions {
  const [, host, port] = /^(?:\[?(.+?)\]?:)?(\d{1,5})$/s.exec(text) ?? [];
  if (Number(port) <= 65535) return { host, port: Number(port) };
  throw new InvalidArgumentError('It must be PORT or HOST:PORT, with a port from 0 to 65535.');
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
function nextSignal(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    const stop = (signal: NodeJS.Signals): void => {
      process.off('SIGINT', stop).off('SIGTERM', stop);
      resolve(signal);
    };
    process.on('SIGINT', stop).on('SIGTERM', stop);
  });
}

async function run(root: string | undefined, flags: ServeFlags): Promise<void> {
  // The other commands start faster without these.
  const { configure } = await import('../serve/flags.js');
  const { options, warnings, logFormat } = await configure(root, flags);
  const what = options.root ?? Object.keys(options.exports ?? { memory: true }).join(', ');
  const { serve } = await import('../../serve.js');
  const onLog = printerOf(logFormat);
  const log = new Log(options.logLevel, onLog);
  const server = await serve({ ...options, onLog });
  const stopped = nextSignal();
  const { url, metricsUrl } = server;
  const { transports } = server.stats();
  for (const warning of warnings) log.write('warn', 'advice', warning);
  console.log(url);
  log.write('info', 'started', `serving ${what} over ${transports.join(', ')}`, {
    url,
    transports,
  });
  if (metricsUrl) log.write('info', 'metrics', `metrics are at ${metricsUrl}`, { url: metricsUrl });
  const signal = await stopped;
  log.write('info', 'stopping', `${signal}: answering what is in progress`, { signal });
  await server.close();
  log.write('info', 'stopped', 'stopped');
}

export function addServeCommand(program: Command): void {
  const command = program
    .command('serve')
    .summary('export directories or memory')
    .description(
      'Export a directory, memory, or several of them by name. Prints the URL once it is ready.',
    )
    .argument('[directory]', 'the directory to export')
    .option('--config <file>', "serve()'s options, as JSON with comments; flags override them")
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
    .option('--host <host>', 'the address to listen on (default: 127.0.0.1)')
    .option(
      '--port <port>',
      `the TCP port; 0 picks a free one (default: ${DEFAULT_PORT})`,
      wholeNumberUpTo(65535),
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
    .option('--optimistic', 'let trusted clients read cached data without a request')
    .addOption(
      new Option('--auth <kind>', "admit anyone, not only this host's own user and root")
        .choices(['none'])
        .conflicts(['passwordFile', 'keytab']),
    )
    .option('--password-file <file>', 'admit the users of this file, which `dafs passwd` keeps')
    .option('--keytab <file>', 'admit those with a Kerberos ticket for a dafs/HOST of this keytab')
    .option('--tls-cert <file>', 'speak only dafs+tls://, with this certificate')
    .option('--tls-key <file>', 'the key of that certificate')
    .option('--tls-ca <file>', 'clients must also have a certificate from these authorities')
    .option('--no-root-squash', 'let root, and callers who have no name, act as root')
    .option(
      '--metrics <[host:]port>',
      'serve Prometheus metrics at /metrics (default host: that of --host)',
      parseMetrics,
    )
    .option('--monitor <user>', 'this user may run `dafs top`; may be repeated', collect)
    .addOption(
      new Option('--log-level <level>', 'the least that is logged (default: info)').choices(
        LOG_LEVELS,
      ),
    )
    .addOption(
      new Option('--log-format <format>', 'json is an object on each line (default: text)').choices(
        LOG_FORMATS,
      ),
    )
    .option('--cell <cell>', 'join the cell in this JSON file or at this ldap:// URL')
    .option(
      '--cell-url <url>',
      'how clients and other servers reach this one (default: where it listens)',
    )
    .option(
      '--cell-ca <file>',
      "the authorities of the other servers' certificates (default: --tls-ca)",
    )
    .option('--site <site>', 'its site in the cell (default: by its address)');
  addLdapOptions(command).addHelpText('after', EXAMPLES).action(run);
}
