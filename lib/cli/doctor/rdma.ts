// What RDMA needs of this host, from the libraries up to a port with an address.
import { accessSync, constants, readdirSync, readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';

import { doNothing } from '../../base/abort.js';
import { hasCode } from '../../base/errors.js';
import { softLimit } from '../../base/process-limits.js';
import { Listener } from '../../transport/listener.js';
import { humanSize } from '../output/layout.js';
import { failed, type Finding, no, ok } from './finding.js';

const DEVICES = '/sys/class/infiniband';
const NODES = '/dev/infiniband';
/** What one client's queues and staging take, with room for a few buffers. */
const LEAST_LOCKED_BYTES = 8 * 2 ** 20;
const CAP_IPC_LOCK = 1 << 14;

function quietly<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    // What cannot be read counts as absent, and the finding reports it as such.
    return undefined;
  }
}

function namesIn(directory: string): string[] {
  return quietly(() => readdirSync(directory)) ?? [];
}

function textOf(path: string): string {
  return quietly(() => readFileSync(path, 'latin1').trim()) ?? '';
}

function checkLibraries(): Finding {
  try {
    new Listener('rdma', { address: '127.0.0.1', port: 0 }, doNothing).close();
  } catch (error) {
    // Any other failure comes after they have been loaded.
    if (hasCode(error, 'ENOTSUP'))
      return failed('rdma libraries', error, 'install a newer rdma-core');
  }
  return ok('rdma libraries', 'libibverbs and librdmacm');
}

function checkDevices(devices: string[]): Finding {
  const check = 'rdma devices';
  if (devices.length === 0) {
    const soft = 'to try without one, `rdma link add rxe0 type rxe netdev INTERFACE`';
    return no(check, 'the kernel has none', `load the driver of the card; ${soft}`);
  }
  const nodes = namesIn(NODES).filter((name) => /^(uverbs|rdma_cm)/.test(name));
  if (!nodes.includes('rdma_cm') || nodes.length < 2)
    return no(
      check,
      `${NODES} lacks uverbs or rdma_cm`,
      `run \`modprobe -a ib_uverbs rdma_ucm\`, or give the container --device ${NODES}`,
    );
  const mayOpen = (name: string): boolean => {
    accessSync(`${NODES}/${name}`, constants.R_OK | constants.W_OK);
    return true;
  };
  const closed = nodes.find((name) => !quietly(() => mayOpen(name)));
  if (closed === undefined) return ok(check, devices.join(', '));
  return no(
    check,
    `this user may not open ${NODES}/${closed}`,
    'install the udev rules of rdma-core, which give it mode 666',
  );
}

/** On Ethernet the port names them. On InfiniBand and iWARP they belong to the same card. */
function interfacesOf(device: string, port: string): string[] {
  const named = textOf(`${DEVICES}/${device}/ports/${port}/gid_attrs/ndevs/0`);
  return named === '' ? namesIn(`${DEVICES}/${device}/device/net`) : [named];
}

function checkPort(device: string, port: string): Finding & { address?: string } {
  const check = `rdma port ${device}/${port}`;
  const state = textOf(`${DEVICES}/${device}/ports/${port}/state`).replace(/^\d+: /, '');
  const names = interfacesOf(device, port);
  const [name = 'INTERFACE'] = names;
  if (state === 'INIT')
    return no(
      check,
      'it has a link, and no subnet manager',
      'start opensm on one host of the fabric',
    );
  if (state !== 'ACTIVE')
    return no(check, `it is ${state}`, `check the cable, and run \`ip link set ${name} up\``);
  const address = names
    .flatMap((each) => networkInterfaces()[each] ?? [])
    .find(({ scopeid }) => !scopeid)?.address;
  if (address !== undefined) return { ...ok(check, `ACTIVE, at ${address}`), address };
  return no(
    check,
    'it is ACTIVE, and has no IP address',
    `give ${name} one; on InfiniBand, \`modprobe ib_ipoib\` first`,
  );
}

function checkMemlock(): Finding {
  const limit = softLimit('locked memory');
  const [, bits = '0'] = /^CapEff:\s*\w*(\w{4})$/m.exec(textOf('/proc/self/status')) ?? [];
  if (limit === Infinity || (parseInt(bits, 16) & CAP_IPC_LOCK) !== 0)
    return ok('memlock', 'no limit');
  const remedy =
    'raise it with `ulimit -l`, in /etc/security/limits.conf, or with LimitMEMLOCK=infinity';
  if (limit < LEAST_LOCKED_BYTES)
    return no(
      'memlock',
      `${humanSize(limit)}, and RDMA needs ${humanSize(LEAST_LOCKED_BYTES)}`,
      remedy,
    );
  return {
    check: 'memlock',
    status: 'warning',
    detail: `${humanSize(limit)} for all queues and buffers on RDMA`,
    remedy,
  };
}

/** `address` is that of a port that should work. */
export function checkRdma(): { findings: Finding[]; address: string | undefined } {
  const devices = namesIn(DEVICES);
  const ports = devices.flatMap((device) =>
    namesIn(`${DEVICES}/${device}/ports`).map((port) => checkPort(device, port)),
  );
  const [libraries, found] = [checkLibraries(), checkDevices(devices)];
  const isUsable = libraries.status === 'ok' && found.status === 'ok';
  const shown = ports.map(({ check, status, detail, remedy }) => ({
    check,
    status,
    detail,
    remedy,
  }));
  return {
    findings: [libraries, found, ...shown, checkMemlock()],
    address: isUsable ? ports.find(({ address }) => address)?.address : undefined,
  };
}
