import { activity, GET_ACTIVITY } from '../../protocol/procedures/activity.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type Handler } from '../request.js';
import { activityOf, mayWatch } from '../watch/activity.js';
import { deliver } from './direct.js';
import { handle } from './handle.js';

const MAX_WATCH_MS = 600_000;

export const activityHandlers: Handler[] = [
  handle(GET_ACTIVITY, async ({ buffer, watchMs }, { session }) => {
    const { server, principal } = session;
    refuseUnless(mayWatch(server, principal), Status.PERM);
    server.meter.watch(Math.min(watchMs, MAX_WATCH_MS));
    return { checksum: await deliver(session, activity, activityOf(server), [buffer]) };
  }),
];
