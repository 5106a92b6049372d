import { totalmem } from 'node:os';
import { inspect } from 'node:util';

import { z } from 'zod';

import { type Account, accountSchema } from '../auth/account.js';
import { invalidValue, printable } from '../base/errors.js';
import {
  callback,
  flag,
  isObject,
  objectOr,
  oneOf,
  parseOptions,
  text,
  titleOf,
  wholeNumber,
} from '../base/options.js';
import { DEFAULT_PORT } from '../base/url.js';
import { MAX_LEASE_MS, MIN_LEASE_MS } from '../protocol/procedures/locks.js';
import { isName } from '../storage/store.js';
import {
  type AccessOptions,
  accessSchema,
  type AuthSettings,
  names,
  parseAuth,
  parseTls,
  type ServerAuthOptions,
  type ServerTlsOptions,
  type TlsSettings,
} from './auth/options.js';
import { type ExportRules, USUAL_RULES } from './auth/rights.js';
import { type Membership, type MembershipOptions, parseMembership } from './cell-options.js';
import { type LimitOptions, type Limits, limitsSchema } from './limits/limits.js';
import { LOG_LEVELS, type LogEntry, type LogLevel } from './watch/log.js';

export interface MemoryOptions {
  /** The most that data, names and attributes may take. Default: half of the host's memory. */
  maxBytes?: number | undefined;
}

/** Give one of `root` and `memory`. For one of `exports`, the rest are by default as the server's. */
export interface ExportOptions {
  /** The directory to export. */
  root?: string | undefined;
  /** Export files that are kept in the server's memory, and go when it does. */
  memory?: boolean | MemoryOptions | undefined;
  /** Refuse every change. */
  readOnly?: boolean | undefined;
  /** Let clients read cached data without a request. See docs/optimistic.md. Default: false. */
  optimistic?: boolean | undefined;
  /** Who may do what. Default: all who get in, as far as the files' permissions allow. */
  access?: AccessOptions | undefined;
  /** On a server that runs as root, with `auth`: root acts as `anonymous`. Default: true. */
  rootSquash?: boolean | undefined;
  /** Also for users who have no account on this host. Default: 65534 and 65534. */
  anonymous?: Account | undefined;
}

export interface MetricsOptions {
  /** 0 picks a free one. */
  port: number;
  /** Default: the server's. */
  host?: string | undefined;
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
  auth?: 'none' | ServerAuthOptions | undefined;
  /** The port then speaks only `dafs+tls://`, and RDMA is not offered. */
  tls?: ServerTlsOptions | undefined;
  limits?: LimitOptions | undefined;
  /** Join a cell, and show it as `/NAME`. A string stands for `{ repository }`. See docs/federation.md. */
  cell?: string | MembershipOptions | undefined;
  /** Serve Prometheus metrics over HTTP, to anyone. A number stands for `{ port }`. */
  metrics?: number | MetricsOptions | undefined;
  /** Who may use `dafs top`, besides this host's root and the server's own user. As in `access`. */
  monitors?: string[] | undefined;
  /** Gets each entry of the log. Default: errors and warnings go to `process.emitWarning`. */
  onLog?: ((entry: LogEntry) => void) | undefined;
  /** The least that is logged. Default: `'info'`. */
  logLevel?: LogLevel | undefined;
}

const LEASE = `a number of milliseconds from ${MIN_LEASE_MS} to ${MAX_LEASE_MS}`;

const MIN_MEMORY_BYTES = 64 * 1024;
const MEMORY_BYTES = `a whole number of bytes, at least ${MIN_MEMORY_BYTES}`;

const memorySchema = z.object({
  maxBytes: z
    .int(MEMORY_BYTES)
    .min(MIN_MEMORY_BYTES, MEMORY_BYTES)
    .default(() => Math.floor(totalmem() / 2)),
});

const exportSchema = z.object({
  root: text.optional(),
  memory: objectOr('true or { maxBytes }', (value) => typeof value === 'boolean').optional(),
  readOnly: flag.optional(),
  optimistic: flag.optional(),
  access: objectOr('{ read, write, fence }').optional(),
  rootSquash: flag.optional(),
  anonymous: objectOr('{ uid, gid }').optional(),
});

const schema = exportSchema.extend({
  exports: objectOr('an object with an entry for each name').optional(),
  host: text.default('127.0.0.1'),
  port: wholeNumber(0, 65535).default(DEFAULT_PORT),
  socketPath: text.optional(),
  stateDir: text.optional(),
  leaseMs: z.number(LEASE).min(MIN_LEASE_MS, LEASE).max(MAX_LEASE_MS, LEASE).default(15_000),
  auth: objectOr(
    "'none', or an object such as { passwordFile }",
    (value) => value === 'none',
  ).optional(),
  tls: objectOr('{ cert, key }').optional(),
  limits: objectOr('an object').default({}),
  cell: objectOr(
    'a file, an ldap:// URL, or { repository }',
    (value) => typeof value === 'string',
  ).optional(),
  metrics: objectOr('a port, or { host, port }', (value) => typeof value === 'number').optional(),
  monitors: names.default([]),
  onLog: callback<(entry: LogEntry) => void>().optional(),
  logLevel: oneOf(...LOG_LEVELS).default('info'),
});

const metricsSchema = z.object({ port: wholeNumber(0, 65535), host: text.optional() });

type Policy = ExportRules & { readOnly: boolean; optimistic: boolean };

export type ExportSettings = ({ root: string } | { maxBytes: number }) & Policy;

export interface ServerSettings extends Pick<
  z.output<typeof schema>,
  'host' | 'port' | 'socketPath' | 'stateDir' | 'leaseMs' | 'monitors' | 'onLog' | 'logLevel'
