import { Gate, type GateWatcher } from '../../base/gate.js';
import { type FileHandle } from '../../protocol/types.js';
import { LockSet } from '../locks/lock-set.js';
import { type WaitQueue } from '../locks/queue.js';
import { type Append } from '../once/appends.js';
import { type Open } from './opens.js';
import { type ShareIndex } from './share-index.js';

/** What all clients together have of one file. */
export class FileState {
  readonly opens = new Set<Open>();
  /** Those of `opens` that deny something to others. */
  readonly reservations = new Set<Open>();
  /** All of `opens`, from the moment that one of them has asked for a reservation. */
  shares: ShareIndex | undefined;
  readonly locks = new LockSet();
  /** While anybody waits for a lock. */
  queue: WaitQueue | undefined;
  readonly appends: Append[] = [];
  /** Locks change one request at a time. Whoever needs both gates takes this one first. */
  readonly lockGate = new Gate();
  /** Writes share it. What depends on the file's size or contents has it alone. */
  readonly writeGate: Gate;
  /** For giving it a name or taking one away, so that the one who takes the last knows it. */
  readonly nameGate = new Gate();
  /** Its last name has been removed. */
  isNameless = false;
  users = 0;

  constructor(
    readonly file: FileHandle,
    writeWatcher?: GateWatcher,
  ) {
    this.writeGate = new Gate(writeWatcher);
  }

  /** Whether any of `locks` is an autorecovery lock, so that a write must first save what it replaces. */
  get hasUndo(): boolean {
    return this.locks.withUndo.size > 0;
  }
}

/** The files that are in use. */
export class FileStates {
  openCount = 0;
  private readonly byFile = new Map<FileHandle, FileState>();

  constructor(private readonly writeWatcherOf: (file: FileHandle) => GateWatcher | undefined) {}

  find(file: FileHandle): FileState | undefined {
    return this.byFile.get(file);
  }

  /** Follow with `release`. */
  acquire(file: FileHandle): FileState {
    let state = this.byFile.get(file);
    if (!state) this.byFile.set(file, (state = new FileState(file, this.writeWatcherOf(file))));
    state.users++;
    return state;
  }

  release(state: FileState): void {
    // A request that has outlasted its open may come back to a state that another has replaced.
    if (--state.users === 0 && this.byFile.get(state.file) === state)
      this.byFile.delete(state.file);
  }

  async using<T>(file: FileHandle, work: (state: FileState) => Promise<T>): Promise<T> {
    const state = this.acquire(file);
    try {
      return await work(state);
    } finally {
      this.release(state);
    }
  }
}
