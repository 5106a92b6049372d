// A read from a view ends at once, so a loop of them would never let the event loop run. After a
// slice of time, their results wait for its next turn.
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers';

import { SLICE_MS } from '../../transport/engine.js';

let sliceEnd = 0;
let held: (() => void)[] = [];

function onTurn(): void {
  sliceEnd = 0;
  releaseHeld();
}

/** For how long the event loop has been due a turn. While that is positive, results are for `hold`. */
export function overdueMs(): number {
  const now = performance.now();
  if (sliceEnd === 0) {
    sliceEnd = now + SLICE_MS;
    setImmediate(onTurn);
  }
  return now - sliceEnd;
}

export function hold(finish: () => void): void {
  held.push(finish);
}

/** Also for a caller that polls, and does not yield. */
export function releaseHeld(): void {
  if (held.length === 0) return;
  const due = held;
  held = [];
  for (const finish of due) finish();
}
