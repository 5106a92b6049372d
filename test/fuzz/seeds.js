// Seeded choices, and the loop over seeds. FUZZ_SEED is the first seed, and FUZZ_RUNS their number.
import { createHash } from 'node:crypto';
import { relative } from 'node:path';

import { PROJECT } from '../support/environment.js';

/** Far beyond what a loaded machine needs. */
const HANG_MS = 120_000;

export class Random {
  #seed;
  #state;

  constructor(seed) {
    this.#seed = seed;
    this.begin('');
  }

  /** What follows depends on the seed and `step` alone, however many choices came before. */
  begin(step) {
    this.#state = createHash('md5').update(`${this.#seed} ${step}`).digest().readUInt32LE() || 1;
  }

  /** From 0 to `bound` - 1, by Marsaglia's xorshift. */
  below(bound) {
    this.#state ^= this.#state << 13;
    this.#state ^= this.#state >>> 17;
    this.#state ^= this.#state << 5;
    return Math.floor(((this.#state >>> 0) / 2 ** 32) * bound);
  }

  oneIn(count) {
    return this.below(count) === 0;
  }

  pick(list) {
    return list[this.below(list.length)];
  }

  few(make, most = 3) {
    return Array.from({ length: this.below(most + 1) }, make);
  }

  bytes(length) {
    return Buffer.alloc(length).map(() => this.below(256));
  }
}

function wholeNumber(name, otherwise) {
  const text = process.env[name] ?? String(otherwise);
  if (!/^[1-9]\d{0,14}$/.test(text)) throw new Error(`${name} must be a whole number above 0`);
  return Number(text);
}

/** Whether the seeds are the usual ones, of which a test knows how far they reach. */
export const IS_USUAL_RUN = !process.env.FUZZ_SEED && !process.env.FUZZ_RUNS;

/** Rejects if `promise` does not settle. */
export function unlessHung(promise, what) {
  let timer;
  const hang = new Promise((_, reject) => {
    timer = setTimeout(() => reject(new Error(`${what} hangs`)), HANG_MS);
  });
  return Promise.race([promise, hang]).finally(() => clearTimeout(timer));
}

/**
 * Calls `body(random, scope)` for each seed, until it throws, something is thrown that nobody
 * catches, or the process warns. `scope.teardown` works as tap's, for one seed.
 */
export async function forEachSeed(t, runs, body) {
  const first = wholeNumber('FUZZ_SEED', 1);
  const count = wholeNumber('FUZZ_RUNS', runs);
  const strays = [];
  const noteStray = (error) => strays.push(error);
  const events = ['uncaughtExceptionMonitor', 'unhandledRejection', 'warning'];
  for (const event of events) process.on(event, noteStray);
  for (const test of [t, t.parent]) test.setTimeout(0); // each step has its own limit
  let seed = first;
  try {
    for (; seed < first + count; seed++) {
      const teardowns = [];
      try {
        await body(new Random(seed), { teardown: (action) => teardowns.unshift(action) });
      } finally {
        for (const action of teardowns) await unlessHung(action(), 'closing');
      }
      if (strays.length > 0) throw strays[0];
    }
    t.pass(`seeds ${first} to ${seed - 1}`);
  } catch (error) {
    const command = `FUZZ_SEED=${seed} FUZZ_RUNS=1 node ${relative(PROJECT, process.argv[1])}`;
    console.error(`To repeat: ${command}\n`, ...new Set([...strays, error]));
    t.fail(`seed ${seed}: ${error.message}`);
  } finally {
    for (const event of events) process.off(event, noteStray);
  }
}
