import { type Span } from '../../base/spans.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { wireMemory } from '../../protocol/wire.js';
import { type DirectTarget, type StoreFile } from '../../storage/store.js';
import { type Connection } from '../../transport/connection.js';
import { type DoneListener, type Outcome } from '../../transport/engine.js';
import { Change } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { prepareWrite } from '../locks/protection.js';
import { statusOfFailure } from '../request.js';
import { type ExportState } from '../state/export-state.js';
import { type FileUse } from './opens.js';

const NOTHING_MOVED = {
  value: 0,
  flags: 0,
  checksum: 0,
  memory: wireMemory(Buffer.alloc(0)),
  payloadAt: 0,
  payloadBytes: 0,
};

export type WritableFile = Pick<StoreFile, 'handle' | 'verifier' | 'writeInline' | 'writeDirect'>;

type Start = (listener: DoneListener) => void;

/** On shm the server reads the data itself, so a frozen client cannot hold up a write. */
function peerOf({ connection }: DirectTarget): Connection | undefined {
  return connection.transport === 'shm' ? undefined : connection;
}

/**
 * Every change to a file's data passes through here. It is checked against fences and lost locks at
 * the moment that it is handed to the store, and whoever takes access away waits for it to land.
 */
export class Writer implements WritableFile {
  readonly handle: FileHandle;
  private readonly subjects: readonly [FileHandle];
  private readonly exportState: ExportState;

  constructor(
    private readonly server: ServerContext,
    readonly use: FileUse,
    /** For those who have called `begin`, and have the file's write gate alone. */
    readonly file: StoreFile,
  ) {
    this.handle = file.handle;
    this.exportState = server.state.of(file.handle);
    this.subjects = [server.store.subjectOf(file.handle)];
  }

  get verifier(): Buffer {
    return this.file.verifier;
  }

  /** Throws a Refusal if no change may be made. */
  begin(source?: Connection): Change {
    const status = this.verdict();
    refuseUnless(status === Status.OK, status);
    return new Change(this.use.client, this.subjects, source);
  }

  writeInline(position: number, data: Uint8Array, listener: DoneListener): void {
    if (this.enterAtOnce()) {
      this.file.writeInline(position, data, this.sharing(listener));
      return;
    }
    const copy = Buffer.from(data);
    const spans = [{ start: position, end: position + data.length }];
    this.later(spans, this.file.writeInline.bind(this.file, position, copy), listener);
  }

  writeDirect(
    position: number,
    source: DirectTarget,
    checksum: number,
    listener: DoneListener,
  ): void {
    if (this.enterAtOnce()) {
      this.file.writeDirect(position, source, checksum, this.sharing(listener, peerOf(source)));
      return;
    }
    const copy = { ...source, buffers: source.buffers.copy() };
    const ranges = source.ranges ?? [{ position, length: source.buffers.totalBytes }];
    const spans = ranges.map(({ position: start, length }) => ({ start, end: start + length }));
    this.later(
      spans,
      this.file.writeDirect.bind(this.file, position, copy, checksum),
      listener,
      peerOf(source),
    );
  }

  private verdict(): number {
    const { client, hasLostLocks } = this.use;
    if (!this.server.fences.admits(client, this.subjects[0])) return Status.FENCED;
    return hasLostLocks || client.departure ? Status.EXPIRED : Status.OK;
  }

  private enterAtOnce(): boolean {
    const { state } = this.use;
    return (
      !state.hasUndo &&
      !this.exportState.hasBarrier(this.handle) &&
      this.verdict() === Status.OK &&
      state.writeGate.tryShare()
    );
  }

  /** For a write that has a share of the gate. */
  private sharing(listener: DoneListener, source?: Connection): DoneListener {
    const { client, state } = this.use;
    const change = new Change(client, this.subjects, source);
    return {
      onDone(outcome: Outcome): void {
        change.end();
        listener.onDone(outcome);
        state.writeGate.leave();
      },
    };
  }

  private later(
    spans: readonly Span[],
    start: Start,
    listener: DoneListener,
    source?: Connection,
  ): void {
    const { state } = this.use;
    const refuse = (error: unknown): void => {
      listener.onDone({ ...NOTHING_MOVED, error: -statusOfFailure(error, this.server) });
    };
    const alone = async (): Promise<void> => {
      const change = this.begin(source);
      try {
        await this.exportState.passBarrier(this.handle);
        await prepareWrite(this.use, spans);
        await new Promise<void>((resolve) => {
          start({
            onDone(outcome) {
              resolve();
              listener.onDone(outcome);
            },
          });
        });
      } finally {
        change.end();
      }
    };
    if (this.verdict() !== Status.OK) {
      queueMicrotask(refuse.bind(undefined, new Refusal(this.verdict())));
      return;
    }
    const needsPreparing = (): boolean => state.hasUndo || this.exportState.hasBarrier(this.handle);
    if (needsPreparing()) {
      state.writeGate.alone(alone).catch(refuse);
      return;
    }
    state.writeGate.share(() => {
      if (!needsPreparing() && this.verdict() === Status.OK) {
        start(this.sharing(listener, source));
      } else {
        this.later(spans, start, listener, source);
        state.writeGate.leave();
      }
    });
  }
}
