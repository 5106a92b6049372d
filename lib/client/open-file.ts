import { toBuffer } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { type FileAttributes, fileAttributes } from '../protocol/attributes.js';
import { COMMIT } from '../protocol/procedures/data.js';
import { CLOSE, GETATTR_INLINE, OPEN } from '../protocol/procedures/files.js';
import { type FileHandle, ShareAccess, type StateId } from '../protocol/types.js';
import { wireMemory } from '../protocol/wire.js';
import { type Path } from './arguments.js';
import { step } from './call.js';
import { inDoubt, type Link } from './link.js';
import { type OpenMode } from './open-flags.js';
import { linkOrThrow, type Resolver } from './resolver.js';
import { STAT_ATTRIBUTES } from './stats.js';
import { WriteTracker } from './write-tracker.js';

let lastOwner = 0;

/** The client's side of one OPEN, beneath the public file object. */
export class OpenFile {
  /** The handle and the state id, as every read and write starts. */
  readonly name: Buffer;
  readonly operations = new Tally();
  readonly writes = new WriteTracker();

  private constructor(
    readonly link: Link,
    readonly path: string,
    readonly mode: OpenMode,
    private readonly handle: FileHandle,
    private readonly stateId: StateId,
  ) {
    this.name = toBuffer(handle + stateId);
  }

  static open(link: Link, resolver: Resolver, path: Path, mode: OpenMode): Promise<OpenFile> {
    const attributes = fileAttributes.blockOf({
      mode: mode.permissions,
      ...(mode.truncate && { size: 0n }),
    });
    const how = { type: mode.exclusive ? 'guarded' : 'unchecked', attributes } as const;
    return resolver.resolve(path.bytes, async (names) => {
      if (names.length === 0) throw new DafsError(mode.exclusive ? 'EEXIST' : 'EISDIR');
      const request = step(OPEN, {
        claim: { type: 'path', file: resolver.exportRoot, path: names },
        creation: mode.create ? { type: 'create', how } : { type: 'none' },
        denyDelete: false,
        owner: String(++lastOwner), // each open file stands by itself
        access: (mode.read ? ShareAccess.READ : 0) | (mode.write ? ShareAccess.WRITE : 0),
        deny: 0,
        shareKeyType: 0,
        shareKey: 0n,
      });
      const [reply] = await link.session.chain(request).catch((error: unknown) => {
        throw mode.create && error instanceof DafsError ? inDoubt(error) : error;
      });
      if (reply.ok)
        return new OpenFile(link, path.text, mode, reply.result.file, reply.result.stateId);
      const found = linkOrThrow(reply);
      if (mode.noFollow && found.depth === names.length) throw new DafsError('ELOOP');
      return found;
    });
  }

  async attributes(): Promise<FileAttributes> {
    const input = { file: this.handle, wanted: STAT_ATTRIBUTES };
    return (await this.link.session.call(GETATTR_INLINE, input)).attributes.values;
  }

  sync(): Promise<void> {
    return this.writes.sync(async () => {
      const input = { file: this.handle, position: 0n, length: 0 };
      const { verifier } = await this.link.session.call(COMMIT, input);
      return wireMemory(toBuffer(verifier)).view;
    });
  }

  /** Waits for the operations that have begun. */
  async close(): Promise<void> {
    await this.operations.idle();
    const { session } = this.link;
    try {
      await session.call(CLOSE, { file: this.handle, stateId: this.stateId });
    } catch (error) {
      if (error !== session.failure) throw error;
      // The file closed with the session. That matters only if the server took data with it.
      if (this.writes.isDirty) throw inDoubt(error as DafsError);
    }
    this.writes.report();
  }
}
