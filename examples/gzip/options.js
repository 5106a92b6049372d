// The command line.
import { parseArgs } from 'node:util';

/** @import { Transport } from 'dafs-native' */

/**
 * @typedef {object} Options
 * @property {string[]} names Paths, URLs, and `-` for standard input.
 * @property {boolean} decompress
 * @property {boolean} keep
 * @property {boolean} stdout
 * @property {boolean} force
 * @property {boolean} help
 * @property {number} level
 * @property {Transport | undefined} transport
 * @property {number | undefined} timeoutMs
 */

export const HELP = `Usage: gzip.js [OPTION]... [FILE]...
Compress each FILE into FILE.gz, or restore it.
A FILE is a local path or dafs://host[:port]/path. With none, or -, read standard input.

  -c, --stdout        write to standard output, and keep the input
  -d, --decompress    decompress
  -f, --force         overwrite the output; accept links and terminals
  -k, --keep          keep the input
  -1, --fast          compress faster
  -9, --best          compress better (the default is -6)
      --transport T   shm, tcp or rdma (the default is the fastest that works)
      --timeout S     seconds to wait for a server that is away (the default is 60)
  -h, --help          show this text

Exit status: 0, 1 after an error, or 2 after a warning.`;

const TRANSPORTS = /** @type {const} */ (['shm', 'tcp', 'rdma']);
const LEVEL_NAMES = ['fast', '2', '3', '4', '5', '6', '7', '8', 'best'];
const DEFAULT_LEVEL = 6;

/** @type {NonNullable<import('node:util').ParseArgsConfig['options']>} */
const FLAGS = {
  stdout: { type: 'boolean', short: 'c' },
  'to-stdout': { type: 'boolean' },
  decompress: { type: 'boolean', short: 'd' },
  uncompress: { type: 'boolean' },
  force: { type: 'boolean', short: 'f' },
  keep: { type: 'boolean', short: 'k' },
  help: { type: 'boolean', short: 'h' },
  transport: { type: 'string' },
  timeout: { type: 'string' },
  ...Object.fromEntries(
    LEVEL_NAMES.map((name, index) => [name, { type: 'boolean', short: String(index + 1) }]),
  ),
};

/**
 * @param {string[]} args
 * @returns {Options}
 */
export function parseCommandLine(args) {
  // Not strict, because Node's own messages for these mistakes run to several lines.
  const parsed = parseArgs({ args, options: FLAGS, strict: false, tokens: true });
  const { values, positionals, tokens } = parsed;
  let level = DEFAULT_LEVEL;
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    if (!Object.hasOwn(FLAGS, token.name)) throw new Error(`unknown option '${token.rawName}'`);
    if (token.inlineValue && FLAGS[token.name]?.type === 'boolean') {
      throw new Error(`'${token.rawName}' takes no value`);
    }
    if (LEVEL_NAMES.includes(token.name)) level = LEVEL_NAMES.indexOf(token.name) + 1;
  }
  const transport = TRANSPORTS.find((name) => name === values.transport);
  if (values.transport !== undefined && !transport) {
    throw new Error('--transport must be shm, tcp or rdma');
  }
  const seconds = typeof values.timeout === 'string' ? Number(values.timeout) : NaN;
  if (values.timeout !== undefined && !(seconds > 0)) {
    throw new Error('--timeout must be a positive number of seconds');
  }
  return {
    names: positionals.length > 0 ? positionals : ['-'],
    decompress: Boolean(values.decompress ?? values.uncompress),
    keep: Boolean(values.keep),
    stdout: Boolean(values.stdout ?? values['to-stdout']),
    force: Boolean(values.force),
    help: Boolean(values.help),
    level,
    transport,
    timeoutMs: values.timeout === undefined ? undefined : seconds * 1000,
  };
}
