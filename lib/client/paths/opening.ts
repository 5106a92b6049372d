// Opens files by their paths.
import { doNothing } from '../../base/abort.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { fileAttributes } from '../../protocol/attributes.js';
import { type ValueOf } from '../../protocol/layout.js';
import { OPEN } from '../../protocol/procedures/files.js';
import { NO_STATE_ID, ObjectType, ShareAccess } from '../../protocol/types.js';
import { type Reply, type Step, step } from '../../transport/call.js';
import { type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { OpenFile } from '../open-file.js';
import { resultOf } from '../session/session.js';
import { type OpenMode } from './open-flags.js';
import { type LinkInPath, linkOrThrow, type Names } from './resolver.js';
import { systemCall } from './system-call.js';

type OpenArguments = ValueOf<typeof OPEN.arguments>;
type OpenResult = ValueOf<typeof OPEN.result>;

let lastOwner = 0;

export function openStep(claim: OpenArguments['claim'], mode: OpenMode): Step<OpenResult> {
  const attributes = fileAttributes.blockOf({
    mode: mode.permissions,
    ...(mode.truncate && { size: 0n }),
  });
  const how = { type: mode.exclusive ? 'guarded' : 'unchecked', attributes } as const;
  return step(OPEN, {
    claim,
    creation: mode.create ? { type: 'create', how } : { type: 'none' },
    denyDelete: false,
    owner: String(++lastOwner), // each open file stands by itself
    access: (mode.read ? ShareAccess.READ : 0) | (mode.write ? ShareAccess.WRITE : 0),
    deny: 0,
    shareKeyType: 0,
    shareKey: 0n,
  });
}

/** Sends the OPEN that reaches `path`, with `next` chained to it. */
export function openAndThen(
  { resolver, session }: Link,
  path: Path,
  mode: OpenMode,
  ...next: Step[]
): Promise<{ opened: OpenResult; replies: Reply<unknown>[] }> {
  const attempt = async (
    names: Names,
  ): Promise<{ opened: OpenResult; replies: Reply<unknown>[] } | LinkInPath> => {
    if (names.length === 0) throw new DafsError(mode.exclusive ? 'EEXIST' : 'EISDIR');
    const first = openStep({ type: 'path', file: resolver.exportRoot, path: names }, mode);
    const [reply, ...replies] = await (mode.create || next.length > 0
      ? session.change(first, ...next)
      : session.chain(first));
    if (reply.ok) return { opened: reply.result, replies };
    const found = linkOrThrow(reply);
    if (mode.noFollow && found.depth === names.length) throw new DafsError('ELOOP');
    return found;
  };
  return resolver.resolve(path.bytes, attempt, mode.create);
}

/** The protocol opens no directory, but its handle serves for all that can be done with one. */
async function openDirectory(link: Link, path: Path, mode: OpenMode): Promise<OpenFile> {
  const { type, handle = '' } = await link.resolver.stat(
    path.bytes,
    mode.noFollow ? 'keep' : 'follow',
  );
  if (type !== ObjectType.DIRECTORY) throw new DafsError('ENOTDIR');
  if (mode.write || mode.create || mode.truncate) throw new DafsError('EISDIR');
  return new OpenFile(
    link,
    path.text,
    { ...mode, directory: true },
    { file: handle, stateId: NO_STATE_ID },
  );
}

export function openPath(link: Link, path: Path, mode: OpenMode): Promise<OpenFile> {
  return systemCall('open', path, async () => {
    if (mode.directory) return openDirectory(link, path, mode);
    let file: OpenFile;
    try {
      file = new OpenFile(link, path.text, mode, (await openAndThen(link, path, mode)).opened);
    } catch (error) {
      if (hasCode(error, 'EISDIR') && !mode.write && !mode.create)
        return openDirectory(link, path, mode);
      throw error;
    }
    if (mode.truncate && !mode.create) {
      await file.setAttributes({ size: 0n }).catch(async (error: unknown) => {
        await file.close().catch(doNothing);
        throw error;
      });
    }
    return file;
  });
}

/** A file with no name, on the file system of `directory`. */
export function openUnlinked(link: Link, directory: Path, mode: OpenMode): Promise<OpenFile> {
  return systemCall('open', directory, async () => {
    const { type, handle = '' } = await link.resolver.stat(directory.bytes, 'follow');
    if (type !== ObjectType.DIRECTORY) throw new DafsError('ENOTDIR');
    const [reply] = await link.session.chain(openStep({ type: 'unlinked', file: handle }, mode));
    return new OpenFile(link, directory.text, mode, resultOf(reply));
  });
}
