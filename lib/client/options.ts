import { endianness } from 'node:os';

import { z } from 'zod';

import { abortSignal, durationMs, flag, oneOf, parseOptions, text } from '../base/options.js';
import { type Transport } from '../transport/connection.js';

export interface ConnectOptions {
  /** Default: `'auto'`, the fastest that works. A named one fails rather than fall back. */
  transport?: 'auto' | Transport | undefined;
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
  /** Default: 10000. */
  connectTimeoutMs?: number | undefined;
  /** Reach the server through this Unix socket, instead of the URL's host and port. */
  socketPath?: string | undefined;
  /** Aborts connecting. */
  signal?: AbortSignal | undefined;
}

export const id = text.max(256, 'at most 256 characters long');

const schema = z.object({
  transport: oneOf('auto', 'shm', 'rdma', 'tcp').default('auto'),
  byteOrder: oneOf('little', 'big').default(endianness() === 'LE' ? 'little' : 'big'),
  checksums: flag.default(false),
  clientId: id.optional(),
  fenceId: id.optional(),
  timeoutMs: durationMs.default(60_000),
  endOnTimeout: flag.default(false),
  connectTimeoutMs: durationMs.default(10_000),
  socketPath: text.optional(),
  signal: abortSignal.optional(),
});

export type ClientSettings = z.output<typeof schema>;

export function parseConnectOptions(options: ConnectOptions): ClientSettings {
  return parseOptions('connect', schema, options);
}
