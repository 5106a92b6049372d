// What simulator.test.js has run. It is a worker, as promises are much slower under the test runner.
import { parentPort } from 'node:worker_threads';

import { WriteTracker } from '../../dist/client/io/write-tracker.js';
import { HeldLocks } from '../../dist/client/locks/held-locks.js';
import { Fences } from '../../dist/server/fences.js';
import { Undo } from '../../dist/server/locks/undo.js';
import { Responses } from '../../dist/server/once/responses.js';
import { simulate, simulateMany } from './simulation.js';
import { SimulatedStore } from './store.js';

function verifierOnly() {
  return this.verifier;
}

/** A class, its method, and what stands in for that when the safeguard is off. */
const SAFEGUARDS = {
  'the response cache': [Responses, 'get', () => undefined],
  'the fence drain': [Fences, 'drain', async () => {}],
  'the loss of locks': [HeldLocks, 'lose', () => false],
  'the undo log': [Undo, 'rollBack', async () => {}],
  'the write verifier': [WriteTracker, 'noteVerifier', () => {}],
  syncs: [SimulatedStore, 'commit', verifierOnly],
};

const SCENARIOS = {
  seeds: simulateMany,

  /** One run for each point at which the fault could strike. Gives their number. */
  async atEveryPoint(fault, workload) {
    for (let point = 0; ; point++) {
      let seen = 0;
      const faults = () => (seen++ === point ? fault : undefined);
      await simulate(1, { workloads: [workload], rounds: 1, faults }).catch((error) => {
        throw new Error(`at point ${point}: ${error.message}`);
      });
      if (seen <= point) return point;
    }
  },

  async without(safeguard, workload) {
    const [{ prototype }, method, standIn] = SAFEGUARDS[safeguard];
    const real = prototype[method];
    prototype[method] = standIn;
    return simulateMany(1, 500, { workloads: [workload] }).finally(
      () => (prototype[method] = real),
    );
  },
};

parentPort.on('message', ([name, ...parameters]) => {
  SCENARIOS[name](...parameters).then(
    (result) => parentPort.postMessage({ result }),
    (error) => parentPort.postMessage({ failure: error.message }),
  );
});
