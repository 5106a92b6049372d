import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { type DafsUrl } from '../../base/url.js';
import { GET_ROOT_HANDLE } from '../../protocol/procedures/files.js';
import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { DISCONNECT } from '../../protocol/procedures/session.js';
import { type Route } from '../cell/route.js';
import { type Link } from '../link.js';
import { type ClientSettings } from '../options.js';
import { Dialer, type Fallbacks } from '../session/dialer.js';
import {
  completeReclaims,
  endEarlierSessions,
  type Identity,
  shakeHands,
} from '../session/handshake.js';
import { type Keeper } from '../session/outage.js';
import { RdmaBreaks } from '../session/rdma-breaks.js';
import { asSessionError, type Session } from '../session/session.js';
import { silenceOf } from '../session/watchdog.js';
import { type World } from '../world.js';
import { noteParted, partAtExit } from './farewell.js';
import { learnFates } from './fates.js';
import { Lease, type Leaseholder } from './lease.js';
import { reclaim } from './reclaim.js';

/** How to reach the server, and as whom. */
export interface Origin {
  /** With a `route`, these two change as that goes to another server. */
  url: DafsUrl;
  settings: ClientSettings;
  readonly route?: Route;
  readonly world: World;
  readonly identity: Identity;
}

/** What the first connection has found. */
export interface Standing {
  readonly clientId: ByteString;
  readonly leaseMs: number;
  readonly fallbacks: Fallbacks;
}

const FIRST_PAUSE_MS = 10;
const MAX_PAUSE_MS = 1000;
/** No connection is given up for silence sooner than this. */
const MIN_PATIENCE_MS = 1000;

/** Trying again would bring the same. */
export function isFinal(error: DafsError): boolean {
  return (
    error.status === 'CLID_INUSE' || hasCode(error, 'EAUTH', 'EPROTO', 'EPROTONOSUPPORT', 'EBADMSG')
  );
}

/** Gives a session that has lost its connection another, and with that all that it had. */
export class Reconnector implements Keeper, Leaseholder {
  readonly lease: Lease;
  readonly fallbacks: Fallbacks;
  /**
   * Calls have failed because the server stayed away. It may have granted what we know nothing of,
   * so it has to forget us before we go on.
   */
  hasGivenUp = false;
  private clientId: ByteString | undefined;
  private dialer: Dialer | undefined;
  private cancelPause = doNothing;
  /** Why the server itself turned the last try away, if it did. */
  private refusal: DafsError | undefined;
  /** Since a request last succeeded: a connection that is made and fails at once is no success. */
  private tries = 0;
  private slowTries = 0;
  private repliesHeard = -1;
  /** Memory has been taken back from a server that had it mapped, and cannot be mapped again. */
  private needsTcp = false;
  private readonly rdmaBreaks: RdmaBreaks;

  constructor(
    private readonly link: Link,
    private readonly origin: Origin,
    { clientId, leaseMs, fallbacks }: Standing,
  ) {
    this.clientId = clientId;
    this.fallbacks = fallbacks;
    this.rdmaBreaks = new RdmaBreaks(origin.world.clock);
    this.lease = new Lease(
      origin.world.clock,
      link.session,
      origin.settings.timeoutMs,
      this,
      leaseMs,
    );
    link.session.keeper = this;
    partAtExit(link.session);
    const { route } = origin;
    if (!route) return;
    route.onNewServer = () => {
      if (route.server !== route.fileset.servers[0])
        this.interrupt(new DafsError('ECONNRESET', 'the fileset is used at another location now'));
    };
  }

  /** For how long a connection may be silent before a new one is the better hope. */
  private get patienceMs(): number {
    const { settings, route } = this.origin;
    const usualMs = Math.min(settings.timeoutMs, this.lease.lengthMs) / 2;
    return Math.max(Math.min(usualMs, route?.patienceMs ?? Infinity), MIN_PATIENCE_MS);
  }

  /** Whether there are any that have not been tried since the connection was lost. */
  get hasOtherLocations(): boolean {
    return this.tries < (this.origin.route?.choices ?? 1);
  }

