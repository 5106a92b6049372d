import { type ByteString } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { CREATE, LINK, REMOVE, RENAME } from '../../protocol/procedures/directories.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType, RemoveMode } from '../../protocol/types.js';
import { type NewObject, type Removal } from '../../storage/store.js';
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
    case 'regular':
      throw new Refusal(Status.BADTYPE);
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
    default: {
      const { type, major, minor } = object;
      refuseUnless(major < 2 ** 32 && minor < 2 ** 32);
      const number = type === 'blockDevice' ? ObjectType.BLOCK_DEVICE : ObjectType.CHARACTER_DEVICE;
      return { type: number, mode: DEFAULT_MODE, device: { major, minor } };
    }
  }
}

/** Refuses to take away the name of a file whose openers, or `unlessOpen`, forbid that. */
async function checkOpeners(
  { store, openFiles }: ServerContext,
  directory: FileHandle,
  name: ByteString,
  unlessOpen = false,
): Promise<void> {
  if (!unlessOpen && !openFiles.anyDeniesDelete) return;
  let file: FileHandle;
  try {
    ({ file } = await store.lookUp(directory, [name]));
  } catch (error) {
    if (error instanceof Refusal) return; // the change itself will say what is wrong, if anything is
    throw error;
  }
  const isKept = unlessOpen ? openFiles.isOpen(file) : openFiles.deniesDelete(file);
  refuseUnless(!isKept, Status.DENYDISP_CONFLICT);
}

export const entryHandlers: Handler[] = [
  handle(CREATE, async ({ file, name, object, attributes: { values } }, { session }) => {
    const { store } = session.server;
    refuseUnless(object.type === 'directory' || Object.keys(values).length === 0);
    const { size, mode, ...others } = changesOf(values);
    refuseUnless(size === undefined);
    const made = await store.create(file, name, objectOf(object, mode));
    if (changesAnything(others)) await store.setAttributes(made.file, others);
    return made;
  }),

  handle(REMOVE, async ({ file, name, mode }, { session: { server } }) => {
    const removal = REMOVALS.get(mode);
    refuseUnless(removal !== undefined);
    await checkOpeners(server, file, name, mode === RemoveMode.UNLESS_OPEN);
    return { changeInfo: await server.store.remove(file, name, removal) };
  }),

  handle(RENAME, async ({ source, oldName, file, name }, { session: { server } }) => {
    await checkOpeners(server, file, name);
    return server.store.rename(source, oldName, file, name);
  }),

  handle(LINK, async ({ source, file, name }, { session }) => ({
    changeInfo: await session.server.store.link(source, file, name),
  })),
];
