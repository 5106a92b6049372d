import { performance } from 'node:perf_hooks';

export interface Figures {
  perSecond: number;
  /** This process's user and system time, for each operation. */
  cpuUs: number;
  /** Latency. */
  medianUs: number;
  p99Us: number;
}

const SAMPLE_EVERY = 16;

export function quantile(values: readonly number[], fraction: number): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length * fraction)] ?? NaN;
}

export function medianFigures(rounds: readonly Figures[]): Figures {
  const median = (name: keyof Figures): number =>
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

/** Three significant digits. */
export function figure(value: number): string {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

export function sizeName(bytes: number): string {
  if (bytes >= 2 ** 30) return `${figure(bytes / 2 ** 30)} GiB`;
  return bytes >= 2 ** 20 ? `${figure(bytes / 2 ** 20)} MiB` : `${figure(bytes / 1024)} KiB`;
}

/** Counts operations for a set time, and times one in sixteen, so that the clock costs little. */
export class Meter {
  running = true;
  done = 0;
  readonly latenciesMs: number[] = [];
  private begun = 0;

  constructor(seconds: number) {
    setTimeout(() => (this.running = false), seconds * 1000).unref();
  }

  /** Returns what to give to `finish`. */
  begin(): number {
    return this.begun++ % SAMPLE_EVERY === 0 ? performance.now() : 0;
  }

  finish(startedAt: number): void {
    this.done++;
    if (startedAt !== 0) this.latenciesMs.push(performance.now() - startedAt);
  }
}

/** It goes on while `meter.running`. */
export type Work = (meter: Meter) => Promise<unknown>;

/** Runs `work` once to warm up, and once to measure. */
export async function measure(seconds: number, work: Work, warmUpSeconds = 1): Promise<Figures> {
  if (warmUpSeconds > 0) await work(new Meter(warmUpSeconds));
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
