// Makes the link to a fileset. Like a request, it waits for a server that is away.
import { onAbort, unlessAborted } from '../../base/abort.js';
import { sleep } from '../../base/clock.js';
import { DafsError } from '../../base/errors.js';
import { boundName } from '../../protocol/procedures/cell.js';
import { Link } from '../link.js';
import { isFinal } from '../recovery/reconnector.js';
import { Dialer } from '../session/dialer.js';
import { completeReclaims, shakeHands } from '../session/handshake.js';
import { type Fileset } from './atlas.js';
import { isMoved } from './detours.js';
import { type Family } from './family.js';
import { Route, type Target } from './route.js';

const FIRST_PAUSE_MS = 10;
const MAX_PAUSE_MS = 1000;

async function tryOnce(
  family: Family,
  route: Route,
  target: Target,
  timeoutMs: number,
): Promise<Link> {
  const { world, identity: own } = family.origin;
  const { url, settings } = target;
  const identity = { ...own, clientName: boundName(own.clientName, route.fileset.id) };
  const dialer = new Dialer(settings, world);
  const stopListening = onAbort(family.home.ended.signal, () => {
    dialer.cancel(new DafsError('ECANCELED', 'the client was closed'));
  });
  try {
    return await dialer.within(timeoutMs, async () => {
      const session = await dialer.dial(url);
      const clientId = await shakeHands(session, identity, settings, world.clock);
      const [located, leaseMs] = await Promise.all([
        family.locate(session, route.fileset, []),
        completeReclaims(session),
      ]);
      if (session.failure) throw session.failure;
      const standing = { clientId, leaseMs, fallbacks: dialer.fallbacks };
      const link = new Link(
        session,
        located.root,
        { url, settings, world, identity, route },
        standing,
        family,
      );
      link.noteLocated(located);
      route.noteArrival();
      return link;
    });
  } catch (error) {
    dialer.cancel(new DafsError('ECANCELED', 'connecting was given up'));
    throw error;
  } finally {
    stopListening();
  }
}

export async function linkToFileset(family: Family, fileset: Fileset): Promise<Link> {
  const { clock, ended, session: home } = family.home;
  const { timeoutMs, connectTimeoutMs } = family.origin.settings;
  const route = new Route(family, fileset);
  let isLate = false as boolean;
  const cancelTimer = clock.after(timeoutMs, () => (isLate = true));
  const letGo = clock.keepAlive();
  fileset.users.add(route);
  try {
    for (let tries = 1; ; tries++) {
      if (home.failure) throw home.failure;
      const target = route.aim();
      const { server, choices } = route;
      const round = Math.floor((tries - 1) / choices);
      const patienceMs = Math.min((route.patienceMs / 2) * 2 ** round, connectTimeoutMs, timeoutMs);
      try {
        return await tryOnce(family, route, target, patienceMs);
      } catch (error) {
        if (!(error instanceof DafsError)) throw error;
        // Where a server has answered, or the transport cannot work, waiting would bring the same.
        const isRefused =
          isFinal(error) ||
          error.code === 'ENOTSUP' ||
          (error.status !== undefined && !isMoved(error));
        if (isLate || (isRefused && tries >= choices)) {
          const reason = `the fileset '${fileset.name}' is out of reach at ${server}: ${error.reason}`;
          throw new DafsError(isRefused ? error.code : 'ETIMEDOUT', reason, { cause: error });
        }
        await route.noteFailure(error);
      }
      if (tries % choices !== 0) continue;
      const pauseMs = Math.min(FIRST_PAUSE_MS * 2 ** round, MAX_PAUSE_MS);
      // The pause fails only when the client has ended, which the next turn of the loop reports.
      await unlessAborted(sleep(clock, pauseMs), ended.signal).catch(() => undefined);
    }
  } catch (error) {
    fileset.users.delete(route);
    throw error;
  } finally {
    cancelTimer();
    letGo();
  }
}
