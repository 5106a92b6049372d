// Turns paths into names that the server can follow. The server follows no symbolic link and gives
// '.' and '..' no meaning, so that is done here, and as in a chroot: neither leads above the root.
import { unlessAborted } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { type Names, startsWith } from '../../base/names.js';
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
import { type Family } from '../cell/family.js';
import { type Link } from '../link.js';
import { resultOf } from '../session/session.js';
import { STAT_ATTRIBUTES } from './stats.js';

export type { Names };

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

/** Tries an operation on names from the root of a link. */
export type Attempt<T> = (names: Names, link: Link) => Promise<T | LinkInPath>;

/** A handle, and the link on which it holds. */
export interface Reached {
  readonly link: Link;
  readonly file: FileHandle;
}

/** A cell can change while it is being followed. */
const MAX_DETOURS = 64;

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

export function lookUpStep(
  { root }: Link,
  names: Names,
): Step<{ file: FileHandle; namesFound: number }> {
  return step(LOOKUP, { file: root, path: names });
}

async function describe(
  link: Link,
  names: Names,
  last: LastLink,
  wanted = STAT_ATTRIBUTES,
): Promise<FileAttributes | LinkInPath> {
  const { session, root } = link;
  if (names.length === 0)
    return (await session.call(GETATTR_INLINE, { file: root, wanted })).attributes.values;
  const [found, described] = await session.chain(
    lookUpStep(link, names),
    step(GETATTR_INLINE, { file: '', wanted }, ChainFlag.HANDLE),
  );
  if (!found.ok) return linkOrThrow(found);
  const { values } = resultOf(described).attributes;
  const leadsOn = last === 'follow' && values.type === ObjectType.SYMLINK;
  return leadsOn ? new LinkInPath(found.result.file, names.length) : values;
}

