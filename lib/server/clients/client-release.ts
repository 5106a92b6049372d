// Takes away all that a client holds, when it has left or has lost its lease.
import { STALL_MS } from '../../state/journal.js';
import { type FileHandle } from '../../protocol/types.js';
import { type ServerContext } from '../context.js';
import { closeOpen } from '../files/shares.js';
import { type ExportState } from '../state/export-state.js';
import { type KnownClient } from './known-client.js';

async function releaseExport(
  server: ServerContext,
  client: KnownClient,
  state: ExportState,
): Promise<void> {
  const isHere = (file: FileHandle): boolean => server.state.of(file) === state;
  await client.drain(server.clock, ({ files }) => files.some(isHere));

  const opens = client.opens.all().filter((open) => isHere(open.state.file));
  if (state.isDurable) {
    if (client.isAwaited || opens.some(({ writer }) => writer)) state.noteUnsynced();
    // Before anybody else gets what it had, so that it cannot reclaim that after a restart.
    state.clients.delete(client.key);
    server.claims.erase(client, true, isHere);
    await state.journal.tryFlush();
  }

  await server.locks.revokeAll(client, () => true, isHere);
  // The client is gone. Other writers of a file that fails to close hear of it by its verifier.
  await Promise.allSettled(opens.map((open) => closeOpen(server, open, true)));
  server.claims.release(client, isHere);
  server.grace.wakeListeners(client);
}

/**
 * Ends the client's sessions, and then frees its opens and locks in each export separately. So a
 * request that is stuck on one export's disk does not keep others from its locks in another.
 */
export class ClientRelease {
  /** Settles when the client's requests have ended, and it holds nothing any more. */
  readonly finished: Promise<void>;
  private readonly byExport: Map<ExportState, Promise<void>>;

  constructor(
    private readonly server: ServerContext,
    client: KnownClient,
  ) {
    const requestsEnded = Promise.resolve().then(() => {
      const sessions = [...client.sessions];
      for (const { connection } of sessions) connection.close();
      return Promise.all(sessions.map(({ finished }) => finished));
    });
    const mayRelease = new Promise<void>((resolve) => {
      const cancelTimer = server.clock.after(STALL_MS, resolve);
      void Promise.allSettled([requestsEnded]).then(cancelTimer).then(resolve);
    }).then(() => (client.isReleased = true));
    this.byExport = new Map(
      server.state.all.map((state) => [
        state,
        mayRelease
          .then(() => releaseExport(server, client, state))
          .finally(() => this.byExport.delete(state)),
      ]),
    );
    this.finished = Promise.all([requestsEnded, ...this.byExport.values()]).then(() => undefined);
  }

  /**
   * Settles when the export of this file has been freed. Whatever is in a caller's way after that
   * belongs to a request that is still running, so a later call waits for all of those.
   */
  releaseOf(file: FileHandle): Promise<void> {
    return this.byExport.get(this.server.state.of(file)) ?? this.finished;
  }
}
