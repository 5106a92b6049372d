// What this machine can test. A test that it cannot is a counted skip, which CI turns into a failure.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, mkdtempSync, rmSync } from 'node:fs';
import { release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const PROJECT = fileURLToPath(new URL('../..', import.meta.url));
export const CLI = `${PROJECT}dist/cli/main.js`;

// Servers keep their state here, and not in the home directory. Some run as another user.
const stateHome = mkdtempSync(join(tmpdir(), 'dafs-state-'));
chmodSync(stateHome, 0o777);
process.env.XDG_STATE_HOME = stateHome;
process.on('exit', () => rmSync(stateHome, { recursive: true, force: true }));

/** In scripts/rdma-vm, the address of the verbs device. */
const rdmaAddress = process.env.RDMA_VM_ADDR;

/** Suites that loop over these run on shm and tcp here, and again on rdma in the guest. */
export const TRANSPORTS = rdmaAddress ? ['rdma'] : ['shm', 'tcp'];
export const HOST = rdmaAddress ?? '127.0.0.1';
/** The guest's address is not loopback, so a server there must be told to admit anyone. */
export const LISTEN = {
  host: HOST,
  port: 0,
  ...(rdmaAddress && { auth: 'none', rootSquash: false }),
};

const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

/**
 * The `skip` option for a test that needs Debian packages. Each is given with a file, or a command,
 * that shows it to be installed: `needs({ gzip: 'gzip' })`.
 */
export function needs(packages) {
  const isPresent = (sign) =>
    sign.startsWith('/')
      ? existsSync(sign)
      : PATH.split(':').some((directory) => existsSync(`${directory}/${sign}`));
  const missing = Object.keys(packages).filter((name) => !isPresent(packages[name]));
  return missing.length > 0 && `needs the package ${missing.join(', ')}`;
}

/** The `skip` option for a test that mounts, changes user or makes namespaces. */
export function needsRoot() {
  const works = process.getuid() === 0 && spawnSync('unshare', ['-mn', 'true']).status === 0;
  return !works && 'needs root, with the right to make namespaces';
}

/** The `skip` option for a test of something that came with this version of Linux, such as '6.6'. */
export function needsLinux(version) {
  const [found, wanted] = [release(), version].map((text) => {
    const [major, minor] = text.split('.').map((part) => parseInt(part, 10));
    return major * 1000 + minor;
  });
  return found < wanted && `needs Linux ${version} or later`;
}
