import { totalmem } from 'node:os';
import { inspect } from 'node:util';

import { z } from 'zod';

import { invalidValue, printable } from '../base/errors.js';
import { flag, oneOf, parseOptions, text } from '../base/options.js';
import { DEFAULT_PORT } from '../base/url.js';
import { MAX_LEASE_MS, MIN_LEASE_MS } from '../protocol/procedures/locks.js';
import { isName } from '../storage/store.js';

export interface MemoryOptions {
  /** The most that data, names and attributes may take. Default: half of the host's memory. */
  maxBytes?: number | undefined;
}

/** Give one of `root` and `memory`. */
export interface ExportOptions {
  /** The directory to export. */
  root?: string | undefined;
  /** Export files that are kept in the server's memory, and go when it does. */
  memory?: boolean | MemoryOptions | undefined;
  /** Refuse every change. Default, for one of `exports`: as the server's. */
  readOnly?: boolean | undefined;
}

/** Give one of `root`, `memory` and `exports`. */
export interface ServeOptions extends ExportOptions {
  /** Several exports, each shown as a directory with its name. A string stands for `{ root }`. */
  exports?: Record<string, string | ExportOptions> | undefined;
  /** Default: `'127.0.0.1'`. */
  host?: string | undefined;
  /** Default: 3237. 0 picks a free one. */
  port?: number | undefined;
  /** Also listen on this Unix socket, for containers that share a volume. */
  socketPath?: string | undefined;
  /**
   * Where fence lists, persistent locks and recovery records are kept, outside every export.
   * Default: under `$XDG_STATE_HOME/dafs`, a directory for each exported one.
   */
  stateDir?: string | undefined;
  /** How long a silent client keeps its locks, and the longest grace period. Default: 15000. */
  leaseMs?: number | undefined;
  /** `'none'` admits anyone. Default: only the server's own user and root, on this host. */
  auth?: 'none' | undefined;
}

const PORT = 'a whole number from 0 to 65535';

const LEASE = `a number of milliseconds from ${MIN_LEASE_MS} to ${MAX_LEASE_MS}`;

const MIN_MEMORY_BYTES = 64 * 1024;
const MEMORY_BYTES = `a whole number of bytes, at least ${MIN_MEMORY_BYTES}`;

const memorySchema = z.object({
  maxBytes: z
    .int(MEMORY_BYTES)
    .min(MIN_MEMORY_BYTES, MEMORY_BYTES)
    .default(() => Math.floor(totalmem() / 2)),
});

function objectOr(expected: string, isOther: (value: unknown) => boolean): z.ZodType {
  const isObject = (value: unknown): boolean =>
    typeof value === 'object' && value !== null && !Array.isArray(value);
  return z.custom((value) => isObject(value) || isOther(value), expected);
}

const exportSchema = z.object({
  root: text.optional(),
  memory: objectOr('true or { maxBytes }', (value) => typeof value === 'boolean').optional(),
  readOnly: flag.optional(),
});

const schema = exportSchema.extend({
  exports: objectOr('an object with an entry for each name', () => false).optional(),
  host: text.default('127.0.0.1'),
  port: z.int(PORT).min(0, PORT).max(65535, PORT).default(DEFAULT_PORT),
  socketPath: text.optional(),
  stateDir: text.optional(),
  leaseMs: z.number(LEASE).min(MIN_LEASE_MS, LEASE).max(MAX_LEASE_MS, LEASE).default(15_000),
  auth: oneOf('none').optional(),
});

export type ExportSettings = ({ root: string } | { maxBytes: number }) & { readOnly: boolean };

export type ServerSettings = Omit<z.output<typeof schema>, keyof ExportOptions | 'exports'> & {
  exports: ExportSettings | Map<string, ExportSettings>;
};

function checkJustOne(what: string, choices: Record<string, unknown>): void {
  if (Object.values(choices).filter(Boolean).length === 1) return;
  const names = Object.keys(choices).map((name) => `'${name}'`);
  throw invalidValue(`${what} needs exactly one of the options ${names.join(', ')}`);
}

function settingsOf(
  { root, memory, readOnly = false }: z.output<typeof exportSchema>,
  at: string,
): ExportSettings {
  if (root !== undefined) return { root, readOnly };
  return {
    ...parseOptions('serve', memorySchema, memory === true ? {} : memory, `${at}memory.`),
    readOnly,
  };
}

function parseExport(
  name: string,
  options: unknown,
  readOnly: boolean | undefined,
): ExportSettings {
  if (!isName(name) || Buffer.byteLength(name) > 255) {
    throw invalidValue(`The name of an export must be a file name. Received ${inspect(name)}`);
  }
  const at = `exports.${printable(name)}.`;
  const own = parseOptions(
    'serve',
    exportSchema,
    typeof options === 'string' ? { root: options } : options,
    at,
  );
  checkJustOne(`The export ${inspect(name)}`, { root: own.root, memory: own.memory });
  return settingsOf({ ...own, readOnly: own.readOnly ?? readOnly }, at);
}

export function parseServeOptions(options: ServeOptions): ServerSettings {
  const { root, memory, readOnly, exports, ...rest } = parseOptions('serve', schema, options);
  checkJustOne('serve()', { root, memory, exports });
  if (!exports) return { ...rest, exports: settingsOf({ root, memory, readOnly }, '') };
  const named = Object.entries(exports).map(
    ([name, each]) => [name, parseExport(name, each, readOnly)] as const,
  );
  if (named.length === 0)
    throw invalidValue("The option 'exports' of serve() must name at least one");
  return { ...rest, exports: new Map(named) };
}
