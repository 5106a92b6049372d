// Turns paths into names that the server can follow. The server follows no symbolic link and gives
// '.' and '..' no meaning, so that is done here, and as in a chroot: neither leads above the root.
import { type ByteString } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { ChainFlag } from '../protocol/chaining.js';
import { GETATTR_INLINE, LOOKUP, READLINK_INLINE } from '../protocol/procedures/files.js';
import { errorOfStatus, Status } from '../protocol/status.js';
import { type FileHandle, ObjectType } from '../protocol/types.js';
import { MessageTooLong } from '../protocol/wire.js';
import { type Reply, step } from './call.js';
import { resultOf, type Session } from './session.js';
import { STAT_ATTRIBUTES } from './stats.js';

type Names = readonly ByteString[];

/** An attempt got as far as a symbolic link. */
export class LinkInPath {
  constructor(
    readonly file: FileHandle,
    /** How many names lead to it, its own included. */
    readonly depth: number,
  ) {}
}

/** Tries an operation on names from the export's root. */
export type Attempt<T> = (names: Names) => Promise<T | LinkInPath>;

const MAX_LINKS = 40; // as in Linux

/** For a failed LOOKUP or OPEN: the link at which it stopped, or else its error is thrown. */
export function linkOrThrow(reply: Reply<{ file: FileHandle; namesFound: number }>): LinkInPath {
  if (reply.status !== Status.SYMLINK || !reply.result) throw errorOfStatus(reply.status);
  return new LinkInPath(reply.result.file, reply.result.namesFound);
}

/** A trailing slash asks for a directory, just as a trailing '/.' does. */
function split(path: ByteString): ByteString[] {
  const names = path.split('/').filter((name) => name !== '');
  return path.endsWith('/') && names.length > 0 ? [...names, '.'] : names;
}

export class Resolver {
  constructor(
    private readonly session: Session,
    /** The handle of the export's root, from which all names count. */
    readonly exportRoot: FileHandle,
    private readonly rootNames: Names = [],
  ) {}

  /** A resolver whose root is the directory at `path`. */
  async within(path: ByteString): Promise<Resolver> {
    const names = await this.resolve(`${path}/`, (found) => Promise.resolve(found));
    return new Resolver(this.session, this.exportRoot, names);
  }

  stat(path: ByteString): Promise<FileAttributes> {
    return this.resolve(path, (names) => this.describe(names));
  }

  async resolve<T>(path: ByteString, attempt: Attempt<T>): Promise<T> {
    if (path === '') throw new DafsError('ENOENT');
    let done = this.rootNames;
    let rest = split(path);
    for (let links = 0; links <= MAX_LINKS;) {
      const dots = rest.findIndex((name) => name === '.' || name === '..');
      const names = done.concat(dots < 0 ? rest : rest.slice(0, dots));
      const outcome = await (dots < 0 ? attempt(names) : this.enter(names, done)).catch(tooLong);
      if (outcome instanceof LinkInPath) {
        links++;
        const target = await this.readLink(outcome.file);
        if (target === undefined) continue; // it has just been replaced: look again
        rest = split(target).concat(done.concat(rest).slice(outcome.depth));
        done = target.startsWith('/') ? this.rootNames : names.slice(0, outcome.depth - 1);
      } else if (dots < 0) {
        return outcome as T;
      } else {
        const goesUp = rest[dots] === '..' && names.length > this.rootNames.length;
        done = goesUp ? names.slice(0, -1) : names;
        rest = rest.slice(dots + 1);
      }
    }
    throw new DafsError('ELOOP');
  }

  private async describe(names: Names): Promise<FileAttributes | LinkInPath> {
    const root = { file: this.exportRoot, wanted: STAT_ATTRIBUTES };
    if (names.length === 0)
      return (await this.session.call(GETATTR_INLINE, root)).attributes.values;
    const [found, described] = await this.session.chain(
      step(LOOKUP, { file: this.exportRoot, path: names }),
      step(GETATTR_INLINE, root, ChainFlag.HANDLE),
    );
    if (!found.ok) return linkOrThrow(found);
    const isReplaced = described.status === Status.STALE;
    if (isReplaced || resultOf(described).attributes.values.type === ObjectType.SYMLINK) {
      return new LinkInPath(found.result.file, names.length);
    }
    return resultOf(described).attributes.values;
  }

  /** Checks that `names` lead to a directory. `known` does. */
  private async enter(names: Names, known: Names): Promise<LinkInPath | undefined> {
    if (names.length === known.length) return undefined;
    const found = await this.describe(names);
    if (found instanceof LinkInPath) return found;
    if (found.type !== ObjectType.DIRECTORY) throw new DafsError('ENOTDIR');
    return undefined;
  }

  private async readLink(file: FileHandle): Promise<ByteString | undefined> {
    const [reply] = await this.session.chain(step(READLINK_INLINE, { file }));
    return reply.status === Status.STALE ? undefined : resultOf(reply).target;
  }
}

function tooLong(error: unknown): never {
  throw error instanceof MessageTooLong ? new DafsError('ENAMETOOLONG') : error;
}
