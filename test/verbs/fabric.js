// Two soft-RoCE devices with a cable between them, in the guest of scripts/rdma-vm. Packets between
// two queue pairs of one device never reach its interface, so only with two can they be dropped.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';

import { DafsError } from '../../dist/base/errors.js';
import { connectIn } from '../../dist/client/connect.js';
import { realWorld } from '../../dist/client/world.js';

export const SERVER = '198.51.100.1';
const CLIENT = '198.51.100.2';

/** Runs `ip`, `tc` or `rdma` once, for several commands. */
export function batch(program, ...commands) {
  execFileSync(program, ['-b', '-'], { input: `${commands.join('\n')}\n` });
}

export function buildFabric() {
  // Both addresses are this host's. These settings send their packets over the cable all the same.
  writeFileSync('/proc/sys/net/ipv4/conf/all/accept_local', '1');
  batch(
    'ip',
    'link add server0 type veth peer name client0',
    `address add ${SERVER}/32 dev server0`,
    `address add ${CLIENT}/32 dev client0`,
    'rule add pref 10 iif lo lookup 10',
    // rdma_cm accepts a request only if the route back leaves through the interface it came by.
    'rule add pref 10 oif server0 lookup 10',
    'rule add pref 20 lookup local',
    'rule delete pref 0',
    'link set server0 mtu 9000 up',
    'link set client0 mtu 9000 up',
    `route add ${SERVER} dev client0 src ${CLIENT} table 10`,
    `route add ${CLIENT} dev server0 src ${SERVER} table 10`,
  );
  batch(
    'rdma',
    'link add rxe_server type rxe netdev server0',
    'link add rxe_client type rxe netdev client0',
  );
  batch('tc', 'qdisc add dev server0 clsact', 'qdisc add dev client0 clsact');
}

/** Conditions for `filterRoce`, as the u32 classifier of `tc` takes them. */
export const Packets = {
  ALL: '',
  LARGE: 'match u16 0x1000 0xf000 at 2',
  /** Those of reliable connections, which leaves out the handshake of rdma_cm. */
  DATA: 'match u8 0 0xe0 at 28',
  withTypeOfService: (type) => `match ip tos ${type} 0xff`,
};

/**
 * Until the test ends, applies the first rule that fits to each RoCE packet that arrives at
 * `receivers`. A rule is `[packets, 'drop' | 'pass']`. TCP is not affected. Packets must not be
 * dropped as they leave: soft-RoCE would see that, and resend them for ever inside the kernel.
 */
export function filterRoce(t, receivers, ...rules) {
  const roce = 'match ip protocol 17 0xff match ip dport 4791 0xffff';
  const added = receivers.flatMap((receiver) =>
    rules.map(
      ([packets, action], index) =>
        `filter add dev ${receiver}0 ingress protocol ip pref ${index + 1} u32 ${roce} ${packets} action ${action}`,
    ),
  );
  batch('tc', ...added);
  t.teardown(() =>
    batch('tc', ...receivers.map((receiver) => `filter delete dev ${receiver}0 ingress`)),
  );
}

/** Connects as a client on another host does, for which there is no shared memory. */
export function connectRemotely(url, options) {
  const open = async (transport, to, signal) => {
    if (transport === 'shm') throw new DafsError('ECONNREFUSED');
    return realWorld.open(transport, to, signal);
  };
  // A slow guest must not be the reason for a move to TCP.
  return connectIn({ ...realWorld, open }, url, { connectTimeoutMs: 60_000, ...options });
}

export async function startRemoteClient(t, url, options) {
  const client = await connectRemotely(url, options);
  t.teardown(() => client.close());
  return client;
}
