import { doNothing } from '../base/abort.js';
import { type ByteString, toBuffer } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { type FileAttributes, fileAttributes } from '../protocol/attributes.js';
import { type Advice, PATTERNS } from '../protocol/hints.js';
import { GETATTR_INLINE, SETATTR_INLINE } from '../protocol/procedures/attributes.js';
import { CACHE_HINT, COMMIT, FIND_DATA } from '../protocol/procedures/data.js';
import { CLOSE } from '../protocol/procedures/files.js';
import { type FileHandle, NO_STATE_ID, type StateId } from '../protocol/types.js';
import { step } from '../transport/call.js';
import { WriteTracker } from './io/write-tracker.js';
import { type Link } from './link.js';
import { type OpenMode } from './paths/open-flags.js';
import { STAT_ATTRIBUTES } from './paths/stats.js';
import { inDoubt, resultOf } from './session/session.js';

/** A hint's length has 32 bits. */
const MAX_HINT_BYTES = 2 ** 31;

/** The client's side of one OPEN, beneath the public file object. A directory has no state id. */
export class OpenFile {
  readonly handle: FileHandle;
  readonly stateId: StateId;
  /** The handle and the state id, as every read and write starts. */
  readonly name: Buffer;
  readonly operations = new Tally();
  readonly writes = new WriteTracker();
  isClosing = false;

  constructor(
    readonly link: Link,
    readonly path: string,
    readonly mode: OpenMode,
    { file, stateId }: { file: FileHandle; stateId: StateId },
  ) {
    this.handle = file;
    this.stateId = stateId;
    this.name = toBuffer(file + stateId);
  }

  /** Why the application cannot start a read or write, if it cannot. */
  refusal(isWrite: boolean): DafsError | undefined {
    if (this.isClosing) return new DafsError('EBADF', 'file closed');
    return this.wrongDirection(isWrite) ?? this.link.refusal();
  }

  wrongDirection(isWrite: boolean): DafsError | undefined {
    if (this.mode.directory && !isWrite) return new DafsError('EISDIR');
    if (isWrite ? this.mode.write : this.mode.read) return undefined;
    return new DafsError('EBADF', `the file is not open for ${isWrite ? 'writing' : 'reading'}`);
  }

  checkAllowed(isWrite: boolean): void {
    const refusal = this.wrongDirection(isWrite);
    if (refusal) throw refusal.during(isWrite ? 'write' : 'read', this.path);
  }

  async attributes(): Promise<FileAttributes> {
    const input = { file: this.handle, wanted: STAT_ATTRIBUTES };
    return (await this.link.session.call(GETATTR_INLINE, input)).attributes.values;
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
    const { session, batcher } = this.link;
    this.isClosing = true;
    batcher.hurry(this);
    await this.operations.idle();
    try {
      if (this.stateId !== NO_STATE_ID)
        await session.call(CLOSE, { file: this.handle, stateId: this.stateId });
    } catch (error) {
      if (error !== session.failure) throw error;
      // The file closed with the session. That matters only if the server took data with it.
      if (this.writes.isDirty) throw inDoubt(error as DafsError);
    }
    this.writes.report();
  }

  async closingAfter<T>(work: () => Promise<T>): Promise<T> {
    let result: T;
    try {
      result = await work();
    } catch (error) {
      await this.close().catch(doNothing); // the first error is the one that explains
      throw error;
    }
    await this.close();
    return result;
  }
}
