import { once } from 'node:events';
import { createServer } from 'node:http';
import { type AddressInfo } from 'node:net';

import { DafsError } from '../../base/errors.js';
import { formatUrl } from '../../base/url.js';
import { type Address } from '../../transport/connection.js';
import { type ServerContext } from '../context.js';
import { metricsOf } from './metrics.js';

/** Anyone who reaches the port gets in, and must not use up the server's descriptors. */
const MAX_CONNECTIONS = 32;
const IDLE_MS = 10_000;

function urlOf(address: string, port: number): string {
  return `${formatUrl(address, port).replace('dafs', 'http')}/metrics`;
}

/** From now on the server times every request. */
export async function serveMetrics(
  server: ServerContext,
  { address, port }: Address,
): Promise<{ url: string; close(): void }> {
  const http = createServer(({ method = '', url = '' }, response) => {
    const headers = { 'content-type': 'text/plain; version=0.0.4; charset=utf-8' };
    if (url.split('?', 1)[0] !== '/metrics')
      response.writeHead(404).end('There is only /metrics.\n');
    else if (!['GET', 'HEAD'].includes(method))
      response.writeHead(405, { allow: 'GET, HEAD' }).end();
    else response.writeHead(200, headers).end(metricsOf(server));
  }).setTimeout(IDLE_MS);
  const most = Math.min(Math.ceil(server.limits.descriptors / 64), MAX_CONNECTIONS);
  http.maxConnections = most;
  http.on('drop', () => {
    server.log.limitReached(
      'metricsConnections',
      `the metrics port has ${most} connections, and refuses more`,
    );
  });
  await once(http.listen(port, address), 'listening').catch((error: unknown) => {
    const { code = 'EIO' } = error as NodeJS.ErrnoException;
    throw new DafsError(code).during('listen', urlOf(address, port));
  });
  http.on('error', server.onFault);
  server.meter.watch(Infinity);
  return {
    url: urlOf(address, (http.address() as AddressInfo).port),
    close() {
      http.close().closeAllConnections();
    },
  };
}
