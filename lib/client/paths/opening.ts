// Opens files by their paths.
import { doNothing } from '../../base/abort.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { fileAttributes } from '../../protocol/attributes.js';
import { type ValueOf } from '../../protocol/layout.js';
import { OPEN } from '../../protocol/procedures/files.js';
import { OFFERS_REFERENCES } from '../../protocol/references.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { ObjectType, ShareAccess, ShareKeyType } from '../../protocol/types.js';
import { type Reply, type Step, step } from '../../transport/call.js';
import { type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { OpenFile } from '../open-file.js';
import { Holding } from '../recovery/holding.js';
import { Asking } from '../references/references.js';
import { resultOf } from '../session/session.js';
import { type OpenMode } from './open-flags.js';
import { type LinkInPath, linkOrThrow, type Names } from './resolver.js';
import { systemCall } from './system-call.js';

type OpenArguments = ValueOf<typeof OPEN.arguments>;
type OpenResult = ValueOf<typeof OPEN.result>;

let lastOwner = 0;

/** An OPEN, and what it is to give. The client holds that from the moment of the reply. */
export function openStep(
  link: Link,
  claim: OpenArguments['claim'],
  mode: OpenMode,
  names: Names | undefined,
): { holding: Holding; step: Step<OpenResult> } {
  const attributes = fileAttributes.blockOf({
    mode: mode.permissions,
    ...(mode.truncate && { size: 0n }),
  });
  const how = { type: mode.exclusive ? 'guarded' : 'unchecked', attributes } as const;
  const terms = {
    denyDelete: false,
    owner: String(++lastOwner), // each open file stands by itself
    access: (mode.read ? ShareAccess.READ : 0) | (mode.write ? ShareAccess.WRITE : 0),
    deny: mode.deny ?? 0,
    shareKeyType: mode.shareKey === undefined ? ShareKeyType.NONE : ShareKeyType.BOTH,
    shareKey: mode.shareKey ?? 0n,
  };
  const holding = new Holding(terms, names);
  const request = step(OPEN, {
    ...terms,
    claim,
    creation: mode.create ? { type: 'create', how } : { type: 'none' },
  });
  request.observe = ({ ok, result }) => {
    if (!ok) return;
    holding.identify(result.file, result.stateId);
    holding.version = result.changeInfo;
    if ((result.flags & OFFERS_REFERENCES) !== 0) holding.asking = new Asking();
    link.hold(holding);
  };
  return { holding, step: request };
}

export interface Opened {
  link: Link;
  holding: Holding;
  replies: Reply<unknown>[];
}

/** Sends the OPEN that reaches `path`, with the steps that `next` gives chained to it. */
export function openAndThen(
  { resolver }: Link,
  path: Path,
  mode: OpenMode,
  next?: (link: Link, holding: Holding) => Step[],
): Promise<Opened> {
  const attempt = async (names: Names, link: Link): Promise<Opened | LinkInPath> => {
    const { session } = link;
    if (names.length === 0) throw new DafsError(mode.exclusive ? 'EEXIST' : 'EISDIR');
    const { holding, step: first } = openStep(
      link,
      { type: 'path', file: link.root, path: names },
      mode,
      names,
    );
    const sent =
      mode.create || next
        ? session.change(first, ...(next?.(link, holding) ?? []))
        : session.chain(first);
    const [reply, ...replies] = await sent.catch((error: unknown) => {
      link.abandon(holding);
      throw error;
    });
    if (reply.ok) return { link, holding, replies };
    const found = linkOrThrow(reply);
    if (mode.noFollow && found.depth === names.length) throw new DafsError('ELOOP');
    return found;
  };
  return resolver.resolve(path.bytes, attempt, mode.create);
}

/** The protocol opens no directory, but its handle serves for all that can be done with one. */
async function openDirectory({ resolver }: Link, path: Path, mode: OpenMode): Promise<OpenFile> {
  const { link, type, file, names } = await resolver.find(
    path.bytes,
    mode.noFollow ? 'keep' : 'follow',
  );
  if (type !== ObjectType.DIRECTORY) throw new DafsError('ENOTDIR');
  if (mode.write || mode.create || mode.truncate) throw new DafsError('EISDIR');
  if ((mode.deny ?? 0) !== 0 || mode.shareKey !== undefined)
    throw new DafsError('EISDIR', "only a regular file can be opened with 'deny' or 'shareKey'");
  const holding = new Holding(undefined, names);
  holding.identify(file);
  link.hold(holding);
  return new OpenFile(link, path.text, { ...mode, directory: true }, holding);
}

/** For a path that led to a directory a moment ago. */
function startAgainIfReplaced(error: unknown): never {
  throw hasCode(error, 'ENOTDIR') ? errorOfStatus(Status.STALE) : error;
}

export function openPath(link: Link, path: Path, mode: OpenMode): Promise<OpenFile> {
  return systemCall('open', path, async () => {
    if (mode.directory) return openDirectory(link, path, mode);
    let file: OpenFile;
    try {
      const opened = await openAndThen(link, path, mode);
      file = new OpenFile(opened.link, path.text, mode, opened.holding);
    } catch (error) {
      if (hasCode(error, 'EISDIR') && !mode.write && !mode.create)
        return openDirectory(link, path, mode).catch(startAgainIfReplaced);
      throw error;
    }
    if (mode.truncate && !mode.create) {
      await file.setAttributes({ size: 0n }).catch(async (error: unknown) => {
        await file.close().catch(doNothing); // The first error is the one that explains.
        throw error;
      });
    }
    return file;
  });
}

/** A file with no name, on the file system of `directory`. */
export function openUnlinked(
  { resolver }: Link,
  directory: Path,
  mode: OpenMode,
): Promise<OpenFile> {
  return systemCall('open', directory, async () => {
    const { link, file } = await resolver.directoryAt(directory.bytes);
    const { holding, step: request } = openStep(link, { type: 'unlinked', file }, mode, undefined);
    resultOf(await link.session.ask(request));
    return new OpenFile(link, directory.text, mode, holding);
  });
}
