// A directory of an export, with the server's own permissions. All goes by path, through the store,
// so no symbolic link is followed and no handle can expire.
import { type ByteString, toText } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { DafsError, printable } from '../../base/errors.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { actsAsCallers } from '../../server/auth/principal.js';
import { readBytes, writeBytes } from '../../storage/file-bytes.js';
import { type Namespace } from '../../storage/namespace.js';
import {
  type Entry,
  type ExportedStore,
  type Found,
  type NewObject,
  type OpenRequest,
  type Place,
  type StoreFile,
} from '../../storage/store.js';

const PAGE = { budgetBytes: 64 * 1024, entryBytes: 32 };
const GONE: readonly number[] = [Status.NOENT, Status.NOTDIR, Status.SYMLINK, Status.STALE];
const REMOVALS_AT_ONCE = 8;
const OWNER_ALL = 0o700;

/** For `catch`. */
export function ignoreGone(error: unknown): undefined {
  if (!(error instanceof Refusal && GONE.includes(error.status))) throw error;
}

export function childPath(path: ByteString, name: ByteString): ByteString {
  return path === '' ? name : `${path}/${name}`;
}

export function parentPath(path: ByteString): ByteString {
  return path.slice(0, Math.max(path.lastIndexOf('/'), 0));
}

/** Its paths are names joined by '/', and '' is the folder itself. */
export class Folder {
  constructor(
    readonly store: ExportedStore,
    readonly place: Place,
  ) {}

  /** `path` is from the server's root. It need not exist. */
  static at(files: Namespace, path: Place): Folder {
    const found = files.exportAt(path);
    if (found) return new Folder(found.store, found.place);
    throw new DafsError('ENOENT', `'/${printable(toText(path.join('/')))}' is in no export`);
  }

  /** Undefined for the root of an export. */
  get parent(): Folder | undefined {
    return this.place.length === 0 ? undefined : new Folder(this.store, this.place.slice(0, -1));
  }

  below(path: ByteString): Folder {
    return new Folder(this.store, this.placeOf(path));
  }

  async get(path = ''): Promise<Found> {
    return this.store.lookUp(this.store.root, this.placeOf(path));
  }

  find(path = ''): Promise<Found | undefined> {
    return this.get(path).catch(ignoreGone);
  }

  async *entries(withAttributes = false): AsyncGenerator<Entry[]> {
    for (let from = { cookie: 0n, verifier: '' }; ;) {
      const page = await this.store.list((await this.get()).file, {
        ...PAGE,
        ...from,
        withAttributes,
      });
      yield page.entries;
      const last = page.entries.at(-1);
      if (page.ended || !last) return;
      from = { cookie: last.cookie, verifier: page.verifier };
    }
  }

  async names(): Promise<ByteString[]> {
    const names: ByteString[] = [];
    for await (const page of this.entries()) for (const { name } of page) names.push(name);
    return names;
  }

  async open(path: ByteString, request: OpenRequest): Promise<StoreFile> {
    return (
      await this.store.open(this.store.root, this.placeOf(path), {
        asOwner: true,
        mode: 0o600,
        ...request,
      })
    ).opened;
  }

  async read(path: ByteString): Promise<Buffer> {
    const { attributes } = await this.get(path);
    const file = await this.open(path, { read: true });
    return readBytes(file, 0, Number(attributes.size)).finally(() => file.close());
  }

  async write(path: ByteString, data: Buffer): Promise<void> {
    const file = await this.open(path, { write: true, create: true, truncate: true });
    await writeBytes(file, 0, data).finally(() => file.close());
  }

  async create(path: ByteString, object: NewObject): Promise<FileHandle> {
    return (await this.store.create(...(await this.entryOf(path)), object)).file;
  }

  /** Also those above it, which get `parentMode`. */
  async make(mode: number, parentMode = 0o755): Promise<void> {
    const found = await this.find();
    if (found) {
      refuseUnless(found.attributes.type === ObjectType.DIRECTORY, Status.NOTDIR);
      return;
    }
    await this.parent?.make(parentMode, parentMode);
    await this.create('', { type: ObjectType.DIRECTORY, mode }).catch((error: unknown) => {
      if (!(error instanceof Refusal && error.status === Status.EXIST)) throw error;
    });
  }

  async link(path: ByteString, to: Folder, toPath: ByteString): Promise<void> {
    const entry = await to.entryOf(toPath);
    await this.store.link((await this.get(path)).file, ...entry);
  }

  async rename(path: ByteString, to: Folder, toPath: ByteString): Promise<void> {
    await this.store.rename(...(await this.entryOf(path)), ...(await to.entryOf(toPath)));
  }

  async exchange(other: Folder): Promise<void> {
    await this.store.exchange(...(await this.entryOf('')), ...(await other.entryOf('')));
  }

  async remove(path: ByteString): Promise<void> {
    await this.store.remove(...(await this.entryOf(path)), 'anything');
  }

  /** With all that is in it. It need not be there. */
  async removeAll(): Promise<void> {
    const found = await this.find();
    if (!found) return;
    if (found.attributes.type === ObjectType.DIRECTORY) {
      await this.makeWritable('');
      const directories: ByteString[] = [];
      for await (const page of this.entries()) {
        await concurrently(page, REMOVALS_AT_ONCE, async ({ name, attributes }) => {
          if (attributes.type === ObjectType.DIRECTORY) directories.push(name);
          else await this.remove(name).catch(ignoreGone);
        });
      }
      for (const name of directories) await this.below(name).removeAll();
    }
    await this.remove('').catch(ignoreGone);
  }

  /** A server that is not root is bound by the modes of its own directories. Gives the mode that it had. */
  async makeWritable(path: ByteString): Promise<number | undefined> {
    if (actsAsCallers()) return undefined;
    const { file, attributes } = await this.get(path);
    const { mode = OWNER_ALL } = attributes;
    if ((mode & OWNER_ALL) === OWNER_ALL) return undefined;
    await this.store.setAttributes(file, { mode: mode | OWNER_ALL });
    return mode;
  }

  /** For a change of its entries that is none of its users' business. */
  async unnoticed(change: () => Promise<void>): Promise<void> {
    const {
      attributes: { accessTime, modifyTime },
    } = await this.get();
    const mode = await this.makeWritable('');
    try {
      await change();
    } finally {
      await this.store.setAttributes((await this.get()).file, { mode, accessTime, modifyTime });
    }
  }

  async sync(): Promise<void> {
    await this.store.commit((await this.get()).file);
  }

  async syncAll(): Promise<void> {
    await this.store.syncAll?.((await this.get()).file);
  }

  private placeOf(path: ByteString): Place {
    return path === '' ? this.place : this.place.concat(path.split('/'));
  }

  private async entryOf(path: ByteString): Promise<[directory: FileHandle, name: ByteString]> {
    const place = this.placeOf(path);
    const { file } = await this.store.lookUp(this.store.root, place.slice(0, -1));
    return [file, place.at(-1) ?? ''];
  }
}
