// A client that has been busy, and now does nothing with a file open on each transport.
import { connect } from 'dafs-native';

import { Meter } from './meter.js';
import { readThroughGroup } from './read-loops.js';

for (const transport of /** @type {const} */ (['shm', 'tcp'])) {
  const client = await connect(process.argv[2] ?? '', { transport });
  const buffers = Array.from({ length: 32 }, () => client.allocate(4096));
  await readThroughGroup(client, await client.open('data'), buffers, new Meter(0.2));
}
console.log('idle');
setTimeout(() => undefined, 3_600_000);
