// Appends each line of standard input to a log that any number of others append to, and prints
// where it went. A line that has been printed is on the server's disk, whole and once.
//
//   node append.js dafs://host[:port][/directory] FILE
import { createInterface } from 'node:readline';

import { connect } from 'dafs-native';

const [url, path] = process.argv.slice(2);
if (!url || !path) {
  console.error('usage: node append.js dafs://host[:port][/directory] FILE');
  process.exit(2);
}

// There is no retry loop. The client reconnects, and finds out what became of the append in flight.
const client = await connect(url, { timeoutMs: Infinity });
client.on('disconnect', () => console.error('the server is away'));
client.on('reconnect', () => console.error('the server is back'));

const log = await client.open(path, 'a');
for await (const line of createInterface({ input: process.stdin, crlfDelay: Infinity })) {
  const { position } = await log.append(`${line}\n`);
  console.log(`${position} ${line}`);
}
await client.close();
