import { isUnwanted } from '../../protocol/hints.js';
import { type ValueOf } from '../../protocol/layout.js';
import { APPEND_DIRECT, APPEND_INLINE } from '../../protocol/procedures/data.js';
import { refuseUnless, Status, statusOfErrno } from '../../protocol/status.js';
import { MAX_TRANSFER_BYTES, Stability } from '../../protocol/types.js';
import { getUint64 } from '../../protocol/wire.js';
import { AT_END, type StoreFile } from '../../storage/store.js';
import { completed, type DoneListener } from '../../transport/engine.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { type FileName, withFile } from '../file-use.js';
import { type Handler } from '../request.js';
import { type Session } from '../session.js';
import { handle } from './handle.js';

function append(
  session: Session,
  input: FileName & { stability: number; length: number; hint: number },
  write: (file: StoreFile, listener: DoneListener) => void,
): Promise<ValueOf<typeof APPEND_INLINE.result>> {
  const { stability, length } = input;
  refuseUnless(stability === Stability.DATA_SYNC || stability === Stability.FILE_SYNC);
  return withFile(session, input, 'write', async (file) => {
    const { verifier, handle } = file;
    const { error, position } = await completed(write.bind(undefined, file), (outcome) => ({
      error: outcome.error,
      position: outcome.error === 0 ? getUint64(outcome.memory.view, outcome.payloadAt, true) : 0,
    }));
    refuseUnless(error === 0, statusOfErrno(error));
    session.server.counters.bytesWritten += length;
    refuseUnless((await session.server.store.commit(handle)) === verifier, Status.IO);
    if (isUnwanted(input.hint)) session.evictor.drop(handle, { position, length });
    return { position, verifier: verifier.toString('latin1'), stability: Stability.FILE_SYNC };
  });
}

export const appendHandlers: Handler[] = [
  handle(APPEND_INLINE, (input, request) => {
    const { size } = APPEND_INLINE.arguments;
    const data = input.padded
      ? Buffer.from(request.inlineData(size, true, input.length))
      : input.data;
    return append(request.session, input, (file, listener) => {
      file.writeInline(AT_END, data, listener);
    });
  }),

  handle(APPEND_DIRECT, (input, { session }) => {
    const { buffer, length, checksum } = input;
    refuseUnless(length <= MAX_TRANSFER_BYTES, Status.WRITE_TOOBIG);
    refuseUnless(length <= buffer.length);
    const source = { ...session.target, buffers: RemoteBuffers.of({ ...buffer, length }) };
    return append(session, input, (file, listener) => {
      file.writeDirect(AT_END, source, checksum, listener);
    });
  }),
];
