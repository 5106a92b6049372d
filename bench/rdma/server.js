// Exports one directory twice, tells its parent its URL, and answers each message with its counts.
//
//   fork('server.js', [DIRECTORY, ADDRESS])
import { serve } from 'dafs-native';

import { addon } from '../../dist/transport/addon.js';

const [root, host] = process.argv.slice(2);
const exports = { plain: { root }, optimistic: { root, optimistic: true } };
const stateDir = '/tmp/state';
const server = await serve({ exports, host, port: 0, stateDir, auth: 'none', rootSquash: false });
process.on('message', () => process.send?.(addon().count()));
process.send?.(server.url);
