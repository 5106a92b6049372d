// Takes a fileset's clients, locks, fence lists and responses out of a server.
import { type ByteString } from '../../base/byte-string.js';
import { filesetIn } from '../../protocol/procedures/cell.js';
import { type FileHandle } from '../../protocol/types.js';
import { ANY_PRINCIPAL, type KnownClient } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { type Open } from '../files/opens.js';
import { claimsOf } from '../files/shares.js';
import { recordsOf } from '../locks/lock-records.js';
import { claimOf } from '../locks/locks.js';
import { type Undo } from '../locks/undo.js';
import { type Responses } from '../once/responses.js';
import { type ClientKey, type Parcel, type ParcelFile } from '../state/records.js';

/** By handle, the paths of all of the fileset's files. */
export type Paths = ReadonlyMap<FileHandle, ByteString>;

/** Who a client is without a password, a ticket or a certificate depends on the host that it comes to. */
function portable(principal: string): string {
  return /^(password|kerberos|custom|certificate) /.test(principal) ? principal : ANY_PRINCIPAL;
}

export class Packing {
  constructor(
    private readonly server: ServerContext,
    private readonly fileset: string,
    private readonly root: FileHandle,
  ) {}

  get clients(): KnownClient[] {
    return [...this.server.clients.byKey.values()].filter(
      ({ fileset }) => fileset === this.fileset,
    );
  }

  get openFiles(): FileHandle[] {
    const files = this.clients.flatMap(({ opens }) => opens.all().map(({ state }) => state.file));
    return [...new Set(files)].filter((file) => !this.server.store.isAttribute(file));
  }

  /** One that cannot go along: its client has not come by way of the fileset. */
  strayOpen(paths: Paths): Open | undefined {
    const others = [...this.server.clients.byKey.values()].filter(
      ({ fileset }) => fileset !== this.fileset,
    );
    return others.flatMap(({ opens }) => opens.all()).find(({ state }) => paths.has(state.file));
  }

  /** Those that are open, locked or fenced. */
  filesInUse(paths: Paths): FileHandle[] {
    const { locks, fences } = this.server;
    const all = [
      ...this.openFiles,
      ...[...locks.active].map(({ file }) => file),
      ...fences.files(),
    ];
    return [...new Set(all)].filter((file) => paths.has(file));
  }

  undoLogs(paths: Paths): Undo[] {
    const states = [...this.server.locks.active].filter(({ file }) => paths.has(file));
    return states.flatMap(({ locks }) => [...locks.withUndo].flatMap(({ undo }) => undo ?? []));
  }

  /** Settles when nothing of the clients' sessions can still land. */
  async cutOff(): Promise<void> {
    const sessions = this.clients.flatMap((client) => [...client.sessions]);
    for (const { connection } of sessions) connection.close();
    await Promise.all(sessions.map(({ finished }) => finished));
    await this.server.clients.departures();
  }

  /** Call after `cutOff`. */
  pack(paths: Paths, formerVerifiers: readonly ByteString[]): Parcel {
    const { fences, store, state } = this.server;
    const { fileset, root } = this;
    const [first, second] = [{ fileset }, {}].flatMap(
      (scope) => fences.get({ file: root, isWholeExport: true, ...scope }) ?? [],
    );
    // Then we cannot say of every write under this verifier that it is there.
    const own = state.of(root).hasLostWrites ? [] : [store.verifierOf(root).toString('latin1')];
    return {
      verifiers: [...own, ...formerVerifiers],
      fence: first ? [...first].filter((id) => second?.has(id) !== false) : null,
      files: this.filesInUse(paths).map((file) =>
        this.packFile(file, paths.get(file) as ByteString),
      ),
      clients: this.clients
        .filter(({ opens, departure }) => opens.size > 0 && !departure)
        .map(({ key, fenceId, principal }) => ({ key, fenceId, principal: portable(principal) })),
      sessions: this.sessions.map((each) => ({
        id: each.sessionId,
        client: each.client,
        principal: portable(each.principal),
        isSuperseded: each.isSuperseded,
        responses: each.all(),
      })),
    };
  }

  /** For when the parcel is another server's. The locks go first, so that nothing is rolled back. */
  async discard({ files: packed }: Parcel): Promise<void> {
    const { clients, fences, files, locks, responses } = this.server;
    fences.set({ file: this.root, isWholeExport: true, fileset: this.fileset }, undefined);
    for (const { file } of packed) {
      const state = files.find(file);
      fences.discard(file);
      if (state && state.locks.size > 0) await locks.discard(state);
    }
    await Promise.all(this.clients.map((client) => clients.forget(client)));
    for (const each of this.sessions) responses.discard(each);
  }

  private get sessions(): Responses[] {
    return this.server.responses.all().filter(({ client }) => filesetIn(client) === this.fileset);
  }

  private packFile(file: FileHandle, path: ByteString): ParcelFile {
    const state = this.server.files.find(file);
    const locks = state?.locks.all() ?? [];
    const fence = this.server.fences.get({ file, isWholeExport: false });
    const claims = new Map<ClientKey, number>();
    const claim = (client: ClientKey, kinds: number): unknown =>
      claims.set(client, (claims.get(client) ?? 0) | kinds);
    for (const { client, share } of state?.reservations ?? []) claim(client.key, claimsOf(share));
    for (const lock of locks) if (!lock.isBroken) claim(lock.client, claimOf(lock));
    return {
      file,
      path,
      fence: fence ? [...fence] : null,
      locks: recordsOf(locks),
      claims: [...claims],
    };
  }
}
