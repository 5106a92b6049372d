// What runs inside the second guest, whose network these tests change.
import { buildFabric } from './fabric.js';

buildFabric();
const all = ['deployments', 'dropped-privileges', 'broken-paths'];
for (const suite of process.argv.length > 2 ? process.argv.slice(2) : all)
  await import(`./${suite}.js`);