  holdsAnything(): boolean {
    return this.link.holdings.size > 0;
  }

  onLost(error: DafsError): boolean {
    const { session } = this.link;
    if (!session.terms?.responseCache || isFinal(error)) return false;
    if (session.repliesHeard !== this.repliesHeard) this.tries = this.slowTries = 0;
    this.repliesHeard = session.repliesHeard;
    if (session.connection.transport === 'rdma') this.rdmaBreaks.note(error);
    session.aliases = undefined;
    this.link.onSuspended();
    this.link.family.onDisconnect(this.link, error);
    void this.origin.route?.noteFailure(error);
    this.tryLater();
    return true;
  }

  /** On shm, silence means that the server has stalled, and only another server would do better. */
  onSilence(silentMs: number): void {
    const { connection, terms } = this.link.session;
    const hasHope = connection.transport !== 'shm' || (this.origin.route?.choices ?? 1) > 1;
    if (hasHope && terms?.responseCache && silentMs >= this.patienceMs)
      connection.close(silenceOf(silentMs));
  }

  onLapse(): void {
    const reason = 'the server has not been heard from for as long as the lease lasts';
    if (this.link.loseLocks(reason)) this.interrupt(silenceOf(this.lease.lengthMs));
  }

  onTimeout(silence: DafsError): void {
    const { session } = this.link;
    const error = this.refusal
      ? new DafsError(
          silence.code,
          `the server has not let this client back in: ${this.refusal.reason}`,
        )
      : silence;
    this.hasGivenUp = true;
    if (this.origin.settings.endOnTimeout) session.end(error);
    else this.interrupt(error);
    if (!session.failure) session.failWaiting(error);
  }

  onFailing(error: DafsError, isFinal: boolean): void {
    this.link.onFailing(error, isFinal);
    if (!isFinal) return;
    this.cancelPause();
    this.dialer?.cancel(error);
    this.lease.stop();
    noteParted(this.link.session);
    const { route } = this.origin;
    route?.fileset.users.delete(route);
    this.link.family.onDisconnect(this.link, error);
  }

  /** What the client has is no longer what the connection, or the try at one, took it to be. */
  private interrupt(error: DafsError): void {
    this.link.session.connection.close(error);
    this.dialer?.cancel(error);
  }

  private tryLater(): void {
    const { world, route } = this.origin;
    const round = Math.floor(this.tries++ / (route?.choices ?? 1));
    // Several tries must fit in the grace period of a server that has restarted.
    const mostMs = Math.min(MAX_PAUSE_MS, this.lease.lengthMs / LEASE_TICKS);
    const pauseMs = round === 0 ? 0 : Math.min(FIRST_PAUSE_MS * 2 ** (round - 1), mostMs);
    this.cancelPause = world.clock.after(pauseMs * (0.5 + world.random() / 2), () => {
      void this.tryOnce();
    });
  }

  /** Turns to the server that the route says. False if there is none, and the session has ended. */
  private aim(route: Route): boolean {
    const { origin, link } = this;
    const { server } = route;
    try {
      const { url, settings } = route.aim();
      if (route.server !== server) {
        this.clientId = undefined;
        // A fileset moves only when its server has let go. Of a replica's we know nothing.
        if (route.fileset.isReplica && link.regions.takeBackInUse().length > 0)
          this.needsTcp = true;
      }
      origin.url = url;
      origin.settings = this.needsTcp
        ? { ...settings, transport: 'tcp', socketPath: undefined }
        : settings;
      return true;
    } catch (error) {
      link.session.end(asSessionError(error));
      return false;
    }
  }

