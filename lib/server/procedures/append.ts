import { isUnwanted } from '../../protocol/hints.js';
import { type ValueOf } from '../../protocol/layout.js';
import { APPEND_DIRECT, APPEND_INLINE } from '../../protocol/procedures/data.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { Stability } from '../../protocol/types.js';
import { type Answer } from '../../storage/store.js';
import { type FileName, withWriter } from '../files/file-use.js';
import { append } from '../once/appends.js';
import { type Handler, type Request } from '../request.js';
import { fetchBytes } from './direct.js';
import { handle } from './handle.js';

function appendFrom(
  request: Request,
  input: FileName & { stability: number; length: number; hint: number },
  source: () => Answer<Uint8Array>,
): Promise<ValueOf<typeof APPEND_INLINE.result>> {
  const { session } = request;
  const { stability, length, file, hint } = input;
  refuseUnless(stability === Stability.DATA_SYNC || stability === Stability.FILE_SYNC);
  return withWriter(request, input, async (writer) => {
    const result = await append(request, writer, await source());
    if (isUnwanted(hint)) session.evictor.drop(file, { position: result.position, length });
    return result;
  });
}

export const appendHandlers: Handler[] = [
  handle(APPEND_INLINE, (input, request) => {
    const { size } = APPEND_INLINE.arguments;
    const data = input.padded
      ? Buffer.from(request.inlineData(size, true, input.length))
      : input.data;
    return appendFrom(request, input, () => data);
  }),

  // The data is fetched first, so that a frozen client cannot hold up the appends of others.
  handle(APPEND_DIRECT, (input, request) => {
    const { buffer, length, checksum } = input;
    refuseUnless(length <= request.session.server.limits.transferBytes, Status.WRITE_TOOBIG);
    refuseUnless(length <= buffer.length);
    return appendFrom(request, input, () =>
      length === 0 ? Buffer.alloc(0) : fetchBytes(request.session, { ...buffer, length }, checksum),
    );
  }),
];
