// The options that say how, and as whom, a command reaches its servers.
import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';

import { type Command, Option } from 'commander';

import { type ConnectOptions } from '../client/options.js';
import { type Transport } from '../transport/connection.js';
import { addCredentialOptions, type CredentialFlags } from './secrets/credentials.js';
import { MAX_TIMER_MS, parseId, secondsWithin, wholeNumberUpTo } from './values.js';

export interface ConnectionFlags extends CredentialFlags {
  transport?: Transport;
  rdmaTos?: number;
  clientId?: string;
  fenceId?: string;
  /** In milliseconds. */
  serverTimeout?: number;
}

export const FENCE_ID_VARIABLE = 'DAFS_FENCE_ID';
const TIMEOUT_VARIABLE = 'DAFS_SERVER_TIMEOUT';
const MAX_CONNECT_MS = 10_000;

export function addConnectionOptions(command: Command, usualTimeout = '60'): Command {
  // An empty variable is one that is not set.
  for (const name of [FENCE_ID_VARIABLE, TIMEOUT_VARIABLE])
    if (process.env[name] === '') Reflect.deleteProperty(process.env, name);
  const transport = new Option('--transport <name>', 'use this one, and not the fastest');
  const fenceId = new Option('--fence-id <id>', 'what fence lists know this command by');
  const timeout = new Option(
    '--server-timeout <seconds>',
    `give up on a server that stays away this long; ${usualTimeout} unless told`,
  );
  command
    .addOption(transport.choices(['shm', 'rdma', 'tcp']))
    .option('--rdma-tos <number>', 'the type of service of RDMA packets', wholeNumberUpTo(255))
    .addOption(fenceId.env(FENCE_ID_VARIABLE).argParser(parseId))
    .addOption(timeout.env(TIMEOUT_VARIABLE).argParser(secondsWithin(100, MAX_TIMER_MS)));
  return addCredentialOptions(command);
}

export function connectOptionsOf(flags: ConnectionFlags): ConnectOptions {
  const { transport, rdmaTos, clientId, fenceId, serverTimeout } = flags;
  return {
    transport,
    rdmaTypeOfService: rdmaTos,
    clientId,
    fenceId,
    timeoutMs: serverTimeout,
    connectTimeoutMs: Math.min(serverTimeout ?? Infinity, MAX_CONNECT_MS),
  };
}

/** Tells an operator where to find this process. Containers may share a host name and a pid. */
export function ownClientId(): string {
  return `${hostname()}:${process.pid}:${randomBytes(4).toString('hex')}`;
}
