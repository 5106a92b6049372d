// Chooses a transport. A client starts on TCP, learns what else the server offers, and moves to
// the fastest that works. A one-time token proves that the new connection reaches the same server,
// and so, for shm, that the server is on this host: addresses prove nothing.
import { resolve } from 'node:path';

import { toText } from '../../base/byte-string.js';
import { sleep } from '../../base/clock.js';
import { DafsError, hasCode, invalidValue, printable } from '../../base/errors.js';
import { type DafsUrl } from '../../base/url.js';
import { type ValueOf } from '../../protocol/layout.js';
import {
  CLAIM_TRANSPORT,
  GET_TRANSPORTS,
  proofOn,
  socketNameOf,
} from '../../protocol/procedures/session.js';
import { type Address, type Connection, type Transport } from '../../transport/connection.js';
import { resolveHost } from '../../transport/resolve-host.js';
import { type ClientSettings } from '../options.js';
import { type World } from '../world.js';
import { probePath } from './path-probe.js';
import { type RdmaBreaks } from './rdma-breaks.js';
import { Session } from './session.js';
import { silenceOf } from './watchdog.js';

type Offer = ValueOf<typeof GET_TRANSPORTS.result>;
export type Fallbacks = Partial<Record<Transport, string>>;

/** The part of the time for connecting that one try may take while there is another to fall back on. */
const SHARE_OF_ONE_TRY = 0.4;
const FULL_QUEUE_MS = 10;

export class Dialer {
  /** Why each faster transport is not in use. */
  readonly fallbacks: Fallbacks = {};
  /** Whether it got as far as connecting over RDMA, so that a failure may be RDMA's. */
  hasTriedRdma = false;
  /** How long dialling may take in all. */
  private timeoutMs: number;
  private readonly sessions = new Set<Session>();
  private readonly cancelled = new AbortController();

  constructor(
    private readonly settings: ClientSettings,
    private readonly world: World,
    /** What `transport: 'auto'` tries before it stays on tcp. */
    private readonly faster: readonly ('shm' | 'rdma')[] = ['shm', 'rdma'],
    private readonly rdmaBreaks?: RdmaBreaks,
  ) {
    this.timeoutMs = settings.connectTimeoutMs;
  }

  get isCancelled(): boolean {
    return this.cancelled.signal.aborted;
  }

  async dial(url: DafsUrl): Promise<Session> {
    const { transport, socketPath } = this.settings;
    if (socketPath !== undefined) {
      if (transport !== 'auto' && transport !== 'shm') {
        throw invalidValue(
          `A socketPath is reached over shm, so transport cannot be '${transport}'`,
        );
      }
      if (url.isSecure)
        throw invalidValue('A socketPath has no certificate to check, so its URL must be dafs://');
      return this.open('shm', { address: resolve(socketPath), port: 0 }, this.cancelled.signal);
    }

    const { session: tcp, address } = await this.openTcp(url);
    const choices = this.faster.filter((each) => each === 'shm' || !url.isSecure);
    if (transport === 'tcp' || (transport === 'auto' && choices.length === 0)) return tcp;
    const offer = await tcp.call(GET_TRANSPORTS, {});
    for (const faster of transport === 'auto' ? choices : [transport]) {
      // On shm there is no path that could be dead: a server that is slow there is slow on tcp too.
      const timeoutMs = faster === 'shm' ? this.settings.connectTimeoutMs : this.timeoutMs;
      try {
        const upgraded = await this.attempt(transport === 'auto', timeoutMs, (signal) =>
          this.upgrade(faster, address, offer, signal),
        );
        tcp.connection.close();
        return upgraded;
      } catch (error) {
        if (transport !== 'auto' || !(error instanceof DafsError)) throw error;
        this.cancelled.signal.throwIfAborted();
        this.fallbacks[faster] = error.reason;
      }
    }
    if (url.isSecure) this.fallbacks.rdma = 'it would not be encrypted';
    return tcp;
  }

  /** Runs `work`, which dials. If it takes too long, every connection is closed and it rejects. */
  within<T>(timeoutMs: number, work: () => Promise<T>): Promise<T> {
    this.timeoutMs = timeoutMs;
    return new Promise((resolve, reject) => {
      const cancelTimer = this.world.clock.after(timeoutMs, () => {
        reject(silenceOf(timeoutMs));
        this.cancel(silenceOf(timeoutMs));
      });
      void work().then(resolve, reject).finally(cancelTimer);
    });
  }

