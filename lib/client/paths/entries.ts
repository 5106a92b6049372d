// The calls that add, move or remove one name. What a trailing slash, '.' or '..' at the end of the
// path means to each of them follows Linux.
import { type ByteString } from '../../base/byte-string.js';
import { DafsError, ignoring } from '../../base/errors.js';
import { fileAttributes } from '../../protocol/attributes.js';
import { CREATE, LINK, REMOVE, RENAME } from '../../protocol/procedures/directories.js';
import { ObjectType, RemoveMode } from '../../protocol/types.js';
import { type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { applyUmask } from './open-flags.js';
import { checkPathLength, type Reached, type Resolver } from './resolver.js';
import { systemCall } from './system-call.js';

/** The last name of a path. The root has the empty one. */
class Entry {
  readonly directory: ByteString;
  readonly name: ByteString;
  readonly endsInSlash: boolean;

  constructor(
    private readonly resolver: Resolver,
    { bytes }: Path,
  ) {
    checkPathLength(bytes);
    const names = bytes.split('/').filter((name) => name !== '');
    this.name = names.pop() ?? '';
    this.directory = names.join('/') || '/';
    this.endsInSlash = bytes.endsWith('/');
  }

  /** Whether the name is not one that a directory holds. */
  get isSpecial(): boolean {
    return this.name === '' || this.name === '.' || this.name === '..';
  }

  findDirectory(): Promise<Reached> {
    return this.resolver.directoryAt(this.directory);
  }

  async isDirectory(): Promise<boolean> {
    const { type } = await this.resolver.stat(`${this.directory}/${this.name}`, 'keep');
    return type === ObjectType.DIRECTORY;
  }

  async checkSearchable(): Promise<void> {
    await this.resolver.directoryAt(`${this.directory}/.`);
  }

  /** Fails with `code`, unless the way to the directory fails first. */
  async refuse(code: string): Promise<never> {
    await this.checkSearchable();
    throw new DafsError(code);
  }

  /** Fails unless something other than a directory can be made under this name. */
  async checkForLink(): Promise<void> {
    if (this.isSpecial) await this.refuse('EEXIST');
    if (!this.endsInSlash) return;
    const exists = (await this.isDirectory().catch(ignoring('ENOENT'))) !== undefined;
    throw new DafsError(exists ? 'EEXIST' : 'ENOENT');
  }
}

export function makeDirectory({ resolver }: Link, path: Path, mode: number): Promise<void> {
  return systemCall('mkdir', path, async () => {
    const entry = new Entry(resolver, path);
    if (entry.isSpecial) await entry.refuse('EEXIST');
    const attributes = fileAttributes.blockOf({ mode: applyUmask(mode) });
    await resolver.visit(entry.directory, 'follow', CREATE, {
      name: entry.name,
      object: { type: 'directory' },
      attributes,
    });
  });
}

export function makeSymlink({ resolver }: Link, target: Path, path: Path): Promise<void> {
  const work = async (): Promise<void> => {
    checkPathLength(target.bytes);
    const entry = new Entry(resolver, path);
    await entry.checkForLink();
    const object = { type: 'symlink', target: target.bytes } as const;
    await resolver.visit(entry.directory, 'follow', CREATE, {
      name: entry.name,
      object,
      attributes: fileAttributes.blockOf({}),
    });
  };
  return systemCall('symlink', target, work, path);
}

export async function linkHandle(resolver: Resolver, source: Reached, path: Path): Promise<void> {
  const entry = new Entry(resolver, path);
  await entry.checkForLink();
  await resolver.visit(
    entry.directory,
    'follow',
    LINK,
    { source: source.file, name: entry.name },
    source.link,
  );
}

export function makeHardLink({ resolver }: Link, existing: Path, path: Path): Promise<void> {
  const work = async (): Promise<void> => {
    await linkHandle(resolver, await resolver.find(existing.bytes, 'keep'), path);
  };
  return systemCall('link', existing, work, path);
}

export function unlink({ resolver }: Link, path: Path): Promise<void> {
  return systemCall('unlink', path, async () => {
    const entry = new Entry(resolver, path);
    if (entry.isSpecial) await entry.refuse('EISDIR');
    if (entry.endsInSlash) throw new DafsError((await entry.isDirectory()) ? 'EISDIR' : 'ENOTDIR');
    await resolver.visit(entry.directory, 'follow', REMOVE, {
      name: entry.name,
      mode: RemoveMode.NO_DIRECTORY,
    });
  });
}

export function removeDirectory({ resolver }: Link, path: Path): Promise<void> {
  return systemCall('rmdir', path, async () => {
    const entry = new Entry(resolver, path);
    const { name } = entry;
    if (entry.isSpecial)
      await entry.refuse(name === '.' ? 'EINVAL' : name === '..' ? 'ENOTEMPTY' : 'EBUSY');
    await resolver.visit(entry.directory, 'follow', REMOVE, {
      name,
      mode: RemoveMode.ONLY_DIRECTORY,
    });
  });
}

export function rename({ resolver }: Link, oldPath: Path, newPath: Path): Promise<void> {
  const work = async (): Promise<void> => {
    const from = new Entry(resolver, oldPath);
    const source = await from.findDirectory();
    const to = new Entry(resolver, newPath);
    if (from.isSpecial || to.isSpecial) {
      await from.checkSearchable();
      await to.refuse('EBUSY');
    }
    if (from.endsInSlash || to.endsInSlash) {
      await to.findDirectory();
      if (!(await from.isDirectory())) {
        await to.isDirectory().catch(ignoring('ENOENT')); // a name that is too long comes first
        throw new DafsError('ENOTDIR');
      }
    }
    const input = { source: source.file, oldName: from.name, name: to.name };
    await resolver.visit(to.directory, 'follow', RENAME, input, source.link);
  };
  return systemCall('rename', oldPath, work, newPath);
}