  private async tryOnce(): Promise<void> {
    const { session } = this.link;
    const { route } = this.origin;
    if (route && !this.aim(route)) return;
    const { settings, world } = this.origin;
    // Never a faster transport than before: calls that wait may name memory that it cannot reach.
    const { transport } = session.connection;
    const dialer = (this.dialer = new Dialer(
      settings,
      world,
      transport === 'tcp' ? [] : [transport],
      this.rdmaBreaks,
    ));
    try {
      await this.recover(dialer);
    } catch (thrown) {
      const error = asSessionError(thrown);
      dialer.cancel(error);
      if (session.failure) return;
      this.refusal = error.status === undefined ? undefined : error;
      // A server that is not running grants nothing. Over a network, a firewall can refuse for it.
      if (transport === 'shm' && hasCode(error, 'ECONNREFUSED', 'ENOENT'))
        this.lease.noteNothingLost();
      if (hasCode(error, 'ETIMEDOUT')) this.slowTries++;
      const isRdmaFailure = dialer.hasTriedRdma && !this.refusal;
      if (isRdmaFailure) this.rdmaBreaks.note(error);
      // The device stays closed to a process that has changed its credentials.
      const isShutOut = isRdmaFailure && settings.transport === 'rdma' && error.code === 'EACCES';
      if ((isFinal(error) || isShutOut) && !this.hasOtherLocations) {
        session.end(error);
        return;
      }
      if (route) await route.noteFailure(error);
      if (!(session.failure as DafsError | undefined)) this.tryLater();
    }
  }

  private connect(dialer: Dialer): Promise<{ fresh: Session; clientId: ByteString }> {
    const { url, settings, world, identity, route } = this.origin;
    const timeoutMs = Math.min(
      (this.patienceMs / 2) * 2 ** Math.floor(this.slowTries / (route?.choices ?? 1)),
      settings.connectTimeoutMs,
    );
    return dialer.within(timeoutMs, async () => {
      const fresh = await dialer.dial(url);
      const clientId = await shakeHands(
        fresh,
        identity,
        { ...settings, timeoutMs: Math.max(this.patienceMs, timeoutMs) },
        world.clock,
      );
      return { fresh, clientId };
    });
  }

  private async startAfresh(dialer: Dialer): Promise<void> {
    const { fresh } = await this.connect(dialer);
    this.clientId = undefined;
    await endEarlierSessions(fresh);
    await fresh.call(DISCONNECT, {});
    fresh.connection.close();
    this.hasGivenUp = dialer.isCancelled;
  }

  /** Calls that wait may name any of the memory, so none of it can be left out. */
  private checkMemoryFits({ connection, limits }: Session): void {
    const { regions, session } = this.link;
    if (connection.transport !== 'shm' || regions.registeredBytes <= limits.registeredBytes) return;
    const reason = `the server has come back with a limits.registeredBytes of ${limits.registeredBytes}, and this client has ${regions.registeredBytes}`;
    const error = new DafsError('ENOMEM', reason);
    session.end(error);
    throw error;
  }

  /** Any step may be the last, and the next try begins at the top. */
  private async recover(dialer: Dialer): Promise<void> {
    const { link } = this;
    const { session } = link;
    if (this.hasGivenUp) await this.startAfresh(dialer);
    const { fresh, clientId } = await this.connect(dialer);
    const checkAlive = (): void => {
      if (fresh.failure) throw fresh.failure;
    };
    const endOldSession = async (): Promise<void> => {
      await learnFates(fresh, session.terms?.sessionId ?? '', session.unanswered);
      await endEarlierSessions(fresh);
    };
    if (clientId === this.clientId) {
      this.lease.noteRenewed();
      // The old session's requests may wait for a stalled disk. The new one keeps the lease meanwhile.
      await this.lease.whileReclaiming(fresh, endOldSession);
    } else {
      await endOldSession();
    }
    checkAlive();
    session.settleUnanswered();
    const located = link.fileset && (await link.family.locate(fresh, link.fileset, []));
    if (located) link.formerVerifiers = located.formerVerifiers;
    await reclaim(fresh, this.lease, link, clientId !== this.clientId);
    const [root, leaseMs] = await Promise.all([
      located?.root ?? fresh.call(GET_ROOT_HANDLE, {}).then(({ file }) => file),
      completeReclaims(fresh),
    ]);
    checkAlive();
    this.checkMemoryFits(fresh);
    link.resume(fresh, root);
    this.clientId = clientId;
    this.dialer = this.refusal = undefined;
    Object.assign(this.fallbacks, dialer.fallbacks);
    this.lease.noteRenewed(leaseMs);
    this.origin.route?.noteArrival();
    link.family.onReconnect(link);
  }
}
