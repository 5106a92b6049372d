// Atomic appends (draft section 6.5.2). The server answers one only when it is on its disk.
import { checkSignal } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { type ValueOf } from '../../protocol/layout.js';
import { APPEND_DIRECT, APPEND_INLINE } from '../../protocol/procedures/data.js';
import { Stability } from '../../protocol/types.js';
import { type Reply, step } from '../../transport/call.js';
import { checksumOf } from '../../transport/memory.js';
import { checkUsable } from '../memory/buffer-checks.js';
import { withLoan } from '../memory/loan.js';
import { type OpenFile } from '../open-file.js';
import { resultOf } from '../session/session.js';
import { inlineRoom } from './piece.js';

function send(
  { link, handle, stateId }: OpenFile,
  data: Uint8Array,
): Promise<readonly [Reply<ValueOf<typeof APPEND_INLINE.result>>]> {
  const { session } = link;
  const { length } = data;
  const common = { file: handle, stateId, stability: Stability.DATA_SYNC, length, hint: 0 };
  if (length <= inlineRoom(session, true))
    return session.change(
      step(APPEND_INLINE, { ...common, padded: false, data: Buffer.from(data) }),
    );
  return withLoan(link, length, ({ bytes, buffer }) => {
    checkUsable(data);
    bytes.set(data);
    return session.change(
      step(APPEND_DIRECT, {
        ...common,
        buffer,
        checksum: session.channel.checksums ? checksumOf(bytes) : 0,
      }),
    );
  });
}

/** Returns where the data starts. */
export async function append(
  file: OpenFile,
  data: Uint8Array,
  signal: AbortSignal | undefined,
): Promise<number> {
  const { length } = data;
  const { transferBytes } = file.link.session.limits;
  checkUsable(data);
  if (length > transferBytes) {
    throw new DafsError(
      'EMSGSIZE',
      `an atomic append has at most ${transferBytes} bytes, and this has ${length}`,
    );
  }
  const writes = file.writes.begin();
  try {
    const away = file.link.connected(signal);
    if (away) await away;
    checkUsable(data);
    const { position } = resultOf((await send(file, data))[0]);
    file.link.counters.bytesWritten += length;
    file.link.counters.bytesCopied += length;
    return position;
  } catch (error) {
    throw error instanceof DafsError ? error.during('write', file.path) : error;
  } finally {
    writes.leave();
  }
}

/** Appends in as few atomic pieces as there can be, and returns where the last one ends. */
export async function appendAll(
  file: OpenFile,
  data: Uint8Array,
  signal: AbortSignal | undefined,
): Promise<number> {
  const { length } = data;
  const { transferBytes } = file.link.session.limits;
  let end = 0;
  for (let at = 0; at < length; at += transferBytes) {
    checkSignal(signal);
    checkUsable(data);
    const piece = data.subarray(at, at + transferBytes);
    end = piece.length + (await append(file, piece, signal));
  }
  return end;
}
