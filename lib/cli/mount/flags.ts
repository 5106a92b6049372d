// The options that `dafs mount` and `dafs run` share.
import { resolve } from 'node:path';

import { type Command, InvalidArgumentError } from 'commander';

import { toByteString } from '../../base/byte-string.js';
import { invalidValue } from '../../base/errors.js';
import type { MountSettings } from '../../mount/mount.js';
import { bytesOfArgument } from '../arguments.js';
import { addConnectionOptions, type ConnectionFlags, ownClientId } from '../connection.js';
import { type Job } from '../job.js';

export interface MountFlags extends ConnectionFlags {
  cache: boolean;
  cacheNames?: boolean;
  allowOther?: boolean;
  asMe?: boolean;
  readOnly?: boolean;
  options?: string[];
}

/** The settings, with names for the two operands that are safe for a terminal. */
export interface Plan {
  settings: MountSettings;
  shown: { server: string; directory: string };
}

const KERNEL_FLAGS = ['ro', 'rw', 'dev', 'nodev', 'suid', 'nosuid', 'exec', 'noexec', 'noatime'];
const OPTIONS = ['allow_other', ...KERNEL_FLAGS];

function parseOptions(text: string, earlier: string[] = []): string[] {
  const given = text.split(',');
  if (given.every((each) => OPTIONS.includes(each))) return [...earlier, ...given];
  throw new InvalidArgumentError(`The options are ${OPTIONS.join(', ')}.`);
}

export function addMountOptions(command: Command): Command {
  command
    .option('--no-cache', 'keep no data or attributes in the kernel')
    .option('--cache-names', "faster, but others' renames go unseen for a second")
    .option('--allow-other', "let this host's other users in, each as itself")
    .option('--as-me', 'with --allow-other: to the server they are all the user who mounts')
    .option('-r, --read-only', 'refuse every change')
    .option('-o, --options <list>', `as for mount(8): ${OPTIONS.join(', ')}`, parseOptions);
  return addConnectionOptions(command, 'never');
}

/** It may have to ask for a password. */
export async function planOf(
  job: Job,
  url: string,
  directory: string,
  flags: MountFlags,
): Promise<Plan> {
  const server = job.remotePlace(url);
  const local = job.place(directory);
  const { options = [], asMe = false, serverTimeout = Infinity } = flags;
  const allowsOthers = flags.allowOther ?? options.includes('allow_other');
  if (local.isRemote || directory === '')
    throw invalidValue(`${local.shown}: give a local directory to mount on`);
  if (asMe && !allowsOthers) throw invalidValue('--as-me needs --allow-other');
  if (flags.cacheNames && !flags.cache)
    throw invalidValue('--cache-names cannot go with --no-cache');
  const connect = await job.connectOptionsAt(server.origin);
  const path = bytesOfArgument(directory);
  return {
    shown: { server: server.shown, directory: local.shown },
    settings: {
      url: server.url,
      source: server.shown,
      path: path.startsWith('/') ? path : `${toByteString(resolve())}/${path}`,
      connect: {
        ...connect,
        clientId: ownClientId(),
        timeoutMs: serverTimeout,
      },
      caches: flags.cache,
      cachesNames: flags.cacheNames === true,
      allowsOthers,
      actsAsCallers: allowsOthers && !asMe,
      flags: [
        ...options.filter((each) => KERNEL_FLAGS.includes(each)),
        ...(flags.readOnly ? ['ro'] : []),
      ],
    },
  };
}
