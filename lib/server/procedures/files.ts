import { STAT, type Summary, summaryOf } from '../../protocol/procedures/stat.js';
import { byteString } from '../../protocol/layout.js';
import {
  GET_ROOT_HANDLE,
  LOOKUP,
  LOOKUPP,
  OPENATTR,
  READLINK_DIRECT,
  READLINK_INLINE,
} from '../../protocol/procedures/files.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { type PartlyFound, type Place } from '../../storage/store.js';
import { type Handler, type Request } from '../request.js';
import { deliver } from './direct.js';
import { handle, PAST_FENCES } from './handle.js';

/** A number is the status of a failure. */
function summarize(
  {
    store,
    session: {
      server: { fences },
      client,
    },
  }: Request,
  directory: FileHandle,
  path: Place,
): Promise<Summary | number> {
  if (fences.isEmpty) return store.summarize(directory, path);
  return Promise.resolve(store.lookUp(directory, path)).then(({ file, attributes }) =>
    fences.admits(client, file) ? summaryOf(attributes) : Status.FENCED,
  );
}

export const fileHandlers: Handler[] = [
  handle(GET_ROOT_HANDLE, (_, { store, session: { server, client } }) =>
    server.cell && client.fileset !== undefined
      ? server.cell.rootOf(client.fileset).then((file) => ({ file }))
      : { file: store.rootOf(store.root) },
  ),

  handle(
    LOOKUP,
    async ({ file, path }, { store, chain }) => {
      refuseUnless(path.length > 0);
      const found = await store.lookUp(file, path);
      chain?.noteFound(found);
      return { file: found.file, namesFound: path.length };
    },
    {
      ...PAST_FENCES,
      refuse: ({ status, result }) => ({ status, result: result as PartlyFound | undefined }),
    },
  ),

  {
    procedure: STAT,
    needsSession: true,
    ...PAST_FENCES,
    run(request: Request): void {
      const { file, path } = request.readArguments(STAT);
      summarize(request, file, path).then(
        (found) => {
          if (typeof found === 'number') request.replyStatus(found);
          else request.reply(STAT, found);
        },
        (error: unknown) => {
          request.fail(error);
        },
      );
    },
  },

  handle(
    LOOKUPP,
    async ({ file }, { store }) => {
      const { type } = (await store.lookUp(file, [])).attributes;
      refuseUnless(
        type === ObjectType.DIRECTORY || type === ObjectType.ATTRIBUTE_DIRECTORY,
        Status.NOTDIR,
      );
      const parent = await store.parentOf(file);
      refuseUnless(parent !== undefined, Status.NOENT);
      return { file: parent };
    },
    PAST_FENCES,
  ),

  handle(OPENATTR, async ({ file }, { store }) => ({
    file: await store.attributeDirectoryOf(file),
  })),

  handle(
    READLINK_INLINE,
    async ({ file }, { store }) => ({
      target: await store.readLink(file),
    }),
    PAST_FENCES,
  ),

  handle(
    READLINK_DIRECT,
    async ({ file, buffer }, { session, store }) => {
      const target = await store.readLink(file);
      return { checksum: await deliver(session, byteString, target, [buffer]) };
    },
    PAST_FENCES,
  ),
];
