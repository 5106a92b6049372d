// The long run: node test/simulator/soak.js [COUNT] [FIRST_SEED]. A count of 1 repeats one seed.
import { simulateMany } from './simulation.js';

const [count = 100_000, firstSeed = 1] = process.argv.slice(2).map(Number);
if (!(Number.isInteger(count) && count > 0 && Number.isInteger(firstSeed))) {
  console.error('Usage: node test/simulator/soak.js [COUNT] [FIRST_SEED]');
  process.exit(2);
}
const totals = await simulateMany(firstSeed, count);
console.log(`Seeds ${firstSeed} to ${firstSeed + count - 1} passed.`);
for (const name of Object.keys(totals).sort())
  console.log(`${String(totals[name]).padStart(12)}  ${name}`);
