// readFile and writeFile by path. A file that fits in a message takes one round trip.
import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { ChainFlag } from '../../protocol/chaining.js';
import { APPEND_INLINE, READ_INLINE, WRITE_INLINE } from '../../protocol/procedures/data.js';
import { CLOSE } from '../../protocol/procedures/files.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { NO_STATE_ID, Stability } from '../../protocol/types.js';
import { type Reply, type Step, step } from '../../transport/call.js';
import { type Path } from '../arguments.js';
import { inlineRoom } from '../io/piece.js';
import {
  chunkBytes,
  type EncodingOptions,
  type FileData,
  isChunk,
  readToEnd,
  writeAll,
} from '../io/whole-file.js';
import { type Link } from '../link.js';
import { isClosed, OpenFile } from '../open-file.js';
import { type Holding } from '../recovery/holding.js';
import { type OpenMode } from './open-flags.js';
import { openAndThen, type Opened, openPath } from './opening.js';
import { LinkInPath, linkOrThrow, lookUpStep } from './resolver.js';
import { staleAsInDoubt, systemCall, usingPath } from './system-call.js';

const THE_OPEN_FILE = ChainFlag.HANDLE | ChainFlag.STATE_ID;
const INHERITED = { file: '', stateId: NO_STATE_ID };

/** Undefined if it is not a small regular file. A read without a state id needs no OPEN or CLOSE. */
function readSmall({ resolver, counters }: Link, path: Path): Promise<Buffer | undefined> {
  return resolver.resolve(path.bytes, async (names, link) => {
    if (names.length === 0) return undefined;
    const { session } = link;
    const read = step(
      READ_INLINE,
      { ...INHERITED, position: 0, length: inlineRoom(session, false), hint: 0 },
      ChainFlag.HANDLE,
    );
    const [found, reply] = await session.chain(lookUpStep(link, names), read);
    if (!found.ok) return linkOrThrow(found);
    if (reply.status === Status.SYMLINK) return new LinkInPath(found.result.file, names.length);
    if (!reply.ok || !reply.result.endOfFile) return undefined;
    const { data } = reply.result;
    counters.bytesRead += data.length;
    counters.bytesCopied += data.length;
    return data;
  });
}

export async function readWhole(
  link: Link,
  path: Path,
  mode: OpenMode,
  settings: EncodingOptions,
): Promise<Buffer | string> {
  const isPlain = !(mode.write || mode.create || mode.truncate || mode.noFollow || mode.directory);
  const small = isPlain ? await systemCall('open', path, () => readSmall(link, path)) : undefined;
  if (small) return settings.encoding ? small.toString(settings.encoding) : small;
  const read = (file: OpenFile): Promise<Buffer | string> =>
    file.closingAfter(() => {
      file.checkAllowed(false);
      return readToEnd(file, { position: 0 }, settings);
    });
  return usingPath(
    () => openPath(link, path, mode),
    (file) => (mode.exclusive ? read(file).catch(staleAsInDoubt) : read(file)),
  );
}

/** Opens the file, writes `data` and closes it in one chain. */
function sendSmall(
  home: Link,
  path: Path,
  mode: OpenMode,
  data: Uint8Array,
  flush: boolean,
): Promise<Opened> {
  const common = {
    ...INHERITED,
    length: data.length,
    padded: false,
    hint: 0,
    data: Buffer.from(data),
  };
  const write = mode.append
    ? step(APPEND_INLINE, { ...common, stability: Stability.DATA_SYNC }, THE_OPEN_FILE)
    : step(
        WRITE_INLINE,
        { ...common, position: 0, stability: flush ? Stability.FILE_SYNC : mode.stability },
        THE_OPEN_FILE,
      );
  const close = step(CLOSE, INHERITED, THE_OPEN_FILE);
  const stepsFor = (link: Link, holding: Holding): Step[] => {
    if (data.length > inlineRoom(link.session, true)) return [];
    const noteWritten = ({
      ok,
      result,
    }: Reply<{ stability: number; verifier: ByteString }>): void => {
      if (ok && result.stability === Stability.UNSTABLE)
        holding.writes.noteUnstable(result.verifier);
    };
    const noteClosed = ({ status }: Reply<unknown>): void => {
      if (status !== Status.CHAIN_BROKEN) link.holdings.delete(holding);
    };
    return [
      { ...write, observe: noteWritten },
      { ...close, observe: noteClosed },
    ];
  };
  return systemCall('open', path, () => openAndThen(home, path, mode, stepsFor));
}

/** Returns how much `sendSmall` has written. */
async function finishSmall(
  { link, holding, replies }: Opened,
  path: Path,
  mode: OpenMode,
  data: Uint8Array,
): Promise<number> {
  if (replies.length === 0) {
    // The server that has the file takes smaller messages.
    await new OpenFile(link, path.text, mode, holding).close();
    return 0;
  }
  const [written, closed] = replies as [Reply<{ length?: number }>, Reply<unknown>];
  if (!written.ok) {
    // The write's error is the one that explains.
    await new OpenFile(link, path.text, mode, holding).close().catch(doNothing);
    throw errorOfStatus(written.status, 'write', path.text);
  }
  if (!isClosed(closed)) staleAsInDoubt(errorOfStatus(closed.status, 'close', path.text));
  holding.writes.report();
  const { length = data.length } = written.result;
  link.counters.bytesWritten += length;
  link.counters.bytesCopied += length;
  return length;
}

export async function writeWhole(
  link: Link,
  path: Path,
  mode: OpenMode,
  contents: FileData,
  settings: EncodingOptions & { flush?: boolean | undefined },
): Promise<void> {
  const { flush = false } = settings;
  const bytes = isChunk(contents) ? chunkBytes(contents, settings.encoding) : undefined;
  const isSmall = bytes && bytes.length > 0 && bytes.length <= inlineRoom(link.session, true);
  const away = link.resolver.connected(path.bytes, settings.signal);
  if (away) await away;
  // A file that is replaced while the server restarts takes what was written with it. The call starts
  // again with the new file, unless that would repeat a creation, a part of an append, or an iterable.
  const mayRepeat =
    bytes && !mode.exclusive && (!mode.append || bytes.length <= link.session.limits.transferBytes);
  const guarded = <T>(work: Promise<T>): Promise<T> =>
    mayRepeat ? work : work.catch(staleAsInDoubt);
  const fitsChain = isSmall && mode.write && mode.create;
  if (fitsChain) {
    const written = await usingPath(
      () => sendSmall(link, path, mode, bytes, flush),
      (opened) => guarded(finishSmall(opened, path, mode, bytes)),
    );
    if (written === bytes.length) return;
  }
  const write = async (file: OpenFile): Promise<void> => {
    if (bytes?.length !== 0) file.checkAllowed(true);
    await writeAll(file, { position: 0 }, bytes ?? contents, settings);
    if (!flush) return;
    // An append that has been answered must not be made again.
    await file.sync().catch(mode.append ? staleAsInDoubt : undefined);
  };
  // After a short write in the chain, an ordinary open and write report the cause.
  await usingPath(
    () => openPath(link, path, fitsChain ? { ...mode, exclusive: false } : mode),
    (file) => guarded(file.closingAfter(() => write(file))),
  );
}
