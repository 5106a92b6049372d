import { type ByteString } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { CREATE, LINK, REMOVE, RENAME } from '../../protocol/procedures/directories.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType, RemoveMode, UNKNOWN_CHANGE } from '../../protocol/types.js';
import { entryToChange, type Found, type NewObject, type Removal } from '../../storage/store.js';
import { Claim } from '../clients/claims.js';
import { discardIfUnreachable } from '../files/shares.js';
import { afterCreation, makeStable, once, spotOf, syncFileOrFileSystem } from '../once/intents.js';
import { type Handler, type Request } from '../request.js';
import { type Session } from '../session.js';
import { changesAnything, changesOf } from '../settable.js';
import { type Intent } from '../state/records.js';
import { handle } from './handle.js';

type Creation = ValueOf<typeof CREATE.arguments>;
type Renaming = ValueOf<typeof RENAME.arguments>;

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
        mode: mode ?? DEFAULT_MODE,
      };
    case 'blockDevice':
    case 'characterDevice': {
      const { type, major, minor } = object;
      refuseUnless(major < 2 ** 32 && minor < 2 ** 32);
      const number = type === 'blockDevice' ? ObjectType.BLOCK_DEVICE : ObjectType.CHARACTER_DEVICE;
      return { type: number, mode: mode ?? DEFAULT_MODE, device: { major, minor } };
    }
    default:
      throw new Refusal(Status.BADTYPE);
  }
}

/** Undefined if the name leads nowhere. The change itself will say why, if that matters to it. */
async function entryOf(
  { store }: Request,
  directory: FileHandle,
  name: ByteString,
): Promise<Found | undefined> {
  const isStored = !store.isAttribute(directory) && !store.isGuest(directory);
  return isStored ? entryToChange(store.plain, directory, name) : undefined;
}

function handlesOf(...entries: (Found | undefined)[]): FileHandle[] {
  return entries.flatMap((entry) => entry?.file ?? []);
}

/** Throws a Refusal if the file's openers, or `unlessOpen`, forbid taking its name away. */
async function checkRemovable(
  session: Session,
  { file }: Found,
  unlessOpen: boolean,
): Promise<void> {
  const { grace, files, clients } = session.server;
  if (!grace.isOver)
    await (unlessOpen
      ? grace.over(session, file)
      : grace.clearOf(session, Claim.DENY_DELETE, file));
  for (const { share, client } of [...(files.find(file)?.opens ?? [])]) {
    if (!unlessOpen && !share.deniesDelete) continue;
    refuseUnless(client.hasLapsed, Status.DENYDISP_CONFLICT);
    await session.unlessClosed(clients.expire(client, file));
  }
}

/** Runs a change that takes the entry's name away, and tidies up if that was the file's last. */
function unnaming<T>(
  request: Request,
  directory: FileHandle,
  name: ByteString,
  entry: Found | undefined,
  change: () => Promise<T>,
): Promise<T> {
  if (!entry) return change();
  const { server } = request.session;
  return server.files.using(entry.file, (state) =>
    state.nameGate.alone(async () => {
      const isLast =
        entry.attributes.type === ObjectType.DIRECTORY ||
        (await entryOf(request, directory, name))?.attributes.links === 1;
      const result = await change();
      state.isNameless ||= isLast;
      await discardIfUnreachable(server, state).catch(server.onFault);
      return result;
    }),
  );
}

/** Or a power cut could leave the new name on an empty file. */
async function syncData({ store }: Request, { file, attributes }: Found): Promise<void> {
  if (attributes.type !== ObjectType.REGULAR || store.isReadOnly(file)) return;
  await syncFileOrFileSystem(store, file);
}

async function create(
  request: Request,
  { file, name, object, attributes }: Creation,
): Promise<ValueOf<typeof CREATE.result>> {
  const { server, client } = request.session;
  const { store } = request;
  const { fences } = server;
  // A device that got its mode only afterwards would be open to all for a moment.
  const isAllowed = (key: string): boolean => key === 'mode' && object.type !== 'symlink';
  refuseUnless(object.type === 'directory' || Object.keys(attributes.values).every(isAllowed));
  const { size, mode, ...others } = changesOf(attributes);
  refuseUnless(size === undefined);
  const wanted = objectOf(object, mode);
  const existing = await entryOf(request, file, name);
  const intent = (): Intent | undefined =>
    existing
      ? undefined
      : { kind: 'made', directory: spotOf(store, file), name, type: wanted.type };
  const plan = {
    procedure: CREATE,
    file,
    intent,
    expected: { file: '', changeInfo: UNKNOWN_CHANGE },
  };
  return fences.guard(client, [file], () =>
    once(request, plan, async () => {
      const made = await store.create(file, name, wanted);
      // The store gives the parent's handle if another process has removed the new object already.
      if (changesAnything(others) && made.file !== file)
        await afterCreation(() => store.setAttributes(made.file, others));
      await makeStable(store, file);
      return made;
    }),
  );
}

