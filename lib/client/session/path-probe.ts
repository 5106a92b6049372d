// An RDMA connection is set up with small packets, so it succeeds even where full-sized ones are
// dropped, as they are on RoCE when a switch or the other host has a smaller MTU.
import { randomBytes } from 'node:crypto';

import { DafsError } from '../../base/errors.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { PROBE_PATH } from '../../protocol/procedures/session.js';
import { LayoutCall, step } from '../../transport/call.js';
import { MAX_MESSAGE_BYTES } from '../../transport/limits.js';
import { type Session } from './session.js';

/** The message fills two packets of the largest RDMA MTU, which is 4096 bytes. */
const PROBE_BYTES = MAX_MESSAGE_BYTES - HEADER_BYTES - PROBE_PATH.arguments.size;

/**
 * Sends a message that is longer than the MTU, and has the server send it back. A server that does
 * not know PROBE_PATH refuses it, which shows only that large packets reach the server.
 */
export async function probePath(session: Session): Promise<void> {
  const data = randomBytes(PROBE_BYTES);
  const wire = { littleEndian: session.littleEndian, maxRequestBytes: MAX_MESSAGE_BYTES };
  const call = new LayoutCall(wire, step(PROBE_PATH, { length: data.length, data }));
  session.submit(call);
  const reply = await call.reply.catch((error: unknown) => {
    if (!(error instanceof DafsError)) throw error;
    const reason = `the RDMA path failed at its first full-sized packets; check that both hosts and every switch have the same MTU (${error.reason})`;
    throw new DafsError(error.code, reason, { cause: error });
  });
  if (reply.ok && !reply.result.data.equals(data))
    throw new DafsError('EIO', 'the RDMA path has changed the data that was sent over it');
}
