// Looks at a server again and again.
import { setTimeout as sleep } from 'node:timers/promises';

import { DafsError, hasCode, printable } from '../../base/errors.js';
import { linkTo } from '../../client/connect.js';
import { type Link } from '../../client/link.js';
import { receiveStaged } from '../../client/memory/loan.js';
import {
  type Activity,
  activity,
  ACTIVITY_BYTES,
  GET_ACTIVITY,
} from '../../protocol/procedures/activity.js';
import { ownClientId } from '../connection.js';
import { blaming, cannotConnect } from '../failure.js';
import { type Job } from '../job.js';
import { toJson } from '../output/names.js';
import { ratesBetween } from './rates.js';
import { screenOf } from './screen.js';

export interface TopFlags {
  /** In milliseconds. */
  interval?: number;
  count?: number;
  json?: boolean;
}

const SPARE_MS = 5000;
/** Goes to the top left, clears the screen, and cuts long lines instead of wrapping them. */
const [BEFORE_SCREEN, AFTER_SCREEN] = ['\x1b[H\x1b[J\x1b[?7l', '\x1b[?7h'];

async function look(link: Link, watchMs: number): Promise<Activity> {
  try {
    const { value } = await receiveStaged(link, activity, ACTIVITY_BYTES, (buffer) =>
      link.session.call(GET_ACTIVITY, { buffer, watchMs }),
    );
    return value;
  } catch (error) {
    if (!hasCode(error, 'EPERM')) throw error;
    throw new DafsError(
      'EPERM',
      "this user may not watch the server; name it in the server's monitors (--monitor)",
    );
  }
}

export async function watch(job: Job, url: string, flags: TopFlags): Promise<void> {
  const { interval = 1000, count = Infinity, json = false } = flags;
  const { origin } = job.remotePlace(url);
  const server = { shown: origin.disguise ?? origin.url };
  const options = { ...(await job.connectOptionsAt(origin)), clientId: `top:${ownClientId()}` };
  const link = await blaming(server, () =>
    linkTo(origin.url, options).catch((error: unknown) => {
      throw error instanceof DafsError
        ? new DafsError(error.code, cannotConnect(error.reason))
        : error;
    }),
  );
  link.family.onDisconnect = (_, { reason }) => {
    if (!link.closing)
      console.error(`dafs: ${server.shown}: waiting for the server: ${printable(reason)}`);
  };
  const next = (): Promise<Activity> => blaming(server, () => look(link, interval + SPARE_MS));
  try {
    for (let before = await next(), shown = 0; shown < count;) {
      const [earlier, { connection }] = [before, link.session];
      await sleep(interval);
      before = await next();
      if (connection !== link.session.connection) continue; // it may have restarted, and count anew
      const rates = ratesBetween(earlier, before);
      const { isTTY, rows } = process.stdout;
      if (json) await job.output.write(`${toJson(rates)}\n`);
      else if (isTTY)
        await job.output.write(
          BEFORE_SCREEN + screenOf(server.shown, rates, rows || Infinity) + AFTER_SCREEN,
        );
      else await job.output.write(`${shown > 0 ? '\n' : ''}${screenOf(server.shown, rates)}`);
      shown++;
    }
  } finally {
    await link.family.disconnect(new DafsError('ECANCELED'));
  }
}
