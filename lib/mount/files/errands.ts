// What the preloaded library asks of the mount.
import { randomBytes } from 'node:crypto';

import { toByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { readSection } from '../../protocol/procedure.js';
import { proofOn } from '../../protocol/procedures/session.js';
import { END_SIDE, INVITE_SIDE } from '../../protocol/procedures/side.js';
import { Reader, wireMemory } from '../../protocol/wire.js';
import { type Connection } from '../../transport/connection.js';
import { TRANSPORT_NUMBERS } from '../../transport/records.js';
import { type Handler, type MountContext } from '../context.js';
import { Errand, errand, ERRAND_COMMAND, FuseAnswer, FuseOperation } from '../records.js';
import { type Request } from '../request.js';
import { type Handle } from './handles.js';

type Fields = ReturnType<typeof errand.read>;

const routes = new WeakMap<Connection, bigint>();

function routeOf(connection: Connection): bigint {
  const route = routes.get(connection) ?? randomBytes(8).readBigUint64LE();
  routes.set(connection, route);
  return route;
}

async function invite(
  { callers }: MountContext,
  { open: { link } }: Handle,
): Promise<Partial<Fields>> {
  const { token, proof } = await link.session.call(INVITE_SIDE, {});
  const { connection } = link.session;
  const { transport, peerAddress } = connection;
  callers.traffic.watch(link);
  return {
    route: routeOf(connection),
    transport: TRANSPORT_NUMBERS[transport],
    address: toByteString(peerAddress?.address ?? ''),
    port: peerAddress?.port ?? 0,
    token,
    proof: proofOn(transport, proof),
  };
}

async function run(
  mount: MountContext,
  handle: Handle,
  { kind, token }: Fields,
): Promise<Partial<Fields>> {
  const { session } = handle.open.link;
  if (kind === Errand.DISMISSAL) return session.call(END_SIDE, { token });
  // The library has no TLS, and does not wait for a server.
  if (!session.connection.peerAddress || session.loss) throw new DafsError('ENOTSUP');
  if (kind === Errand.INVITATION) return invite(mount, handle);
  if (kind !== Errand.READ_PASS && kind !== Errand.WRITE_PASS) throw new DafsError('EINVAL');
  const { id, connection } = await handle.file.passes.grant(handle, kind === Errand.WRITE_PASS);
  return { route: routeOf(connection), file: handle.open.handle, pass: id };
}

async function control(mount: MountContext, request: Request): Promise<void> {
  const { given, data } = request;
  const handle = mount.handles.find(given.handle);
  if (!handle || given.flags !== ERRAND_COMMAND || data.length !== errand.size)
    throw new DafsError('ENOTTY');
  const asked = readSection(new Reader(wireMemory(data), data.length, true), errand, 0);
  request.record(FuseAnswer.CONTROL, errand, { ...asked, ...(await run(mount, handle, asked)) });
}

export const errandHandlers: Record<number, Handler> = { [FuseOperation.IOCTL]: control };
