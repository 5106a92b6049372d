import {
  type AttributeBlock,
  type FileAttributes,
  fileAttributes,
} from '../../protocol/attributes.js';
import { fletcher32 } from '../../protocol/checksum.js';
import {
  GET_ROOT_HANDLE,
  GETATTR_DIRECT,
  GETATTR_INLINE,
  LOOKUP,
  READLINK_INLINE,
} from '../../protocol/procedures/files.js';
import { Refusal, Status } from '../../protocol/status.js';
import { type FileHandle } from '../../protocol/types.js';
import { wireMemory, Writer } from '../../protocol/wire.js';
import { type PartlyFound } from '../../storage/store.js';
import { MAX_MESSAGE_BYTES } from '../../transport/limits.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { type Handler, type Request } from '../request.js';
import { handle } from './handle.js';

async function attributesOf(
  { chain, session }: Request,
  file: FileHandle,
  included: bigint,
): Promise<AttributeBlock<FileAttributes>> {
  // Looking again could find the name replaced, and would cost a second visit to the disk.
  if (chain?.justFound?.file === file) return { included, values: chain.justFound.attributes };
  return { included, values: await session.server.store.getAttributes(file) };
}

export const fileHandlers: Handler[] = [
  handle(GET_ROOT_HANDLE, (_, { session }) => ({ file: session.server.store.root })),

  handle(
    LOOKUP,
    async ({ file, path }, { session, chain }) => {
      if (path.length === 0) throw new Refusal(Status.INVAL);
      const found = await session.server.store.lookUp(file, path);
      chain?.noteFound(found);
      return { file: found.file, namesFound: path.length };
    },
    { refuse: ({ status, result }) => ({ status, result: result as PartlyFound | undefined }) },
  ),

  handle(GETATTR_INLINE, async ({ file, wanted }, request) => ({
    attributes: await attributesOf(request, file, wanted),
  })),

  handle(GETATTR_DIRECT, async ({ file, wanted, buffer }, request) => {
    const { connection, littleEndian, terms } = request.session;
    const attributes = await attributesOf(request, file, wanted);
    const memory = wireMemory(Buffer.allocUnsafe(Math.min(buffer.length, MAX_MESSAGE_BYTES)));
    const writer = new Writer(memory, 0, memory.bytes.length, littleEndian);
    fileAttributes.write(writer, attributes);
    try {
      await connection.writeRemote(RemoteBuffers.of(buffer), memory.bytes.subarray(0, writer.end));
    } catch {
      throw new Refusal(Status.IO); // the connection has broken, so nobody will see this
    }
    return { checksum: terms.checksums ? fletcher32(memory.view, 0, writer.end) : 0 };
  }),

  handle(READLINK_INLINE, async ({ file }, { session }) => ({
    target: await session.server.store.readLink(file),
  })),
];
