// Reads every record of a file once, in a random order, and prints the sum of their first bytes.
//
//   node epoch.js dafs://host[:port][/directory] FILE RECORD_BYTES
import { randomInt } from 'node:crypto';

import { connect } from 'dafs-native';

import { loadBatches } from './loader.js';

const [url, path, size] = process.argv.slice(2);
const recordBytes = Number(size);
if (!url || !path || !(Number.isInteger(recordBytes) && recordBytes > 0)) {
  console.error('usage: node epoch.js dafs://host[:port][/directory] FILE RECORD_BYTES');
  process.exit(2);
}

const client = await connect(url);
const file = await client.open(path, { hint: 'random' });
const count = Math.floor((await file.stat()).size / recordBytes);
/** @type {number[]} */
const order = [];
for (let number = 0; number < count; number++) {
  const place = randomInt(number + 1);
  order[number] = order[place] ?? number;
  order[place] = number;
}

const start = performance.now();
let sum = 0;
for await (const { data } of loadBatches(client, file, order, { recordBytes, batchRecords: 128 }))
  for (let at = 0; at < data.length; at += recordBytes) sum += data.readUint8(at);
const perSecond = Math.round((count * 1000) / (performance.now() - start));
console.log(`${count} records, sum ${sum}, ${perSecond} a second over ${client.transport}`);
await client.close();
