import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import { until } from './fixtures.js';

/**
 * Waits until a process's main thread is asleep at ten looks in a row. A thread that spins is always
 * runnable, however busy the machine is, so for that this fails.
 */
export function untilIdle(pid) {
  // The thread that looks is never asleep, so this process goes by its event loop's idle time.
  const isAsleep =
    pid === process.pid
      ? async () => {
          const before = performance.eventLoopUtilization();
          await sleep(20);
          return performance.eventLoopUtilization(before).utilization < 0.3;
        }
      : async () => {
          await sleep(20);
          return /\) S /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
        };
  let looks = 0;
  return until(async () => (looks = (await isAsleep()) ? looks + 1 : 0) === 10, 20_000);
}
