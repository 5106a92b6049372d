// The work for locks, shares and opens grows about in proportion to their number.
import t from 'tap';

import { plainEnvironment, run } from '../support/fixtures.js';

const [FEW, MANY] = [100, 400];
/** For four times the size, linear growth gives 4, n log n about 5 to 6, and quadratic growth up to 16. */
const MAX_GROWTH = 8;

const { status, stdout, stderr } = await run(
  process.execPath,
  [`${import.meta.dirname}/count-steps.js`, `${FEW}`, `${MANY}`],
  { env: { ...plainEnvironment(), NODE_V8_COVERAGE: '' } },
);
t.equal(status, 0, 'the workloads have run', { stderr });
for (const line of stdout.trim().split('\n')) {
  const { name, steps } = JSON.parse(line);
  const growth = steps[1] / steps[0];
  t.ok(growth > 2 && growth < MAX_GROWTH, `${name}: ${steps.join(' and ')} steps`);
}
