// The peers in the guest: Linux's own NFS over RDMA, and bare RDMA writes. Only for the guest, whose
// mounts and services go with it.
import { execFileSync } from 'node:child_process';
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';

import { measure } from '../../dist/cli/bench/meter.js';
import { readOneAtATime } from '../../dist/cli/bench/workloads.js';
import { outputOf } from '../processes.js';

/** @import { Blocks } from '../../dist/cli/bench/blocks.js' */

const MOUNT = '/tmp/nfs';
const START_NFS = `
  mount -t tmpfs tmpfs /var/lib/nfs
  mkdir -p /var/lib/nfs/v4recovery /var/lib/nfs/sm /run/rpcbind ${MOUNT}
  touch /var/lib/nfs/etab /var/lib/nfs/rmtab
  mount --bind "$1" "$1"
  mount -t nfsd nfsd /proc/fs/nfsd
  rpcbind
  exportfs -i -o ro,fsid=0,insecure,no_root_squash "$2:$1"
  rpc.mountd
  rpc.nfsd --rdma=20049 --grace-time 10 4
  mount -t nfs -o rdma,port=20049,vers=4.2 "$2:/" ${MOUNT}`;

/**
 * @param {string} directory
 * @param {string} address
 * @returns {void}
 */
export function mountNfs(directory, address) {
  execFileSync('sh', ['-ec', START_NFS, 'nfs', directory, address], { stdio: 'ignore' });
}

/**
 * With O_DIRECT, so that each read goes to the server, as ours do.
 * @param {Blocks} blocks
 * @param {number} blockBytes
 * @param {number} inFlight
 * @param {number} seconds
 * @returns {Promise<number>} Reads a second.
 */
export async function readOverNfs(blocks, blockBytes, inFlight, seconds) {
  const file = await open(`${MOUNT}/data`, constants.O_DIRECT);
  const buffers = Array.from({ length: inFlight }, () => Buffer.alloc(blockBytes));
  const { perSecond } = await measure(
    seconds,
    (meter) => Promise.all(buffers.map((each) => readOneAtATime(file, blocks, each, meter))),
    seconds / 2,
  );
  await file.close();
  return perSecond;
}

/**
 * @param {string} address
 * @param {number} blockBytes
 * @param {number} inFlight
 * @returns {Promise<number>} Writes a second.
 */
export async function writeRaw(address, blockBytes, inFlight) {
  const flags = ['-R', '-F', '-s', blockBytes, '-t', inFlight, '-Q', 1, '-n', 1000];
  const [, output] = await Promise.all([
    outputOf('ib_write_bw', ...flags),
    sleep(1000).then(() => outputOf('ib_write_bw', ...flags, address)),
  ]);
  const [, millions] = new RegExp(`^ *${blockBytes}\\s.*\\s([\\d.]+) *$`, 'm').exec(output) ?? [];
  if (millions === undefined) throw new Error(`ib_write_bw gave no rate:\n${output}`);
  return Number(millions) * 1e6;
}