async function remove(
  request: Request,
  { file, name, mode }: ValueOf<typeof REMOVE.arguments>,
): Promise<ValueOf<typeof REMOVE.result>> {
  const { session } = request;
  const { server } = session;
  const { store } = request;
  const { fences } = server;
  const removal = REMOVALS.get(mode);
  refuseUnless(removal !== undefined);
  const entry = await entryOf(request, file, name);
  if (entry) await checkRemovable(session, entry, mode === RemoveMode.UNLESS_OPEN);
  const intent = (): Intent | undefined =>
    entry && {
      kind: 'removed',
      directory: spotOf(store, file),
      name,
      fileId: String(entry.attributes.fileId),
    };
  const plan = { procedure: REMOVE, file, intent, expected: { changeInfo: UNKNOWN_CHANGE } };
  return unnaming(request, file, name, entry, () =>
    fences.guard(session.client, [file, ...handlesOf(entry)], () =>
      once(request, plan, async () => {
        const changeInfo = await store.remove(file, name, removal);
        await makeStable(store, file);
        return { changeInfo };
      }),
    ),
  );
}

async function rename(
  request: Request,
  { source, oldName, file, name }: Renaming,
): Promise<ValueOf<typeof RENAME.result>> {
  const { session } = request;
  const { server } = session;
  const { store } = request;
  const { fences } = server;
  const [found, there] = await Promise.all([
    entryOf(request, source, oldName),
    entryOf(request, file, name),
  ]);
  // A rename between two names of one file changes nothing.
  const [moved, replaced] = found?.file === there?.file ? [] : [found, there];
  if (replaced) await checkRemovable(session, replaced, false);
  if (moved && replaced) await syncData(request, moved);
  const intent = (): Intent | undefined =>
    moved && {
      kind: 'named',
      directory: spotOf(store, file),
      name,
      fileId: String(moved.attributes.fileId),
      from: spotOf(store, source),
    };
  const plan = {
    procedure: RENAME,
    file,
    intent,
    expected: { source: UNKNOWN_CHANGE, target: UNKNOWN_CHANGE },
  };
  return unnaming(request, file, name, replaced, () =>
    fences.guard(session.client, [source, file, ...handlesOf(found, there)], () =>
      once(request, plan, async () => {
        const changes = await store.rename(source, oldName, file, name);
        await makeStable(store, file, source);
        return changes;
      }),
    ),
  );
}

async function link(
  request: Request,
  { source, file, name }: ValueOf<typeof LINK.arguments>,
): Promise<ValueOf<typeof LINK.result>> {
  const { server, client } = request.session;
  const { store } = request;
  const { fences } = server;
  const linked = await store.lookUp(source, []);
  const existing = await entryOf(request, file, name);
  if (!existing) await syncData(request, linked);
  const intent = (): Intent | undefined =>
    existing
      ? undefined
      : {
          kind: 'named',
          directory: spotOf(store, file),
          name,
          fileId: String(linked.attributes.fileId),
        };
  const plan = { procedure: LINK, file, intent, expected: { changeInfo: UNKNOWN_CHANGE } };
  const change = (): Promise<ValueOf<typeof LINK.result>> =>
    once(request, plan, async () => {
      const changeInfo = await store.link(source, file, name);
      await makeStable(store, file);
      return { changeInfo };
    });
  return server.files.using(source, ({ nameGate }) =>
    nameGate.alone(() => fences.guard(client, [source, file], change)),
  );
}

/** Runs `change` while no other request can alter the names that it concerns. */
function withNames<Input extends { file: FileHandle; name: ByteString }, Result>(
  change: (request: Request, input: Input) => Promise<Result>,
  otherNames: (input: Input) => ByteString[] = () => [],
): (input: Input, request: Request) => Promise<Result> {
  return (input, request) =>
    request.session.server.names.alone([input.file + input.name, ...otherNames(input)], () =>
      change(request, input),
    );
}

export const entryHandlers: Handler[] = [
  handle(CREATE, withNames(create)),
  handle(REMOVE, withNames(remove)),
  handle(
    RENAME,
    withNames(rename, ({ source, oldName }) => [source + oldName]),
  ),
  handle(LINK, withNames(link)),
];
