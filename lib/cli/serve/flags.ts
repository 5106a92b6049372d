// From the flags of `dafs serve`, and the file that they override, to serve()'s options.
import { z } from 'zod';

import { invalidValue, printable } from '../../base/errors.js';
import { checkKeys, isObject, oneOf, parseOptions } from '../../base/options.js';
import { type ExportOptions, parseServeOptions, type ServeOptions } from '../../server/options.js';
import { tlsMaterialSchema } from '../../transport/tls-options.js';
import { readPem } from '../named-file.js';
import { inspectExports } from './advice.js';
import { type CellFlags, cellOf } from './cell-flags.js';
import type { Unchecked } from './config-file.js';
import { LOG_FORMATS, type LogFormat } from './log-lines.js';

export type NamedExport = [name: string, options: ExportOptions];

/** None but `rootSquash` has a default, which would override the file. */
export interface ServeFlags
  extends
    CellFlags,
    Pick<
      ServeOptions,
      | 'memory'
      | 'host'
      | 'port'
      | 'socketPath'
      | 'stateDir'
      | 'readOnly'
      | 'optimistic'
      | 'metrics'
      | 'logLevel'
    > {
  monitor?: string[];
  logFormat?: LogFormat;
  config?: string;
  export?: NamedExport[];
  readOnlyExport?: NamedExport[];
  /** In milliseconds. */
  lease?: number;
  auth?: 'none';
  passwordFile?: string;
  keytab?: string;
  tlsCert?: string;
  tlsKey?: string;
  tlsCa?: string;
  /** False with --no-root-squash. */
  rootSquash?: boolean;
}

const NO_SOURCE = { root: undefined, memory: undefined, exports: undefined };

function definedOf(options: Unchecked): Unchecked {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
}

function objectOf(value: unknown): Unchecked {
  return isObject(value) ? value : {};
}

function hasSource({ root, memory, exports }: Unchecked): boolean {
  return root !== undefined || exports !== undefined || (memory !== undefined && memory !== false);
}

/** What to export, which replaces all that the file exports. */
function sourceOf(root: string | undefined, flags: ServeFlags): Unchecked {
  const { memory, export: writable = [], readOnlyExport: readOnly = [] } = flags;
  const named = [
    ...writable,
    ...readOnly.map(([name, options]): NamedExport => [name, { ...options, readOnly: true }]),
  ];
  const count = [root !== undefined, memory, named.length > 0].filter(Boolean).length;
  // Of a file that exports nothing, the checks have more to say: 'root' may be misspelt.
  if (count === 0 && flags.config !== undefined) return {};
  if (count !== 1) throw invalidValue('give one of a directory, --memory and --export');
  const exports = Object.fromEntries(named);
  if (Object.keys(exports).length < named.length)
    throw invalidValue('two exports have the same name');
  return { root, memory, exports: named.length > 0 ? exports : undefined };
}

function authOf({ auth, passwordFile, keytab }: ServeFlags, written: unknown): unknown {
  if (passwordFile === undefined && keytab === undefined) return auth ?? written;
  const kerberos = keytab === undefined ? undefined : { keytab };
  return { ...objectOf(written), ...definedOf({ passwordFile, kerberos }) };
}

/** With the contents of the files in place of their paths. */
function tlsOf(flags: ServeFlags, written: unknown, title: string): unknown {
  const flagged = definedOf({ cert: flags.tlsCert, key: flags.tlsKey, ca: flags.tlsCa });
  if (!isObject(written) && (written !== undefined || Object.keys(flagged).length === 0))
    return written;
  const tls = { ...objectOf(written), ...flagged };
  checkKeys(title, tls, [...Object.keys(tlsMaterialSchema.shape), 'requireCertificate'], 'tls.');
  if (!('cert' in tls && 'key' in tls))
    throw invalidValue(`TLS in ${title} needs both tls.cert (--tls-cert) and tls.key (--tls-key)`);
  for (const key of ['cert', 'key', 'ca', 'crl'].filter((each) => each in tls)) {
    const source = key in flagged ? `--tls-${key}` : `The option 'tls.${key}' of ${title}`;
    const read = (path: unknown): string => {
      if (typeof path === 'string' && path !== '') return readPem(path, source);
      throw invalidValue(`${source} must be the path of a PEM file`);
    };
    const paths = tls[key];
    tls[key] = Array.isArray(paths) && ['ca', 'crl'].includes(key) ? paths.map(read) : read(paths);
  }
  return tls;
}

/** --read-only, --optimistic and --no-root-squash also override what single exports say. */
function withPolicy(
  options: Unchecked,
  { readOnly, optimistic, rootSquash }: ServeFlags,
): Unchecked {
  const policy = definedOf({
    readOnly,
    optimistic,
    rootSquash: rootSquash === false ? false : undefined,
  });
  if (!isObject(options.exports)) return { ...options, ...policy };
  const exports = Object.entries(options.exports).map(
    ([name, each]) => [name, isObject(each) ? { ...each, ...policy } : each] as const,
  );
  return { ...options, ...policy, exports: Object.fromEntries(exports) };
}

/** With the flags only filling gaps, so that a mistake shows also where one overrides it. */
function asWritten(file: Unchecked, merged: Unchecked): Unchecked {
  const options: Unchecked = { ...merged, ...(hasSource(file) && NO_SOURCE), ...file };
  if (!hasSource(file)) options.memory = merged.memory;
  if (isObject(file.auth) && isObject(merged.auth)) {
    const given = Object.entries(file.auth).filter(([, value]) => value !== false);
    options.auth = { ...merged.auth, ...Object.fromEntries(given) };
  }
  return { ...options, tls: merged.tls, cell: merged.cell };
}

/** Checks all that can be checked before anything starts. */
export async function configure(
  root: string | undefined,
  flags: ServeFlags,
): Promise<{ options: ServeOptions; warnings: string[]; logFormat: LogFormat | undefined }> {
  const { config, host, port, socketPath, stateDir, lease, metrics, monitor, logLevel } = flags;
  const { logFormat: format, ...file }: Unchecked =
    config === undefined ? {} : (await import('./config-file.js')).readConfigFile(config);
  const title = config === undefined ? 'dafs serve' : `'${printable(config)}'`;
  const written = parseOptions(title, z.object({ logFormat: oneOf(...LOG_FORMATS).optional() }), {
    logFormat: format,
  });
  const merged = {
    ...file,
    ...sourceOf(root, flags),
    ...definedOf({ host, port, socketPath, stateDir, leaseMs: lease }),
    ...definedOf({ metrics, monitors: monitor, logLevel }),
    auth: authOf(flags, file.auth),
    tls: tlsOf(flags, file.tls, title),
    cell: cellOf(flags, file.cell, title),
  };
  parseServeOptions(asWritten(file, merged), title);
  const options: ServeOptions = withPolicy(merged, flags);
  const { key, ca = [], crl = [] } = objectOf(file.tls);
  const tlsKey = flags.tlsKey ?? (key as string | undefined);
  const authorities = [flags.tlsCa ?? ca, crl].flat() as string[];
  const warnings = inspectExports(parseServeOptions(options, title), {
    config,
    tlsKey,
    authorities,
  });
  return { options, warnings, logFormat: flags.logFormat ?? written.logFormat };
}