  /** Closes every connection that was made, and makes no more. */
  cancel(reason: DafsError): void {
    this.cancelled.abort(reason);
    for (const session of this.sessions) session.end(reason);
  }

  private async openTcp({
    host,
    port,
    isSecure,
  }: DafsUrl): Promise<{ session: Session; address: string }> {
    const addresses = await resolveHost(host);
    for (const [index, address] of addresses.entries()) {
      const hasOthers = index + 1 < addresses.length;
      try {
        const open = (signal: AbortSignal): Promise<Session> =>
          isSecure
            ? this.openTls({ address, port }, host, signal)
            : this.open('tcp', { address, port }, signal);
        return { session: await this.attempt(hasOthers, this.timeoutMs, open), address };
      } catch (error) {
        // The next address is tried, and the error of the last one is reported.
        if (!hasOthers || hasCode(error, 'EAUTH')) throw error;
      }
    }
    throw new DafsError('ENOTFOUND', 'the host has no address');
  }

  private async upgrade(
    transport: 'shm' | 'rdma',
    address: string,
    offer: Offer,
    signal: AbortSignal,
  ): Promise<Session> {
    if (transport === 'rdma') {
      this.checkRdmaIsWorthTrying(offer);
      this.hasTriedRdma = true;
    }
    const to =
      transport === 'shm'
        ? { address: socketNameOf(offer.socketId), port: 0 }
        : { address, port: offer.rdmaPort, typeOfService: this.settings.rdmaTypeOfService };
    const session = await this.open(transport, to, signal).catch((error: unknown) => {
      const isAbsent = transport === 'shm' && (error as DafsError).code === 'ECONNREFUSED';
      if (!isAbsent) throw error;
      const reason =
        'the server is on another host, or in another network namespace (see socketPath)';
      throw new DafsError('ENOTSUP', reason);
    });
    signal.addEventListener('abort', () => {
      session.connection.close(signal.reason as DafsError);
    });
    try {
      const { proof } = await session.call(CLAIM_TRANSPORT, { token: offer.token });
      if (proof !== proofOn(transport, offer.proof))
        throw new DafsError('EPROTO', `another server answered on ${transport}`);
      if (transport === 'rdma') await probePath(session);
      return session;
    } catch (error) {
      session.connection.close();
      throw error;
    }
  }

  private checkRdmaIsWorthTrying({ rdmaPort, rdmaProblem, socketId }: Offer): void {
    if (rdmaPort === 0) {
      const problem = printable(toText(rdmaProblem));
      throw new DafsError('ENOTSUP', `the server does not offer RDMA: ${problem}`);
    }
    const objection = this.rdmaBreaks?.objectionTo(socketId);
    if (objection !== undefined && this.settings.transport === 'auto')
      throw new DafsError('ECONNRESET', objection);
  }

  /** With a fallback, `run` gets only a share of `timeoutMs`, and the rest is left for that. */
  private async attempt<T>(
    hasFallback: boolean,
    timeoutMs: number,
    run: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    if (!hasFallback) return run(this.cancelled.signal);
    const tooSlow = new AbortController();
    const cancelTimer = this.world.clock.after(timeoutMs * SHARE_OF_ONE_TRY, () => {
      tooSlow.abort(new DafsError('ETIMEDOUT', 'connecting took too long'));
    });
    try {
      return await run(AbortSignal.any([this.cancelled.signal, tooSlow.signal]));
    } finally {
      cancelTimer();
    }
  }

  private async open(transport: Transport, to: Address, signal: AbortSignal): Promise<Session> {
    for (;;) {
      try {
        return this.adopt(await this.world.open(transport, to, signal));
      } catch (error) {
        // A Unix socket whose queue is full refuses, where TCP would try again by itself.
        if (transport !== 'shm' || !hasCode(error, 'EAGAIN')) throw error;
      }
      const letGo = this.world.clock.keepAlive();
      await sleep(this.world.clock, FULL_QUEUE_MS).finally(letGo);
      signal.throwIfAborted();
    }
  }

  private async openTls(to: Address, host: string, signal: AbortSignal): Promise<Session> {
    const { servername = host, ...material } = this.settings.tls;
    const { openTls } = await import('../../transport/tls.js');
    return this.adopt(await openTls(to, servername, material, signal));
  }

  private adopt(connection: Connection): Session {
    const session = new Session(connection, this.settings.byteOrder === 'little');
    this.sessions.add(session);
    return session;
  }
}
