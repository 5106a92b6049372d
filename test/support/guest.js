import { needs } from './environment.js';
import { runSuite } from './fixtures.js';

const PACKAGES = {
  'qemu-system-x86': 'qemu-system-x86_64',
  'busybox-static': 'busybox',
  cpio: 'cpio',
  kmod: 'depmod',
  iproute2: 'rdma',
  'ibverbs-providers': '/etc/libibverbs.d/rxe.driver',
  'libibverbs-dev': '/usr/include/infiniband/verbs.h',
  'librdmacm-dev': '/usr/include/rdma/rdma_cma.h',
};

/** Runs a command that prints TAP in the guest of scripts/rdma-vm. `skip` is for its own needs. */
export async function runInGuest(t, name, command, skip = false) {
  const reason = needs(PACKAGES) || skip;
  t.setTimeout(1_200_000);
  if (reason) t.skip(name, { skip: reason });
  else await runSuite(t, name, 'scripts/rdma-vm', [`TAP_TIMEOUT=900 ${command}`]);
}
