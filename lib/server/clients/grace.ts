import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { type FileHandle } from '../../protocol/types.js';
import { type ServerContext } from '../context.js';
import { type Session } from '../session.js';
import { type KnownClient } from './known-client.js';

/** The server stops waiting after this many lease ticks, even for a client that still reclaims. */
const MAX_RECLAIM_TICKS = 64 * LEASE_TICKS;
/** After this many ticks, a client that is still reclaiming delays only the files that it has claimed. */
const MAX_BLOCKING_TICKS = 4 * LEASE_TICKS;
const ANY_CLAIM = ~0;

/** How far an awaited client has come. Times are in ticks of the lease. */
interface Progress {
  ticks: number;
  ticksSinceReclaim: number;
  searchesRunning: number;
  /** The requests that wait for this client. */
  readonly listeners: (() => void)[];
}

/** After a restart or a move, holds up what could conflict with a reclaim, until its client is back or given up. */
export class Grace {
  private readonly awaited = new Map<KnownClient, Progress>();
  private readonly finishing = new Map<KnownClient, Promise<void>>();

  constructor(private readonly server: ServerContext) {}

  get isOver(): boolean {
    return this.awaited.size === 0;
  }

  get awaitedCount(): number {
    return this.awaited.size;
  }

  /** Whether it is too late to reclaim. */
  isClosedTo(client: KnownClient): boolean {
    return !client.isAwaited || this.finishing.has(client) || client.departure !== undefined;
  }

  expect(client: KnownClient): void {
    client.isAwaited = true;
    const listeners = this.awaited.get(client)?.listeners ?? [];
    this.awaited.set(client, { ticks: 0, ticksSinceReclaim: 0, searchesRunning: 0, listeners });
  }

  /** Gives an awaited client another lease from now, so that it can reclaim any number of files. */
  noteReclaim(client: KnownClient): void {
    const progress = this.awaited.get(client);
    if (progress) progress.ticksSinceReclaim = 0;
  }

  /** The time that the server takes to find a file for a reclaim does not count against the client. */
  async whileSearching<T>(session: Session, search: Promise<T>): Promise<T> {
    const progress = this.awaited.get(session.client);
    if (progress) progress.searchesRunning++;
    try {
      return await session.unlessClosed(search);
    } finally {
      if (progress) progress.searchesRunning--;
      this.noteReclaim(session.client);
    }
  }

  /** Settles when no awaited client may reclaim one of these kinds of Claim on `file`. */
  clearOf(session: Session, kinds: number, file: FileHandle): Promise<void> {
    return this.holdWhile(session, () => this.server.claims.findAwaited(kinds, file));
  }

  /** Plain opens are not recorded, so any client that is not back may have had one. */
  over(session: Session, file: FileHandle): Promise<void> {
    return this.holdWhile(session, () => {
      for (const [client, { ticks }] of this.awaited) if (ticks < MAX_BLOCKING_TICKS) return client;
      return this.server.claims.findAwaited(ANY_CLAIM, file);
    });
  }

  /** The client reclaims no more, and what it has not reclaimed is lost. */
  finish(client: KnownClient): Promise<void> {
    if (!client.isAwaited) return Promise.resolve();
    const { claims, locks, state } = this.server;
    const finishing =
      this.finishing.get(client) ??
      (async (): Promise<void> => {
        await locks.revokeAll(client, (stateId) => !client.opens.has(stateId));
        claims.erase(client, false);
        await state.tryFlush();
        this.dismiss(client);
      })();
    this.finishing.set(client, finishing);
    return finishing;
  }

  dismiss(client: KnownClient): void {
    client.isAwaited = false;
    this.wakeListeners(client);
    if (this.awaited.delete(client) && this.isOver)
      this.server.log.write('info', 'grace_ended', 'no client is awaited any more');
    this.finishing.delete(client);
  }

  tick(): void {
    for (const [client, progress] of this.awaited) {
      progress.ticksSinceReclaim =
        progress.searchesRunning > 0 ? 0 : progress.ticksSinceReclaim + 1;
      if (++progress.ticks === MAX_BLOCKING_TICKS) this.wakeListeners(client);
      const isLate =
        progress.ticksSinceReclaim >= LEASE_TICKS || progress.ticks >= MAX_RECLAIM_TICKS;
      if (!isLate || this.isClosedTo(client)) continue;
      // One that is half-way could not tell later which of its locks it had got back.
      const isAbsent = client.sessions.size === 0 || client.announcesCompletion;
      (isAbsent ? this.server.clients.expire(client) : this.finish(client)).catch(
        this.server.onFault,
      );
    }
  }

  /** Lets the requests that wait for this client see whether they still must. */
  wakeListeners(client: KnownClient): void {
    for (const listener of this.awaited.get(client)?.listeners.splice(0) ?? []) listener();
  }

  /** A request waits for one client at a time, so that the return of others does not wake it. */
  private async holdWhile(
    session: Session,
    findRival: () => KnownClient | undefined,
  ): Promise<void> {
    for (;;) {
      const rival = findRival();
      const progress = rival && this.awaited.get(rival);
      if (!progress) return;
      await session.unlessClosed(new Promise<void>((resolve) => progress.listeners.push(resolve)));
    }
  }
}
