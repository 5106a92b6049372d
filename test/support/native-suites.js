// The suites that exercise the addon on each of TRANSPORTS, in one process. They run again in the
// RDMA guest and under the sanitizers.
const SUITES = [
  'transport/contract',
  'client/read-write',
  'client/memory',
  'client/requests',
  'parity/parity',
  'files/features',
  'faults/server-gone',
  'faults/lifetime',
];

for (const suite of SUITES) await import(`../${suite}.test.js`);
