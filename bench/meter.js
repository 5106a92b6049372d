/**
 * @typedef {object} Figures
 * @property {number} perSecond
 * @property {number} cpuUs This process's user and system time, for each operation.
 * @property {number} medianUs Latency.
 * @property {number} p99Us
 */

const SAMPLE_EVERY = 16;
const WARM_UP_SECONDS = 1;

/**
 * @param {number[]} values
 * @param {number} fraction
 * @returns {number}
 */
export function quantile(values, fraction) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length * fraction)] ?? NaN;
}

/**
 * @param {Figures[]} rounds
 * @returns {Figures}
 */
export function medianFigures(rounds) {
  /** @param {keyof Figures} name */
  const median = (name) =>
    quantile(
      rounds.map((figures) => figures[name]),
      0.5,
    );
  return {
    perSecond: median('perSecond'),
    cpuUs: median('cpuUs'),
    medianUs: median('medianUs'),
    p99Us: median('p99Us'),
  };
}

/** Counts operations for a set time, and times one in sixteen, so that the clock costs little. */
export class Meter {
  running = true;
  done = 0;
  /** @type {number[]} */
  latenciesMs = [];
  #begun = 0;
  #endsAt;

  /** @param {number} seconds */
  constructor(seconds) {
    this.#endsAt = performance.now() + seconds * 1000;
  }

  /** @returns {number} What to give to `finish`. */
  begin() {
    return ++this.#begun % SAMPLE_EVERY === 0 ? performance.now() : 0;
  }

  /**
   * @param {number} startedAt
   * @returns {void}
   */
  finish(startedAt) {
    this.done++;
    if (startedAt === 0) return;
    const now = performance.now();
    this.latenciesMs.push(now - startedAt);
    this.running = now < this.#endsAt;
  }
}

/**
 * Runs `work` once to warm up, and once to measure.
 * @param {number} seconds
 * @param {(meter: Meter) => Promise<unknown>} work Goes on while `meter.running`.
 * @param {number} [warmUpSeconds]
 * @returns {Promise<Figures>}
 */
export async function measure(seconds, work, warmUpSeconds = WARM_UP_SECONDS) {
  await work(new Meter(warmUpSeconds));
  const meter = new Meter(seconds);
  const start = performance.now();
  const cpuBefore = process.cpuUsage();
  await work(meter);
  const { user, system } = process.cpuUsage(cpuBefore);
  return {
    perSecond: (meter.done * 1000) / (performance.now() - start),
    cpuUs: (user + system) / meter.done,
    medianUs: quantile(meter.latenciesMs, 0.5) * 1000,
    p99Us: quantile(meter.latenciesMs, 0.99) * 1000,
  };
}
