import { STAT } from '../../protocol/procedures/stat.js';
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
import { ObjectType } from '../../protocol/types.js';
import { type PartlyFound } from '../../storage/store.js';
import { type Handler } from '../request.js';
import { deliver } from './direct.js';
import { type Request } from '../request.js';
import { handle } from './handle.js';

export const fileHandlers: Handler[] = [
  handle(GET_ROOT_HANDLE, (_, { session }) => ({ file: session.server.store.root })),

  handle(
    LOOKUP,
    async ({ file, path }, { session, chain }) => {
      refuseUnless(path.length > 0);
      const found = await session.server.store.lookUp(file, path);
      chain?.noteFound(found);
      return { file: found.file, namesFound: path.length };
    },
    { refuse: ({ status, result }) => ({ status, result: result as PartlyFound | undefined }) },
  ),

  {
    procedure: STAT,
    needsSession: true,
    run(request: Request): void {
      const { file, path } = request.readArguments(STAT);
      request.session.server.store.summarize(file, path).then(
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

  handle(LOOKUPP, async ({ file }, { session }) => {
    const { store } = session.server;
    const { type } = (await store.lookUp(file, [])).attributes;
    refuseUnless(
      type === ObjectType.DIRECTORY || type === ObjectType.ATTRIBUTE_DIRECTORY,
      Status.NOTDIR,
    );
    const parent = await store.parentOf(file);
    refuseUnless(parent !== undefined, Status.NOENT);
    return { file: parent };
  }),

  handle(OPENATTR, async ({ file }, { session }) => ({
    file: await session.server.store.attributeDirectoryOf(file),
  })),

  handle(READLINK_INLINE, async ({ file }, { session }) => ({
    target: await session.server.store.readLink(file),
  })),

  handle(READLINK_DIRECT, async ({ file, buffer }, { session }) => {
    const target = await session.server.store.readLink(file);
    return { checksum: await deliver(session, byteString, target, [buffer]) };
  }),
];
