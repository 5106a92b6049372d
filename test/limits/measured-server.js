// A server in a process of its own, which says what it holds whenever it is asked.
import { serve } from 'dafs-native';

const server = await serve(JSON.parse(process.argv[2]));
process.on('message', () => {
  globalThis.gc();
  const { heapUsed, external, rss } = process.memoryUsage();
  process.send({ ...server.stats(), heapBytes: heapUsed + external, residentBytes: rss });
});
process.on('disconnect', () => process.exit());
process.send(server.url);
