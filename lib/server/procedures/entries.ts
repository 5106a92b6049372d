import { type ByteString } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { CREATE, LINK, REMOVE, RENAME } from '../../protocol/procedures/directories.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType, RemoveMode } from '../../protocol/types.js';
import { type NewObject, type Removal, type Store } from '../../storage/store.js';
import { type ServerContext } from '../context.js';
import { type Handler } from '../request.js';
import { changesAnything, changesOf } from '../settable.js';
import { handle } from './handle.js';

type Creation = ValueOf<typeof CREATE.arguments>;

const DEFAULT_DIRECTORY_MODE = 0o755;
const DEFAULT_MODE = 0o644;

const REMOVALS = new Map<number, Removal>([
  [RemoveMode.UNCHECKED, 'anything'],
  [RemoveMode.UNLESS_OPEN, 'anything'],
  [RemoveMode.NO_DIRECTORY, 'noDirectory'],
  [RemoveMode.ONLY_DIRECTORY, 'onlyDirectory'],
]);

function objectOf(object: Creation['object'], mode: number | undefined): NewObject {
  switch (object.type) {
    case 'directory':
      return { type: ObjectType.DIRECTORY, mode: mode ?? DEFAULT_DIRECTORY_MODE };
    case 'symlink':
      return { type: ObjectType.SYMLINK, mode: 0o777, target: object.target };
    case 'socket':
    case 'fifo':
      return {
        type: object.type === 'fifo' ? ObjectType.FIFO : ObjectType.SOCKET,
        mode: DEFAULT_MODE,
      };
    case 'blockDevice':
    case 'characterDevice': {
      const { type, major, minor } = object;
      refuseUnless(major < 2 ** 32 && minor < 2 ** 32);
      const number = type === 'blockDevice' ? ObjectType.BLOCK_DEVICE : ObjectType.CHARACTER_DEVICE;
      return { type: number, mode: DEFAULT_MODE, device: { major, minor } };
    }
    default:
      throw new Refusal(Status.BADTYPE);
  }
}

/** Undefined if the name leads nowhere. The change itself will say why, if that matters to it. */
async function fileNamed(
  store: Store,
  directory: FileHandle,
  name: ByteString,
): Promise<FileHandle | undefined> {
  try {
    return (await store.lookUp(directory, [name])).file;
  } catch (error) {
    if (error instanceof Refusal) return undefined;
    throw error;
  }
}

/** The file with this name, if its openers, or `unlessOpen`, forbid taking the name away. */
async function keptFile(
  { store, openFiles }: ServerContext,
  directory: FileHandle,
  name: ByteString,
  unlessOpen = false,
): Promise<FileHandle | undefined> {
  if (!unlessOpen && !openFiles.anyDeniesDelete) return undefined;
  const file = await fileNamed(store, directory, name);
  if (file === undefined) return undefined;
  return (unlessOpen ? openFiles.isOpen(file) : openFiles.deniesDelete(file)) ? file : undefined;
}

export const entryHandlers: Handler[] = [
  handle(CREATE, async ({ file, name, object, attributes }, { session }) => {
    const { store } = session.server;
    refuseUnless(object.type === 'directory' || Object.keys(attributes.values).length === 0);
    const { size, mode, ...others } = changesOf(attributes);
    refuseUnless(size === undefined);
    const made = await store.create(file, name, objectOf(object, mode));
    if (changesAnything(others)) await store.setAttributes(made.file, others);
    return made;
  }),

  handle(REMOVE, async ({ file, name, mode }, { session: { server } }) => {
    const removal = REMOVALS.get(mode);
    refuseUnless(removal !== undefined);
    const kept = await keptFile(server, file, name, mode === RemoveMode.UNLESS_OPEN);
    refuseUnless(kept === undefined, Status.DENYDISP_CONFLICT);
    return { changeInfo: await server.store.remove(file, name, removal) };
  }),

  handle(RENAME, async ({ source, oldName, file, name }, { session: { server } }) => {
    const kept = await keptFile(server, file, name);
    // A rename between two names of one file changes nothing.
    refuseUnless(
      kept === undefined || kept === (await fileNamed(server.store, source, oldName)),
      Status.DENYDISP_CONFLICT,
    );
    return server.store.rename(source, oldName, file, name);
  }),

  handle(LINK, async ({ source, file, name }, { session }) => ({
    changeInfo: await session.server.store.link(source, file, name),
  })),
];