> {
  metrics: MetricsOptions | undefined;
  exports: ExportSettings | Map<string, ExportSettings>;
  auth: AuthSettings | 'none' | undefined;
  tls: TlsSettings | undefined;
  limits: Limits;
  cell: Membership | undefined;
}

type Given = z.output<typeof exportSchema>;

function checkJustOne(what: string, choices: Record<string, unknown>): void {
  if (Object.values(choices).filter(Boolean).length === 1) return;
  const quoted = Object.keys(choices).map((name) => `'${name}'`);
  throw invalidValue(`${what} needs exactly one of the options ${quoted.join(', ')}`);
}

function policyOf(caller: string, given: Given, at: string, usual: Policy): Policy {
  const { access, anonymous, readOnly = usual.readOnly, rootSquash = usual.rootSquash } = given;
  return {
    readOnly,
    optimistic: given.optimistic ?? usual.optimistic,
    rootSquash,
    access: access ? parseOptions(caller, accessSchema, access, `${at}access.`) : usual.access,
    anonymous: anonymous
      ? parseOptions(caller, accountSchema, anonymous, `${at}anonymous.`)
      : usual.anonymous,
  };
}

function settingsOf(caller: string, given: Given, at: string, policy: Policy): ExportSettings {
  const { root, memory } = given;
  if (root !== undefined) return { root, ...policy };
  const size = parseOptions(caller, memorySchema, memory === true ? {} : memory, `${at}memory.`);
  return { ...size, ...policy };
}

function parseExport(
  caller: string,
  name: string,
  options: unknown,
  usual: Policy,
): ExportSettings {
  if (!isName(name) || Buffer.byteLength(name) > 255) {
    throw invalidValue(
      `The name of an export of ${titleOf(caller)} must be a file name. Received ${inspect(name)}`,
    );
  }
  const at = `exports.${printable(name)}.`;
  const whole = typeof options === 'string' ? { root: options } : options;
  checkPlaces(caller, whole, at);
  const own = parseOptions(caller, exportSchema, whole, at);
  const { root, memory } = own;
  checkJustOne(`The export ${inspect(name)} of ${titleOf(caller)}`, { root, memory });
  return settingsOf(caller, own, at, policyOf(caller, own, at, usual));
}

function parseExports(caller: string, given: z.output<typeof schema>): ServerSettings['exports'] {
  const { root, memory, exports } = given;
  checkJustOne(titleOf(caller), { root, memory, exports });
  const policy = policyOf(caller, given, '', {
    ...USUAL_RULES,
    readOnly: false,
    optimistic: false,
  });
  if (!exports) return settingsOf(caller, given, '', policy);
  const named = Object.entries(exports).map(
    ([name, each]) => [name, parseExport(caller, name, each, policy)] as const,
  );
  if (named.length === 0)
    throw invalidValue(`The option 'exports' of ${titleOf(caller)} must name at least one`);
  return new Map(named);
}

/** Where an option belongs that is easily put at the top. */
const HOMES = new Map<string, string>(
  Object.entries({
    auth: ['passwordFile', 'kerberos', 'certificates', 'local', 'users', 'trusted'],
    'auth.kerberos': ['keytab'],
    tls: ['cert', 'key', 'ca', 'crl'],
    access: Object.keys(accessSchema.shape),
    memory: Object.keys(memorySchema.shape),
    limits: Object.keys(limitsSchema.shape),
  }).flatMap(([home, keys]) => keys.map((key) => [key, `${home}.${key}`] as const)),
);

function checkPlaces(caller: string, options: unknown, at = ''): void {
  for (const key of isObject(options) ? Object.keys(options) : []) {
    const home = HOMES.get(key);
    if (home && (at === '' || /^(access|memory)\./.test(home)))
      throw invalidValue(`${titleOf(caller)} has no option '${at}${key}'. Did you mean '${home}'?`);
  }
}

/** Without a way in that gives names, a list of them would admit nobody. */
function checkNamesCanMatch(caller: string, exports: ServerSettings['exports']): void {
  const name = (exports instanceof Map ? [...exports.values()] : [exports])
    .flatMap(({ access }) => Object.values(access ?? {}).flat())
    .find((each) => !/^(\*|anonymous|uid:\d+)$/.test(each));
  if (name === undefined) return;
  throw invalidValue(
    `The option 'access' of ${titleOf(caller)} names '${printable(name)}', and needs an 'auth' by which users have names`,
  );
}

/** Errors blame `caller`, which may also be a file. */
export function parseServeOptions(options: ServeOptions, caller = 'serve'): ServerSettings {
  checkPlaces(caller, options);
  const given = parseOptions(caller, schema, options);
  const { host, port, socketPath, stateDir, leaseMs, monitors, onLog, logLevel } = given;
  const metrics = typeof given.metrics === 'number' ? { port: given.metrics } : given.metrics;
  const tls = given.tls ? parseTls(caller, given.tls) : undefined;
  const exports = parseExports(caller, given);
  if (!isObject(given.auth)) checkNamesCanMatch(caller, exports);
  return {
    host: host.replace(/^\[(.*)\]$/, '$1'),
    port,
    socketPath,
    stateDir,
    leaseMs,
    monitors,
    onLog,
    logLevel,
    metrics: metrics ? parseOptions(caller, metricsSchema, metrics, 'metrics.') : undefined,
    exports,
    auth: isObject(given.auth)
      ? parseAuth(caller, given.auth, tls)
      : given.auth === 'none'
        ? 'none'
        : undefined,
    tls,
    limits: parseOptions(caller, limitsSchema, given.limits, 'limits.'),
    cell:
      given.cell === undefined ? undefined : parseMembership(caller, given.cell, tls !== undefined),
  };
}
