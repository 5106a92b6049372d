// What runs inside scripts/rdma-vm. One process takes it all, since starting Node there is slow.
await import('../support/native-suites.js');
await import('./memlock.js');
await import('./references.js');
await import('../mount/direct-suite.js');
await import('../examples/gzip-round-trip.test.js');
await import('./doctor.js');
