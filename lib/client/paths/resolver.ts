// Turns paths into names that the server can follow. The server follows no symbolic link and gives
// '.' and '..' no meaning, so that is done here, and as in a chroot: neither leads above the root.
import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { type FileAttributes, fileAttributes } from '../../protocol/attributes.js';
import { ChainFlag } from '../../protocol/chaining.js';
import { MAX_NAME_BYTES, MAX_PATH_BYTES } from '../../protocol/limits.js';
import { type Procedure } from '../../protocol/procedure.js';
import {
  ACCESS,
  FOR_FINDING,
  GETATTR_INLINE,
  NVERIFY,
} from '../../protocol/procedures/attributes.js';
import { LOOKUP, READLINK_INLINE } from '../../protocol/procedures/files.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { Access, type FileHandle, ObjectType } from '../../protocol/types.js';
import { MessageTooLong } from '../../protocol/wire.js';
import { type Reply, type Step, step } from '../../transport/call.js';
import { resultOf, type Session } from '../session/session.js';
import { STAT_ATTRIBUTES } from './stats.js';

export type Names = readonly ByteString[];

/** Whether a symbolic link at the end of a path stands for its target. */
export type LastLink = 'follow' | 'keep';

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

// As in Linux.
const MAX_LINKS = 40;

/** Stands for a trailing slash, which asks for a directory. */
const SLASH = '';

/** Stops a chain at a symbolic link. */
const NO_LINK = step(
  NVERIFY,
  { file: '', attributes: fileAttributes.blockOf({ type: ObjectType.SYMLINK }) },
  ChainFlag.HANDLE,
);

/** For a failed LOOKUP or OPEN: the link at which it stopped, or else its error is thrown. */
export function linkOrThrow(reply: Reply<{ file: FileHandle; namesFound: number }>): LinkInPath {
  if (reply.status !== Status.SYMLINK || !reply.result) throw errorOfStatus(reply.status);
  return new LinkInPath(reply.result.file, reply.result.namesFound);
}

export function checkPathLength(path: ByteString): void {
  if (path === '') throw new DafsError('ENOENT');
  if (path.length > MAX_PATH_BYTES) throw new DafsError('ENAMETOOLONG');
}

function split(path: ByteString, tail: Names = []): Names {
  const names: ByteString[] = [];
  for (const name of path.split('/')) {
    // The server refuses a long name at sight, but the way to it may hold an earlier failure.
    if (name.length > MAX_NAME_BYTES) names.push('.');
    if (name !== '') names.push(name);
  }
  if (tail.length > 0) return names.concat(tail);
  if (names.length > 0 && path.endsWith('/')) names.push(SLASH);
  return names;
}

function isDots(name: ByteString | undefined): boolean {
  return name === '.' || name === '..' || name === SLASH;
}

export class Resolver {
  constructor(
    private readonly session: Session,
    /** The handle of the export's root, from which all names count. */
    public exportRoot: FileHandle,
    private readonly rootNames: Names = [],
  ) {}

  /** A resolver whose root is the directory at `path`. */
  async within(path: ByteString): Promise<Resolver> {
    const names = await this.resolve(`${path}/`, (found) => Promise.resolve(found));
    return new Resolver(this.session, this.exportRoot, names);
  }

  stat(path: ByteString, last: LastLink): Promise<FileAttributes> {
    return this.resolve(path, (names) => this.describe(names, last));
  }

  /** Gives the type and the handle, and the names that lead to the file. */
  find(path: ByteString, last: LastLink): Promise<FileAttributes & { names: Names }> {
    return this.resolve(path, async (names) => {
      const found = await this.describe(names, last, FOR_FINDING);
      return found instanceof LinkInPath ? found : { ...found, names };
    });
  }

  async directoryAt(path: ByteString): Promise<FileHandle> {
    const { type, handle = '' } = await this.find(path, 'follow');
    if (type !== ObjectType.DIRECTORY) throw new DafsError('ENOTDIR');
    return handle;
  }

  async handleOf(path: ByteString): Promise<FileHandle> {
    return (await this.find(path, 'follow')).handle ?? '';
  }

  /** The path, for this client, of names from the export's root. */
  pathOf(names: Names): ByteString {
    const isWithin = this.rootNames.every((name, index) => name === names[index]);
    return `/${names.slice(isWithin ? this.rootNames.length : 0).join('/')}`;
  }

  realPath(path: ByteString): Promise<ByteString> {
    return this.find(path, 'follow').then(({ names }) => this.pathOf(names));
  }

