// Which transports reach a server.
import { DafsError } from '../../base/errors.js';
import { parseUrl } from '../../base/url.js';
import { linkTo } from '../../client/connect.js';
import { type ConnectOptions } from '../../client/options.js';
import { NULL } from '../../protocol/procedures/session.js';
import { type Transport } from '../../transport/connection.js';
import { failed, type Finding, no, ok } from './finding.js';

const ROUND_TRIPS = 101;

const REMEDIES: Partial<Record<string, string>> = {
  ECONNREFUSED: 'start `dafs serve` there, with a --host that this host can reach',
  ENOTFOUND: "check the host's name",
  EAUTH: "come as a user that the server admits, or add this one to the server's auth",
  ENOENT: "check the URL's directory",
  ECONNRESET: 'check whether the URL should start with dafs:// or dafs+tls://',
};

const USUAL_REMEDIES = {
  tcp: "check the URL, the route and the server's firewall",
  shm: "it needs the server's own host and network namespace; in a container, share its --socket-path",
  rdma: "run `dafs doctor` on both hosts, use dafs:// and the address of the server's RDMA port, and start the server with that --host",
};

async function medianRoundTripUs(url: string, options: ConnectOptions): Promise<number> {
  const link = await linkTo(url, options);
  try {
    const times: number[] = [];
    for (const endMs = performance.now() + 1000; times.length < ROUND_TRIPS;) {
      const startMs = performance.now();
      await link.session.call(NULL, {});
      times.push(performance.now() - startMs);
      if (startMs > endMs) break;
    }
    return Math.round((times.sort((a, b) => a - b)[times.length >> 1] as number) * 1000);
  } finally {
    await link.family.disconnect(new DafsError('ECANCELED'));
  }
}

async function tryTransport(
  url: string,
  options: ConnectOptions,
  transport: Transport,
): Promise<Finding> {
  const check = `server ${transport}`;
  if (transport === 'rdma' && parseUrl(url).isSecure)
    return no(
      check,
      'it would not be encrypted',
      'where the network is trusted, serve without TLS',
    );
  try {
    return ok(
      check,
      `a round trip takes ${await medianRoundTripUs(url, { ...options, transport })} µs`,
    );
  } catch (error) {
    if (!(error instanceof DafsError)) throw error;
    if (error.reason.startsWith("the server's certificate"))
      return no(
        check,
        error.reason.replace(/; [^;]*$/, ''),
        'give its authority with --tls-ca, and use a name that it has',
      );
    const known = transport === 'tcp' ? REMEDIES[error.code] : undefined;
    return failed(check, error, known ?? USUAL_REMEDIES[transport]);
  }
}

/** The others begin with tcp, and are not tried without it. */
export async function checkServer(url: string, options: ConnectOptions): Promise<Finding[]> {
  const { transport } = options;
  if (transport !== undefined && transport !== 'auto')
    return [await tryTransport(url, options, transport)];
  const tcp = await tryTransport(url, options, 'tcp');
  if (tcp.status !== 'ok') return [tcp];
  return [await tryTransport(url, options, 'shm'), await tryTransport(url, options, 'rdma'), tcp];
}
