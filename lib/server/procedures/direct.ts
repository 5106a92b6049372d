// Arguments and results that travel in the client's memory instead of the message.
import { fletcher32 } from '../../protocol/checksum.js';
import { type HeapValue } from '../../protocol/layout.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type DirectBuffer } from '../../protocol/types.js';
import { MalformedMessage, Reader, wireMemory, Writer } from '../../protocol/wire.js';
import { MAX_MESSAGE_BYTES } from '../../transport/limits.js';
import { checksumOf } from '../../transport/memory.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { type Session } from '../session.js';

/** The most that such a value takes. */
export const MAX_DIRECT_BYTES = 128 * 1024;

const scratch = wireMemory(Buffer.allocUnsafeSlow(MAX_DIRECT_BYTES));

function connectionBroke(): never {
  throw new Refusal(Status.IO); // which nobody will see
}

/** Returns the checksum, where the session has them. */
export async function deliver<T>(
  session: Session,
  layout: HeapValue<T>,
  value: T,
  buffers: readonly DirectBuffer[],
): Promise<number> {
  const { connection, littleEndian, terms } = session;
  const to = RemoteBuffers.upTo(MAX_DIRECT_BYTES, buffers);
  const writer = new Writer(scratch, 0, to.totalBytes, littleEndian);
  layout.write(writer, value);
  const checksum = terms.checksums ? fletcher32(scratch.view, 0, writer.end) : 0;
  await connection.writeRemote(to, scratch.bytes.subarray(0, writer.end)).catch(connectionBroke);
  return checksum;
}

/** Throws a Refusal. */
export async function fetchBytes(
  { connection, terms }: Session,
  buffer: DirectBuffer,
  checksum: number,
): Promise<Buffer> {
  const data = await connection.readRemote(RemoteBuffers.of(buffer)).catch(connectionBroke);
  refuseUnless(!terms.checksums || checksumOf(data) >>> 0 === checksum >>> 0, Status.CHKSUM);
  return data;
}

/** The value must lie within the size of a message. Throws a Refusal. */
export async function fetch<T>(
  session: Session,
  layout: HeapValue<T>,
  buffer: DirectBuffer,
  checksum: number,
): Promise<T> {
  refuseUnless(buffer.length > 0 && buffer.length <= MAX_DIRECT_BYTES);
  const memory = wireMemory(await fetchBytes(session, buffer, checksum));
  const end = Math.min(buffer.length, MAX_MESSAGE_BYTES);
  try {
    return layout.read(new Reader(memory, end, session.littleEndian), 0);
  } catch (error) {
    throw error instanceof MalformedMessage ? new Refusal(Status.INVAL) : error;
  }
}
