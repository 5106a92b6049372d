// The suites that exercise the addon on each of TRANSPORTS, in one process. They run again in the
// RDMA guest and under the sanitizers.
const SUITES = [
  'transport/contract',
  'client/read-write',
  'client/memory',
  'client/registration-cache',
  'client/requests',
  'parity/parity',
  'files/features',
  'batch/batch',
  'faults/server-gone',
  'crash/reconnect',
  'optimistic/reads',
  // It starts many processes, which takes minutes in the guest. There it is a command of its own.
  ...(process.env.RDMA_VM_ADDR ? [] : ['faults/lifetime']),
  // It needs a disk.
  ...(process.env.RDMA_VM_ADDR ? [] : ['faults/mapped-reads']),
];

for (const suite of SUITES) await import(`../${suite}.test.js`);
