import { type ByteString } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { type FileHandle } from '../../protocol/types.js';
import { storeIdOf } from '../../storage/store.js';
import { ExportState } from './export-state.js';

/**
 * Each directory export has its own state, so that it keeps that whatever else a server exports.
 * Clients and sessions are recorded in all of them.
 */
export class ServerState {
  readonly durable: readonly ExportState[];
  private readonly byId: Map<ByteString, ExportState>;
  private readonly volatile: ExportState;

  constructor(
    /** By the handle of the export's root. */
    readonly byRoot: ReadonlyMap<FileHandle, ExportState>,
    clock: Clock,
  ) {
    this.durable = [...byRoot.values()];
    this.byId = new Map([...byRoot].map(([root, state]) => [storeIdOf(root), state]));
    this.volatile = ExportState.inMemory(clock);
  }

  of(file: FileHandle): ExportState {
    return this.byId.get(storeIdOf(file)) ?? this.volatile;
  }

  /** The state of every export, those in memory included. */
  get all(): readonly ExportState[] {
    return [...this.durable, this.volatile];
  }

  /** Gives up on a journal that fails or has stalled, which then still has the changes to write. */
  async tryFlush(): Promise<void> {
    await Promise.all(this.durable.map(({ journal }) => journal.tryFlush()));
  }

  async close(): Promise<void> {
    await Promise.all(this.all.map(({ journal }) => journal.close()));
  }
}
