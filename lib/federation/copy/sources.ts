// Where a sender finds what a listing names: in the tree itself, or in a snapshot of parts of it.
import { type ByteString } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { refusal, Refusal, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { writeBytes } from '../../storage/file-bytes.js';
import { type Store, type StoreFile } from '../../storage/store.js';
import { WORK } from '../member/layout.js';
import { type CopyOutcome } from '../peers/messages.js';
import { extentsOf } from './blocks.js';
import { chunksOf } from './differences.js';
import { concerning } from './failures.js';
import { type Folder, ignoreGone } from './folder.js';
import { type Listed, listedOf } from './listing.js';
import { type Work } from './work.js';

const CAPTURES_AT_ONCE = 8;

export interface Details {
  readonly extended: [name: ByteString, value: ByteString][];
  readonly target: ByteString | undefined;
}

/** Both give undefined for a file that is no longer there. */
export interface Source {
  detailsOf(listed: Listed): Promise<Details | undefined>;
  open(listed: Listed): Promise<StoreFile | undefined>;
}

export async function extendedNamesOf(store: Store, file: FileHandle): Promise<ByteString[]> {
  try {
    return await store.listExtended(file);
  } catch (error) {
    if (error instanceof Refusal && error.status === Status.NOTSUPP) return [];
    throw error;
  }
}

export class LiveSource implements Source {
  constructor(private readonly folder: Folder) {}

  detailsOf(listed: Listed): Promise<Details | undefined> {
    const { store } = this.folder;
    return this.withHandle(listed, async (file) => {
      const extended: Details['extended'] = [];
      for (const name of await extendedNamesOf(store, file)) {
        try {
          extended.push([name, await store.getExtended(file, name)]);
        } catch (error) {
          if (!(error instanceof Refusal && error.status === refusal('ENODATA').status))
            throw error;
        }
      }
      return {
        extended,
        target: listed.type === ObjectType.SYMLINK ? await store.readLink(file) : undefined,
      };
    });
  }

  open(listed: Listed): Promise<StoreFile | undefined> {
    const request = { read: true, asOwner: true };
    return this.withHandle(
      listed,
      async (file) => (await this.folder.store.open(file, [], request)).opened,
    );
  }

  /** As it is now. */
  stampOf(listed: Listed): Promise<string | undefined> {
    return this.withHandle(
      listed,
      async (file) =>
        listedOf('', file, (await this.folder.store.lookUp(file, [])).attributes).stamp,
    );
  }

  /** The handle may have expired. That of a file without a name has not, since it is open. */
  private withHandle<T>(
    { path, file }: Listed,
    work: (file: FileHandle) => Promise<T>,
  ): Promise<T | undefined> {
    return concerning(path, async () => {
      const isThere = path.startsWith(`${WORK}/`) || (await this.folder.find(path))?.file === file;
      return isThere ? work(file).catch(ignoreGone) : undefined;
    });
  }
}

/** Some files as they were at one moment: by reflink where the file system has it, or else copied. */
export class Snapshot implements Source {
  method: CopyOutcome['snapshot'] = 'none';
  /** By handle. */
  private readonly taken = new Map<FileHandle, Details & { name: string }>();

  constructor(
    private readonly live: LiveSource,
    private readonly work: Work,
  ) {}

  /** Nothing may change them meanwhile. */
  async take(all: readonly Listed[]): Promise<void> {
    const files = [...new Map(all.map((listed) => [listed.file, listed])).values()];
    if (files.some(({ type }) => type === ObjectType.REGULAR)) await this.work.make();
    await concurrently(files.entries(), CAPTURES_AT_ONCE, async ([index, listed]) => {
      const name = `snapshot-${index}`;
      const details = await this.live.detailsOf(listed);
      const isWhole =
        listed.type !== ObjectType.REGULAR ||
        (await concerning(listed.path, () => this.copy(listed, name)));
      if (details && isWhole) this.taken.set(listed.file, { ...details, name });
    });
  }

  detailsOf({ file }: Listed): Promise<Details | undefined> {
    return Promise.resolve(this.taken.get(file));
  }

  async open({ file }: Listed): Promise<StoreFile | undefined> {
    const taken = this.taken.get(file);
    return taken && this.work.folder.open(taken.name, { read: true });
  }

  private async copy(listed: Listed, name: string): Promise<boolean> {
    const from = await this.live.open(listed);
    if (!from) return false;
    try {
      const to = await this.work.folder.open(name, { write: true, create: true, exclusive: true });
      await this.fill(to, from, listed.size).finally(() => to.close());
      return true;
    } finally {
      await from.close();
    }
  }

  private async fill(to: StoreFile, from: StoreFile, size: number): Promise<void> {
    if (await to.cloneFrom?.(from)) {
      if (this.method === 'none') this.method = 'reflink';
      return;
    }
    this.method = 'copy';
    await to.truncate(size);
    for (const extent of await extentsOf(from, size))
      for await (const { position, data } of chunksOf(from, extent))
        await writeBytes(to, position, data);
  }
}
