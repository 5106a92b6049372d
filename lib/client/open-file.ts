import { doNothing } from '../base/abort.js';
import { type ByteString } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { type FileAttributes, fileAttributes } from '../protocol/attributes.js';
import { type Advice, PATTERNS } from '../protocol/hints.js';
import { GETATTR_INLINE, SETATTR_INLINE } from '../protocol/procedures/attributes.js';
import { CACHE_HINT, COMMIT, FIND_DATA } from '../protocol/procedures/data.js';
import { CLOSE } from '../protocol/procedures/files.js';
import { errorOfStatus, Status } from '../protocol/status.js';
import { type FileHandle, NO_STATE_ID, type StateId } from '../protocol/types.js';
import { inDoubt, type Reply, step } from '../transport/call.js';
import { isMoved } from './cell/detours.js';
import { type WriteTracker } from './io/write-tracker.js';
import { type Link } from './link.js';
import { Locker } from './locks/locker.js';
import { type OpenMode } from './paths/open-flags.js';
import { STAT_ATTRIBUTES } from './paths/stats.js';
import { type Holding } from './recovery/holding.js';
import { isOutage } from './session/outage.js';
import { resultOf } from './session/session.js';

/** A hint's length has 32 bits. */
const MAX_HINT_BYTES = 2 ** 31;

/** A file that did not outlast a restart is closed all the same. */
export function isClosed({ status }: Reply<unknown>): boolean {
  return status === Status.OK || status === Status.BAD_STATEID;
}

/** The client's side of one OPEN, beneath the public file object. A directory has no state id. */
export class OpenFile {
  readonly operations = new Tally();
  isClosing = false;
  /** Nothing that is written to it is stored unless the server closes it. */
  mustBeClosed = false;
  private ownLocker: Locker | undefined;

  constructor(
    readonly link: Link,
    readonly path: string,
    readonly mode: OpenMode,
    readonly holding: Holding,
  ) {}

  get handle(): FileHandle {
    return this.holding.file;
  }

  get stateId(): StateId {
    return this.holding.stateId;
  }

  get writes(): WriteTracker {
    return this.holding.writes;
  }

  get locker(): Locker {
    return (this.ownLocker ??= new Locker(this));
  }

  /** Why the application cannot start a read or write, if it cannot. */
  refusal(isWrite: boolean): DafsError | undefined {
    if (this.isClosing) return new DafsError('EBADF', 'file closed');
    return this.wrongDirection(isWrite) ?? this.link.refusal();
  }

  wrongDirection(isWrite: boolean): DafsError | undefined {
    if (this.mode.directory && !isWrite) return new DafsError('EISDIR');
    if (isWrite ? this.mode.write : this.mode.read)
      return isWrite ? this.holding.locks.refusal : undefined;
    return new DafsError('EBADF', `the file is not open for ${isWrite ? 'writing' : 'reading'}`);
  }

  checkAllowed(isWrite: boolean): void {
    const refusal = this.wrongDirection(isWrite);
    if (refusal) throw refusal.during(isWrite ? 'write' : 'read', this.path);
  }

  async attributes(): Promise<FileAttributes> {
    const { link } = this;
    const input = { file: this.handle, wanted: STAT_ATTRIBUTES };
    const { attributes } = await link.session
      .call(GETATTR_INLINE, input)
      .catch(async (error: unknown) => {
        if (!isMoved(error)) throw error;
        await link.family.learn(link, []);
        return link.session.call(GETATTR_INLINE, input);
      });
    return attributes.values;
  }

  async setAttributes(changes: FileAttributes): Promise<void> {
    const stateId = this.mode.write ? this.stateId : NO_STATE_ID;
    const input = { file: this.handle, stateId, attributes: fileAttributes.blockOf(changes) };
    resultOf((await this.link.session.change(step(SETATTR_INLINE, input)))[0]);
  }

  findData(position: number): Promise<{ start: number; end: number }> {
    return this.link.session.call(FIND_DATA, {
      file: this.handle,
      stateId: this.stateId,
      position,
    });
  }

  /** A length of 0 reaches the end of the file. */
  async advise(advice: Advice, position = 0, length = 0): Promise<void> {
    const { session } = this.link;
    const hint = { file: this.handle, pattern: PATTERNS[advice], hint: 0 };
    const isToEnd =
      length > MAX_HINT_BYTES && position + length >= ((await this.attributes()).size ?? 0n);
    let left = isToEnd ? 0 : length;
    do {
      await session.call(CACHE_HINT, {
        ...hint,
        position: position + (isToEnd ? 0 : length - left),
        length: Math.min(left, MAX_HINT_BYTES),
      });
      left -= MAX_HINT_BYTES;
    } while (left > 0);
  }

  /** Returns the write verifier. */
  async commit(): Promise<ByteString> {
    return (await this.link.session.call(COMMIT, { file: this.handle, position: 0n, length: 0 }))
      .verifier;
  }

  sync(): Promise<void> {
    this.link.batcher.hurry(this);
    return this.writes.sync(() => this.commit());
  }

  /** Waits for the operations that have begun. */
  async close(): Promise<void> {
    const { batcher, turns } = this.link;
    this.isClosing = true;
    batcher.hurry(this);
    turns.wakeAll(this.stateId);
    await this.operations.idle();
    this.link.references.forget(this.holding);
    try {
      if (this.ownLocker) await this.ownLocker.endAll();
    } catch (error) {
      // The first error is the one that explains, and it is thrown below.
      await this.tellServer().catch(doNothing);
      throw error;
    }
    await this.tellServer();
    this.writes.report();
  }

  async closingAfter<T>(work: () => Promise<T>): Promise<T> {
    let result: T;
    try {
      result = await work();
    } catch (error) {
      // The first error is the one that explains, and it is thrown below.
      await this.close().catch(doNothing);
      throw error;
    }
    await this.close();
    return result;
  }

  /** Waits for a server that is away only if that has something of ours to answer for. */
  private async tellServer(): Promise<void> {
    const { holding, link, mustBeClosed } = this;
    const forget = (): void => {
      link.holdings.delete(holding);
      if (holding.asking) link.references.afterClose();
    };
    if (!holding.terms || (!link.holdings.has(holding) && !mustBeClosed)) {
      forget();
      return;
    }
    const matters = mustBeClosed || holding.writes.isDirty;
    const request = {
      ...step(CLOSE, holding),
      observe: forget,
      isExpendable: !matters || link.reconnector.hasGivenUp,
    };
    const reply = await link.session.ask(request).catch((error: unknown) => {
      if (!isOutage(error)) throw error;
      link.abandon(holding);
      if (matters) throw inDoubt(error);
    });
    if (reply && !(mustBeClosed ? reply.ok : isClosed(reply))) throw errorOfStatus(reply.status);
  }
}
