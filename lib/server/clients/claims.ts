import { MultiMap } from '../../base/multi-map.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, fileHandle } from '../../protocol/types.js';
import { type ServerContext } from '../context.js';
import { type KnownClient } from './known-client.js';

/** The first two are the bits of a share reservation's deny mode. */
export const Claim = {
  DENY_READ: 1,
  DENY_WRITE: 2,
  DENY_DELETE: 4,
  KEY: 8,
  READ_LOCK: 16,
  WRITE_LOCK: 32,
} as const;

/** For how many ticks of the lease a claim outlives its use. */
const LINGER_TICKS = 2;

interface Claimed {
  kinds: number;
  /** Those of `kinds` that are known to be on the disk. */
  stableKinds: number;
  idleTicks: number;
}

/**
 * Which kinds of lock and reservation each client may have on each file. Only this is recorded, and
 * it lingers, so that most locks cost no sync. After a restart it tells what may be reclaimed, and
 * what need not wait for that.
 */
export class Claims {
  private readonly byFile = new Map<FileHandle, Map<KnownClient, Claimed>>();
  private readonly filesByClient = new MultiMap<KnownClient, FileHandle>();

  constructor(private readonly server: ServerContext) {}

  load(): void {
    for (const { claims } of this.server.state.durable) {
      for (const [key, kinds] of [...claims.rows]) {
        const client = this.server.clients.byKey.get(key.slice(fileHandle.size));
        if (client)
          Object.assign(this.entryOf(client, key.slice(0, fileHandle.size)), {
            kinds,
            stableKinds: kinds,
          });
        else claims.delete(key);
      }
    }
  }

  /** For a file that has moved here. It is not yet flushed. */
  adopt(client: KnownClient, file: FileHandle, kinds: number): void {
    Object.assign(this.entryOf(client, file), { kinds, stableKinds: kinds });
    this.server.state.of(file).claims.set(file + client.key, kinds);
  }

  has(client: KnownClient, file: FileHandle, kinds: number): boolean {
    const claimed = this.byFile.get(file)?.get(client);
    if (claimed) claimed.idleTicks = 0;
    return (kinds & ~(claimed?.stableKinds ?? 0)) === 0;
  }

  /** Whether `record` would have nothing to wait for. */
  isRecorded(client: KnownClient, file: FileHandle, kinds: number): boolean {
    return this.has(client, file, kinds) && !this.server.state.of(file).hasBarrier(file);
  }

  async record(client: KnownClient, file: FileHandle, kinds: number): Promise<void> {
    const state = this.server.state.of(file);
    await state.passBarrier(file);
    if (state.isShortOfSpace && !this.has(client, file, kinds)) await state.checkRoom();
    while (state.isDurable && !this.has(client, file, kinds)) {
      refuseUnless(!client.isReleased, Status.EXPIRED); // Its rows may have been erased already.
      const claimed = this.entryOf(client, file);
      state.claims.set(file + client.key, (claimed.kinds |= kinds));
      await state.flush();
      claimed.stableKinds |= kinds;
    }
  }

  /** A client that is still awaited, and may reclaim one of these kinds on `file`. */
  findAwaited(kinds: number, file: FileHandle): KnownClient | undefined {
    for (const [client, claimed] of this.byFile.get(file) ?? [])
      if (client.isAwaited && (claimed.kinds & kinds) !== 0) return client;
    return undefined;
  }

  /**
   * Erases the client's unused claims on the files that match from the journal, or with `evenInUse`
   * all of them. `tick` drops them from memory later. Nobody else gets such a file until the
   * erasure is stable, or else the client could reclaim it after a restart.
   */
  erase(
    client: KnownClient,
    evenInUse: boolean,
    matches: (file: FileHandle) => boolean = () => true,
  ): void {
    for (const file of this.filesByClient.get(client)) {
      const claimed = this.byFile.get(file)?.get(client);
      if (!claimed || !matches(file) || (!evenInUse && this.isInUse(client, file))) continue;
      const state = this.server.state.of(file);
      state.claims.delete(file + client.key);
      state.addBarrier(file);
      claimed.stableKinds = 0;
    }
  }

  /** For a client that holds nothing on the files that match any more: nobody waits for it there. */
  release(client: KnownClient, matches: (file: FileHandle) => boolean): void {
    for (const file of this.filesByClient.get(client)) {
      const claimed = this.byFile.get(file)?.get(client);
      if (claimed && matches(file)) claimed.kinds = 0;
    }
  }

  tick(): void {
    const known = this.server.clients.byKey;
    for (const [file, clients] of this.byFile) {
      for (const [client, claimed] of clients) {
        // A departing client's claims must stay until `erase` has taken them out of the journal.
        const isLeaving = client.departure !== undefined && known.get(client.key) === client;
        const isNeeded = client.isAwaited || isLeaving || this.isInUse(client, file);
        claimed.idleTicks = isNeeded ? 0 : claimed.idleTicks + 1;
        if (claimed.idleTicks <= LINGER_TICKS) continue;
        // A client that has come back after being forgotten has the same row.
        if (!client.departure) this.server.state.of(file).claims.delete(file + client.key);
        clients.delete(client);
        this.filesByClient.delete(client, file);
      }
      if (clients.size === 0) this.byFile.delete(file);
    }
  }

  private isInUse(client: KnownClient, file: FileHandle): boolean {
    const state = this.server.files.find(file);
    if (!state || client.departure) return false;
    return (
      !state.lockGate.isIdle ||
      state.locks.heldBy(client.key).size > 0 ||
      state.shares?.isReservedBy(client) === true
    );
  }

  private entryOf(client: KnownClient, file: FileHandle): Claimed {
    const clients = this.byFile.get(file) ?? new Map<KnownClient, Claimed>();
    const claimed = clients.get(client) ?? { kinds: 0, stableKinds: 0, idleTicks: 0 };
    this.byFile.set(file, clients.set(client, claimed));
    this.filesByClient.add(client, file);
    return claimed;
  }
}
