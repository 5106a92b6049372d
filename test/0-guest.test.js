// Runs the transport suites on a real verbs device: soft-RoCE, in a QEMU guest.
// It takes the longest, so its name makes it start first.
import t from 'tap';

import { needs } from './support/environment.js';
import { runSuite } from './support/fixtures.js';

const skip = needs({
  'qemu-system-x86': 'qemu-system-x86_64',
  'busybox-static': 'busybox',
  cpio: 'cpio',
  kmod: 'depmod',
  iproute2: 'rdma',
  'ibverbs-providers': '/etc/libibverbs.d/rxe.driver',
  'libibverbs-dev': '/usr/include/infiniband/verbs.h',
  'librdmacm-dev': '/usr/include/rdma/rdma_cma.h',
});

t.setTimeout(1_200_000);
if (skip) t.skip('on soft-RoCE', { skip });
else
  await runSuite(t, 'on soft-RoCE', 'scripts/rdma-vm', [
    'TAP_TIMEOUT=900 PARITY_RUNS=2 node test/verbs/in-guest.js',
  ]);
