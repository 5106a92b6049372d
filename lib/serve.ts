import { parseServeOptions, type ServeOptions } from './server/options.js';
import { type Server, startServer } from './server/server.js';

/** Exports files over TCP or TLS, shared memory and, where there is a device, RDMA. */
export async function serve(options: ServeOptions): Promise<Server> {
  const settings = parseServeOptions(options);
  const { cell, tls } = settings;
  if (!cell) return startServer(settings);
  const { Member } = await import('./federation/member/member.js');
  return startServer(settings, (server) =>
    Member.join(server, { ...cell, ca: cell.ca ?? tls?.material.ca }),
  );
}
