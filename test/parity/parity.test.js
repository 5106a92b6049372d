// Runs random operations on node:fs/promises and on a client, and compares results and trees.
// PARITY_RUNS and PARITY_SEED make a soak of it.
import assert from 'node:assert/strict';
import fs from 'node:fs/promises';

import fc from 'fast-check';
import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { startPair, temporaryDirectory } from '../support/fixtures.js';
import { isEitherError } from './either-error.js';
import { BY_PATH, operation, outcomeOf } from './operations.js';
import { sideOf, treeOf } from './sides.js';

const RUNS = Number(process.env.PARITY_RUNS ?? (TRANSPORTS.includes('rdma') ? 6 : 20));
const SEED = Number(process.env.PARITY_SEED ?? 3237);

const STORES = {
  'a directory': { options: {} },
  'a directory that others change too': { options: {}, isShared: true },
  memory: { options: { memory: true }, client: { byteOrder: 'big', checksums: true } },
};

/** Some of these come first, so that the random steps have something to work on. */
const OPENING = [
  ['mkdir', 'a', 0o755],
  ['mkdir', 'a/b', 0o755],
  ['mkdir', 'b', 0o755],
  ['open', 0, 'c', 'w+'],
  ['open', 1, 'a/c', 'a+'],
  ['symlink', 'b', 'a/a'],
].map((step) => [step, 1]);

/** The number of each step says who takes it, where the disk is shared. */
const steps = fc
  .tuple(
    fc.subarray(OPENING, { minLength: 3 }),
    fc.array(fc.tuple(operation, fc.nat(3)), { maxLength: 80, size: 'max' }),
  )
  .map((parts) => parts.flat());

for (const [index, transport] of TRANSPORTS.entries()) {
  for (const [store, { options, client: clientOptions, isShared }] of Object.entries(STORES)) {
    // The guest is slow, and what others do to the disk does not depend on the transport.
    if (isShared && transport === 'rdma') continue;
    await t.test(`a client equals node:fs, on ${transport} and ${store}`, async (t) => {
      const { client, root } = await startPair(t, { transport, ...clientOptions }, options);
      const reference = temporaryDirectory(t);
      const seen = { successes: 0, failures: 0 };
      let runs = 0;

      const property = fc.asyncProperty(steps, async (sequence) => {
        const name = `/${runs++}`;
        const [local, remote, disk] = [
          sideOf(fs, reference + name),
          sideOf(client, name),
          sideOf(fs, root + name),
        ];
        await fs.mkdir(reference + name);
        await client.mkdir(name);
        try {
          for (const [step, die] of sequence) {
            const expected = await outcomeOf(local, step);
            const side = isShared && die === 0 && BY_PATH.has(step[0]) ? disk : remote;
            const found = await outcomeOf(side, step);
            if (!(await isEitherError(local, step, expected, found)))
              assert.deepEqual(found, expected);
            seen[expected.code ? 'failures' : 'successes']++;
          }
          const expected = await treeOf(local);
          assert.deepEqual(await treeOf(remote), expected);
          if (root) assert.deepEqual(await treeOf(disk), expected);
        } finally {
          for (const file of [...local.files, ...remote.files]) await file?.close();
        }
      });

      await fc.assert(property, { seed: SEED + index, numRuns: RUNS, includeErrorInReport: true });
      t.ok(
        seen.successes > RUNS * 5 && seen.failures > RUNS * 5,
        `compared ${JSON.stringify(seen)}`,
      );
    });
  }
}
