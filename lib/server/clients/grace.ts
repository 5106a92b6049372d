import { LEASE_TICKS } from '../../protocol/procedures/locks.js';
import { type FileHandle } from '../../protocol/types.js';
import { type ServerContext } from '../context.js';
import { type Session } from '../session.js';
import { type KnownClient } from './known-client.js';

/** After a restart or a move, holds up what could conflict with a reclaim, until its client is back or given up. */
export class Grace {
  /** With the ticks of the lease for which each has been. */
  private readonly awaited = new Map<KnownClient, number>();
  private readonly finishing = new Map<KnownClient, Promise<void>>();
  private readonly listeners: (() => void)[] = [];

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
    this.awaited.set(client, 0);
  }

  /** Settles when no awaited client may reclaim one of these kinds of Claim: on `file`, or on any. */
  clearOf(session: Session, kinds: number, file?: FileHandle): Promise<void> {
    return this.holdWhile(session, () => this.server.claims.isAwaited(kinds, file));
  }

  /** Plain opens are not recorded, so any client that is not back may have had one. */
  over(session: Session): Promise<void> {
    return this.holdWhile(session, () => true);
  }

  /** The client reclaims no more, and what it has not reclaimed is lost. */
  finish(client: KnownClient): Promise<void> {
    if (!client.isAwaited) return Promise.resolve();
    const { claims, locks, state } = this.server;
    const finishing =
      this.finishing.get(client) ??
      (async (): Promise<void> => {
        await locks.revokeAll(client, (stateId) => !client.opens.has(stateId));
        // Once others can have these files, not even another restart may let it reclaim them.
        claims.erase(client, false);
        await state.insist();
        this.dismiss(client);
      })();
    this.finishing.set(client, finishing);
    return finishing;
  }

  dismiss(client: KnownClient): void {
    client.isAwaited = false;
    if (this.awaited.delete(client) && this.isOver)
      this.server.log.write('info', 'grace_ended', 'no client is awaited any more');
    this.finishing.delete(client);
    for (const listener of this.listeners.splice(0)) listener();
  }

  tick(): void {
    for (const [client, ticks] of this.awaited) {
      this.awaited.set(client, ticks + 1);
      if (ticks + 1 !== LEASE_TICKS || this.finishing.has(client)) continue;
      // One that is half-way could not tell later which of its locks it had got back.
      const isAbsent = client.sessions.size === 0 || client.announcesCompletion;
      (isAbsent ? this.server.clients.expire(client) : this.finish(client)).catch(
        this.server.onFault,
      );
    }
  }

  private async holdWhile(session: Session, mayConflict: () => boolean): Promise<void> {
    while (!this.isOver && mayConflict())
      await session.unlessClosed(new Promise<void>((resolve) => this.listeners.push(resolve)));
  }
}
