// A server that tells its parent its URL, and then answers each message with its figures.
//
//   fork('forked-server.js', [DIRECTORY, STATE_DIRECTORY])
import { serve } from 'dafs-native';

const [root, stateDir] = process.argv.slice(2);
const server = await serve({ root, stateDir, port: 0 });
process.on('message', () => process.send?.(server.stats()));
process.on('disconnect', () => server.close());
process.send?.(server.url);