  /** Runs one procedure on the file at `path`, chained to the LOOKUP that finds it. */
  visit<Arguments extends { file: FileHandle }, Result>(
    path: ByteString,
    last: LastLink,
    procedure: Procedure<Arguments, Result>,
    input: NoInfer<Omit<Arguments, 'file'>>,
  ): Promise<{ file: FileHandle; result: Result }> {
    const { session } = this;
    const send = <const Steps extends readonly Step[]>(...steps: Steps) =>
      procedure.class === 'modifying' ? session.change(...steps) : session.chain(...steps);
    return this.resolve(path, async (names) => {
      const { exportRoot } = this;
      const own = step(procedure, { ...input, file: exportRoot } as unknown as Arguments);
      if (names.length === 0) return { file: exportRoot, result: resultOf((await send(own))[0]) };
      const guards = last === 'follow' ? [NO_LINK] : [];
      const [found, ...others] = await send(this.lookUp(names), ...guards, {
        ...own,
        inherits: ChainFlag.HANDLE,
      });
      if (!found.ok) return linkOrThrow(found);
      const { file } = found.result;
      if (others[0].status === Status.SAME) return new LinkInPath(file, names.length);
      return { file, result: others.map(resultOf<unknown>).at(-1) as Result };
    });
  }

  /** The names from the export's root, if the server can follow `path` as it stands. */
  plainNames(path: ByteString): Names | undefined {
    if (path === '' || path.length > MAX_PATH_BYTES) return undefined;
    const names = split(path);
    if (names.some(isDots)) return undefined;
    return this.rootNames.length === 0 ? names : this.rootNames.concat(names);
  }

  lookUp(names: Names): Step<{ file: FileHandle; namesFound: number }> {
    return step(LOOKUP, { file: this.exportRoot, path: names });
  }

  /** With `createsFile`, a path that ends in a slash is refused, as open(2) does with O_CREAT. */
  async resolve<T>(path: ByteString, attempt: Attempt<T>, createsFile = false): Promise<T> {
    checkPathLength(path);
    let done = this.rootNames;
    let rest = split(path);
    let isRefused = false;
    for (let links = 0; links <= MAX_LINKS;) {
      if (createsFile && rest.at(-1) === SLASH && rest.length > 1 && !isDots(rest.at(-2))) {
        isRefused = true; // unless the way to its directory fails first
        rest = [...rest.slice(0, -2), '.'];
      }
      const dots = rest.findIndex(isDots);
      if (dots < 0 && isRefused) throw new DafsError('EISDIR');
      const names = done.concat(dots < 0 ? rest : rest.slice(0, dots));
      const outcome = await (
        dots < 0 ? attempt(names) : this.enter(names, done, rest[dots] !== SLASH)
      ).catch(tooLong);
      if (outcome instanceof LinkInPath) {
        links++;
        const { target } = await this.session.call(READLINK_INLINE, { file: outcome.file });
        const tail = done.concat(rest).slice(outcome.depth);
        // Links within links could outgrow a message, so from the second on each is entered by itself.
        rest = split(
          target,
          links > 1 && tail.length > 0 && !isDots(tail[0]) ? ['.', ...tail] : tail,
        );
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

  private async describe(
    names: Names,
    last: LastLink,
    wanted = STAT_ATTRIBUTES,
  ): Promise<FileAttributes | LinkInPath> {
    if (names.length === 0) {
      const root = { file: this.exportRoot, wanted };
      return (await this.session.call(GETATTR_INLINE, root)).attributes.values;
    }
    const [found, described] = await this.session.chain(
      this.lookUp(names),
      step(GETATTR_INLINE, { file: '', wanted }, ChainFlag.HANDLE),
    );
    if (!found.ok) return linkOrThrow(found);
    const { values } = resultOf(described).attributes;
    const leadsOn = last === 'follow' && values.type === ObjectType.SYMLINK;
    return leadsOn ? new LinkInPath(found.result.file, names.length) : values;
  }

  /** Checks that `names` lead to a directory, as `known` does. To find '.' or '..' there `searches` it. */
  private async enter(
    names: Names,
    known: Names,
    searches: boolean,
  ): Promise<LinkInPath | undefined> {
    if (names.length === known.length) return undefined;
    const [found, described, allowed] = await this.session.chain(
      this.lookUp(names),
      step(GETATTR_INLINE, { file: '', wanted: FOR_FINDING }, ChainFlag.HANDLE),
      step(ACCESS, { file: '', access: Access.LOOKUP }, ChainFlag.HANDLE),
    );
    if (!found.ok) return linkOrThrow(found);
    const { type } = resultOf(described).attributes.values;
    if (type === ObjectType.SYMLINK) return new LinkInPath(found.result.file, names.length);
    if (type !== ObjectType.DIRECTORY) throw new DafsError('ENOTDIR');
    // A fenced client gets no answer, and must still find its way to the list.
    if (searches && allowed.ok && allowed.result.access === 0) throw new DafsError('EACCES');
    return undefined;
  }
}

function tooLong(error: unknown): never {
  throw error instanceof MessageTooLong ? new DafsError('ENAMETOOLONG') : error;
}