/** Checks that `names` lead to a directory. To find '.' or '..' there `searches` it. */
async function enter(searches: boolean, names: Names, link: Link): Promise<LinkInPath | undefined> {
  if (names.length === 0) return undefined;
  const [found, described, allowed] = await link.session.chain(
    lookUpStep(link, names),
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

/** `names` lead from the root of `link` to the symbolic link, and may continue past it. */
async function targetOf(
  link: Link,
  { file, depth }: LinkInPath,
  names: Names,
): Promise<ByteString> {
  const reply = await link.session.ask(step(READLINK_INLINE, { file }));
  if (reply.status !== Status.STALE) return resultOf(reply).target;
  // The link has been replaced. Look it up and read it in one chain, with no round trip between.
  const [, again] = await link.session.chain(
    lookUpStep(link, names.slice(0, depth)),
    step(READLINK_INLINE, { file: '' }, ChainFlag.HANDLE),
  );
  // If there is no link now, the first error (STALE) makes the caller retry.
  return resultOf(again.ok ? again : reply).target;
}

export class Resolver {
  constructor(
    private readonly family: Family,
    private readonly rootNames: Names = [],
  ) {}

  /** A resolver whose root is the directory at `path`. */
  async within(path: ByteString): Promise<Resolver> {
    const { names } = await this.walk(`${path}/`, () => Promise.resolve(undefined), false);
    return new Resolver(this.family, names);
  }

  stat(path: ByteString, last: LastLink): Promise<FileAttributes> {
    return this.resolve(path, (names, link) => describe(link, names, last));
  }

  /** Gives the type too, and the names that lead to the file: from the link's root, and all of them. */
  async find(
    path: ByteString,
    last: LastLink,
  ): Promise<Reached & { type: number | undefined; names: Names; allNames: Names }> {
    const attempt = async (names: Names, link: Link) => {
      const found = await describe(link, names, last, FOR_FINDING);
      return found instanceof LinkInPath
        ? found
        : { link, file: found.handle ?? '', type: found.type, names };
    };
    const { outcome, names: allNames } = await this.walk(path, attempt, false);
    return { ...outcome, allNames };
  }

  async directoryAt(path: ByteString): Promise<Reached> {
    const found = await this.find(path, 'follow');
    if (found.type !== ObjectType.DIRECTORY) throw new DafsError('ENOTDIR');
    return found;
  }

  /** The path, for this client, of names from the root of the server that it began with. */
  pathOf(names: Names): ByteString {
    const isWithin = startsWith(names, this.rootNames);
    return `/${names.slice(isWithin ? this.rootNames.length : 0).join('/')}`;
  }

  async realPath(path: ByteString): Promise<ByteString> {
    return this.pathOf((await this.find(path, 'follow')).allNames);
  }

  /** Runs one procedure on the file at `path`, chained to the LOOKUP that finds it. With `near`, only on that link. */
  async visit<Arguments extends { file: FileHandle }, Result>(
    path: ByteString,
    last: LastLink,
    procedure: Procedure<Arguments, Result>,
    input: NoInfer<Omit<Arguments, 'file'>>,
    near?: Link,
  ): Promise<Reached & { result: Result; allNames: Names }> {
    const attempt: Attempt<Reached & { result: Result }> = async (names, link) => {
      const { session, root } = link;
      if (near && near.fileset !== link.fileset) {
        const found = await describe(link, names, last, FOR_FINDING);
        if (found instanceof LinkInPath) return found;
        throw new DafsError(found.type === ObjectType.DIRECTORY ? 'EXDEV' : 'ENOTDIR');
      }
      const send = <const Steps extends readonly Step[]>(...steps: Steps) =>
        procedure.class === 'modifying' ? session.change(...steps) : session.chain(...steps);
      const own = step(procedure, { ...input, file: root } as unknown as Arguments);
      if (names.length === 0) return { link, file: root, result: resultOf((await send(own))[0]) };
      const guards = last === 'follow' ? [NO_LINK] : [];
      const [found, ...others] = await send(lookUpStep(link, names), ...guards, {
        ...own,
        inherits: ChainFlag.HANDLE,
      });
      if (!found.ok) return linkOrThrow(found);
      const { file } = found.result;
      if (others[0].status === Status.SAME) return new LinkInPath(file, names.length);
      return { link, file, result: others.map(resultOf<unknown>).at(-1) as Result };
    };
    const { outcome, names: allNames } = await this.walk(path, attempt, false);
    return { ...outcome, allNames };
  }

  /** The link for `path` and the names from its root, if that is at hand and can follow them as they stand. */
  plainWay(path: ByteString): { link: Link; names: Names } | undefined {
    if (path === '' || path.length > MAX_PATH_BYTES) return undefined;
    const own = split(path);
    if (own.some(isDots)) return undefined;
    const names = this.rootNames.length === 0 ? own : this.rootNames.concat(own);
    const { fileset, depth } = this.family.atlas.follow(undefined, names);
    const link = this.family.readyLinkOf(fileset);
    return link && { link, names: depth === 0 ? names : names.slice(depth) };
  }

  /** As that of the link which the path is known to lead to. */
  connected(path: ByteString, signal: AbortSignal | undefined): Promise<unknown> | undefined {
    if (!signal) return undefined;
    const { fileset } = this.family.atlas.follow(undefined, this.rootNames.concat(split(path)));
    const link = this.family.linkOf(fileset);
    return link instanceof Promise ? unlessAborted(link, signal) : link.connected(signal);
  }

  /** With `createsFile`, a path that ends in a slash is refused, as open(2) does with O_CREAT. */
  async resolve<T>(path: ByteString, attempt: Attempt<T>, createsFile = false): Promise<T> {
    return (await this.walk(path, attempt, createsFile)).outcome;
  }

  private async walk<T>(
    path: ByteString,
    attempt: Attempt<T>,
    createsFile: boolean,
  ): Promise<{ outcome: T; names: Names }> {
    checkPathLength(path);
    const { family } = this;
    let done = this.rootNames;
    let rest = split(path);
    let isRefused = false;
    for (let links = 0, detours = 0; links <= MAX_LINKS;) {
      if (createsFile && rest.at(-1) === SLASH && rest.length > 1 && !isDots(rest.at(-2))) {
        isRefused = true; // unless the way to its directory fails first
        rest = [...rest.slice(0, -2), '.'];
      }
      const dots = rest.findIndex(isDots);
      if (dots < 0 && isRefused) throw new DafsError('EISDIR');
      const names = done.concat(dots < 0 ? rest : rest.slice(0, dots));
      let outcome: T | LinkInPath | undefined;
      const { fileset, depth } = family.atlas.follow(undefined, names);
      const link = family.readyLinkOf(fileset);
      if (dots !== 0) {
        if (!link) {
          await family.linkOf(fileset);
          continue; // the way may have turned out to be an old one
        }
        const within = depth === 0 ? names : names.slice(depth);
        try {
          outcome = await (dots < 0
            ? attempt(within, link)
            : enter(rest[dots] !== SLASH, within, link));
        } catch (error) {
          if (
            detours++ < MAX_DETOURS &&
            (await family.findDetour(link, within, error).catch(tooLong))
          )
            continue;
          tooLong(error);
        }
      }
      if (outcome instanceof LinkInPath) {
        links++;
        const target = await targetOf(link as Link, outcome, names.slice(depth));
        const tail = done.concat(rest).slice(depth + outcome.depth);
        // Links within links could outgrow a message, so from the second on each is entered by itself.
        rest = split(
          target,
          links > 1 && tail.length > 0 && !isDots(tail[0]) ? ['.', ...tail] : tail,
        );
        done = target.startsWith('/') ? this.rootNames : names.slice(0, depth + outcome.depth - 1);
      } else if (dots < 0) {
        return { outcome: outcome as T, names };
      } else {
        const goesUp = rest[dots] === '..' && names.length > this.rootNames.length;
        done = goesUp ? names.slice(0, -1) : names;
        rest = rest.slice(dots + 1);
      }
    }
    throw new DafsError('ELOOP');
  }
}

function tooLong(error: unknown): never {
  throw error instanceof MessageTooLong ? new DafsError('ENAMETOOLONG') : error;
}
