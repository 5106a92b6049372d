import { endianness } from 'node:os';

import { z } from 'zod';

import { invalidValue } from '../base/errors.js';
import {
  abortSignal,
  durationMs,
  flag,
  objectOr,
  oneOf,
  parseOptions,
  text,
  wholeNumber,
} from '../base/options.js';
import { usualPinnedBytes } from '../base/process-limits.js';
import { type DafsUrl } from '../base/url.js';
import { type Transport } from '../transport/connection.js';
import { isTrustRule, TRUST_RULE } from './cell/trust.js';
import {
  type AuthSettings,
  type ClientAuthOptions,
  type ClientTlsOptions,
  parseAuth,
  parseTls,
} from './session/auth-options.js';

export interface ConnectOptions {
  /** Default: `'auto'`, the fastest that works. A named one fails rather than fall back. */
  transport?: 'auto' | Transport | undefined;
  /**
   * The IP type of service of RDMA packets, from 0 to 255: the DSCP times 4, plus the ECN bits. On
   * RoCE it selects the traffic class, in both directions. Default: the device's.
   */
  rdmaTypeOfService?: number | undefined;
  /** Default: the host's. */
  byteOrder?: 'little' | 'big' | undefined;
  /** Checks every message and all data with Fletcher-32. Default: false. */
  checksums?: boolean | undefined;
  /** Names this client to the server, which ends an earlier client of that name. Default: unique. */
  clientId?: string | undefined;
  /** What fence lists know this client by. Default: `clientId`. */
  fenceId?: string | undefined;
  /** How long a request may go without a live server, reconnecting included. Default: 60000. */
  timeoutMs?: number | undefined;
  /** After such a timeout the client ends, and every later call fails at once. Default: false. */
  endOnTimeout?: boolean | undefined;
  /** How much SharedArrayBuffer memory may be registered unasked. Default: a quarter of the memlock limit, up to 256 MiB. */
  registrationCacheBytes?: number | undefined;
  /** Default: 10000. */
  connectTimeoutMs?: number | undefined;
  /** Reach the server through this Unix socket, instead of the URL's host and port. */
  socketPath?: string | undefined;
  /** Default: as the kernel, or the certificate, says who this is. */
  auth?: ClientAuthOptions | undefined;
  /** For a `dafs+tls://` URL. Default: trust Node's own authorities. */
  tls?: ClientTlsOptions | undefined;
  /**
   * The other servers of a cell that may have this client's credentials: each a host, `host:port`,
   * `*.domain`, a network such as `10.1.0.0/16`, or a URL. Default: none.
   */
  trust?: readonly string[] | undefined;
  /** Aborts connecting. */
  signal?: AbortSignal | undefined;
}

export const id = text.max(256, 'at most 256 characters long');

const schema = z.object({
  transport: oneOf('auto', 'shm', 'rdma', 'tcp').default('auto'),
  rdmaTypeOfService: wholeNumber(0, 255).optional(),
  byteOrder: oneOf('little', 'big').default(endianness() === 'LE' ? 'little' : 'big'),
  checksums: flag.default(false),
  clientId: id.optional(),
  fenceId: id.optional(),
  timeoutMs: durationMs.default(60_000),
  endOnTimeout: flag.default(false),
  connectTimeoutMs: durationMs.default(10_000),
  registrationCacheBytes: wholeNumber(0, 2 ** 43).default(usualPinnedBytes),
  socketPath: text.optional(),
  auth: objectOr('an object, such as { password }').default({}),
  tls: objectOr('an object, such as { ca }').optional(),
  trust: z.array(text.refine(isTrustRule, TRUST_RULE), 'an array of servers').default([]),
  signal: abortSignal.optional(),
});

export type ClientSettings = Omit<z.output<typeof schema>, 'auth' | 'tls'> & {
  auth: AuthSettings;
  tls: ClientTlsOptions;
};

export function parseConnectOptions(options: ConnectOptions, url: DafsUrl): ClientSettings {
  const { auth, tls, ...rest } = parseOptions('connect', schema, options);
  if (url.isSecure && rest.transport === 'rdma')
    throw invalidValue("RDMA is not encrypted, so with dafs+tls:// transport cannot be 'rdma'");
  return { ...rest, auth: parseAuth(auth, url), tls: parseTls(tls, url) };
}
