// Range requests through undici's lowest layer, which makes no stream and copies nothing.
import { Pool, request } from 'undici';

import { Blocks, PAGE_BYTES, wrongData } from '../../dist/cli/bench/blocks.js';
import { measure } from '../../dist/cli/bench/meter.js';

/** @import { Dispatcher } from 'undici' */
/** @import { Figures, Meter } from '../../dist/cli/bench/meter.js' */
/** @import { Timing, Workload } from '../../dist/cli/bench/workloads.js' */

/** Numbers of connections. Each pipelines its share of the requests in flight. */
const CONNECTIONS = [1, 4, 32];
const TRIAL_SECONDS = 0.2;

/**
 * @param {Dispatcher} pool
 * @param {string} path
 * @param {number} position
 * @param {number} length
 * @returns {Promise<void>}
 */
function readRange(pool, path, position, length) {
  return new Promise((resolve, reject) => {
    // The first word and the last, which the other peers check too.
    const ends = Buffer.allocUnsafe(8);
    let received = 0;
    const headers = ['range', `bytes=${position}-${position + length - 1}`];
    pool.dispatch(
      { path, method: 'GET', headers, blocking: false },
      {
        onConnect: () => undefined,
        onHeaders: () => true,
        onData(chunk) {
          if (received < 4) chunk.copy(ends, received, 0, 4 - received);
          const lastAt = length - 4 - received;
          if (lastAt < chunk.length) chunk.copy(ends, 4 - Math.min(lastAt, 0), Math.max(lastAt, 0));
          received += chunk.length;
          return true;
        },
        onComplete() {
          const isRight =
            received === length &&
            ends.readUint32LE(0) === position / PAGE_BYTES &&
            ends.readUint32LE(4) === (position + length) / PAGE_BYTES - 1;
          if (isRight) resolve();
          else reject(wrongData(position));
        },
        onError: reject,
      },
    );
  });
}

/**
 * Each workload gets the number of connections that is fastest for it.
 * @param {string} origin
 * @param {string} name
 * @returns {Promise<(order: Workload & Timing) => Promise<Figures>>}
 */
export async function throughHttp(origin, name) {
  const path = `/${name}`;
  const { headers } = await request(origin + path, { method: 'HEAD' });
  const blocks = new Blocks(Number(headers['content-length']));
  /**
   * @param {Workload & Timing} order
   * @param {number} connections
   * @returns {Promise<Figures>}
   */
  const measureWith = async ({ blockBytes, inFlight, seconds, warmUpSeconds }, connections) => {
    const pool = new Pool(origin, { connections, pipelining: Math.ceil(inFlight / connections) });
    /** @param {Meter} meter */
    const readOneAtATime = async (meter) => {
      while (meter.running) {
        const startedAt = meter.begin();
        await readRange(pool, path, blocks.randomPosition(blockBytes), blockBytes);
        meter.finish(startedAt);
      }
    };
    const figures = await measure(
      seconds,
      (meter) => Promise.all(Array.from({ length: inFlight }, () => readOneAtATime(meter))),
      warmUpSeconds,
    );
    await pool.close();
    return figures;
  };
  return async (order) => {
    let best = { connections: 1, perSecond: 0 };
    for (const connections of order.inFlight > 1 ? CONNECTIONS : []) {
      const trial = { ...order, seconds: TRIAL_SECONDS, warmUpSeconds: TRIAL_SECONDS / 4 };
      const { perSecond } = await measureWith(trial, connections);
      if (perSecond > best.perSecond) best = { connections, perSecond };
    }
    return measureWith(order, best.connections);
  };
}
