// What the steps of a build share. It imports nothing that has to be installed.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join, resolve } from 'node:path';

const prefix = resolve(process.execPath, '../..');

/** Where Node's headers lie beside it, node-gyp need download nothing. */
export const NODE_DIRECTORY = existsSync(`${prefix}/include/node/node_api.h`) ? prefix : undefined;

export const JOBS = String(availableParallelism());

/**
 * The time of the latest change at or under any of the paths.
 * @param {string[]} paths
 * @returns {number}
 */
export function changedAt(...paths) {
  const times = paths.map((path) => {
    const stats = statSync(path, { throwIfNoEntry: false });
    const entries = stats?.isDirectory() ? readdirSync(path) : [];
    return Math.max(stats?.mtimeMs ?? 0, changedAt(...entries.map((name) => join(path, name))));
  });
  return Math.max(0, ...times);
}

/**
 * Shows the command's output only if it fails, and then exits.
 * @param {string} command
 * @param {string[]} args
 * @returns {string}
 */
export function run(command, ...args) {
  const { status, error, stdout, stderr } = spawnSync(command, args, {
    encoding: 'utf8',
    maxBuffer: Infinity,
  });
  if (status === 0) return stdout;
  console.error(error ? `Cannot run ${command}: ${error.message}` : stdout + stderr);
  if (command === 'node-gyp') console.error('The addon needs a C++20 compiler, make and Python 3.');
  process.exit(1);
}

/**
 * @param {string} arch
 * @returns {boolean}
 */
export function hasFreshPrebuild(arch) {
  const builtAt = changedAt(`prebuilds/linux-${arch}/dafs-native.glibc.node`);
  return builtAt > changedAt('csrc', 'binding.gyp', 'scripts/prebuild.js');
}
