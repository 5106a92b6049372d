// dafs+tls://. The addon frames messages and data as for tcp, into a socket pair, and node:tls
// carries the bytes from there.
import { once } from 'node:events';
import { readSync } from 'node:fs';
import { type AddressInfo, isIP, Socket } from 'node:net';
import * as tls from 'node:tls';

import { doNothing } from '../base/abort.js';
import { systemClock } from '../base/clock.js';
import { DafsError, invalidValue, printable } from '../base/errors.js';
import { addon, native } from './addon.js';
import { type Address, Connection } from './connection.js';
import { engine } from './engine.js';
import { type Accepted, type ListenerEvents } from './listener.js';
import { type Peer } from './peer.js';
import { type TlsMaterial } from './tls-options.js';

const MIN_VERSION = 'TLSv1.3';
const KEEP_ALIVE_MS = 30_000;
/** How long the last bytes of a closed connection have to leave. */
const LINGER_MS = 2000;
const CHUNK_BYTES = 64 * 1024;

type TlsError = NodeJS.ErrnoException & { reason?: string };

/** OpenSSL's own message has file names and line numbers. */
function wordsOf({ reason, message }: TlsError): string {
  return printable((reason ?? message).trim());
}

function socketErrorOf(error: TlsError): DafsError {
  if (error.syscall !== undefined && error.code) return new DafsError(error.code);
  return new DafsError('ECONNRESET', `TLS failed: ${wordsOf(error)}`, { cause: error });
}

/** Node reads only the first list of each file. */
function eachListOf(crl: NonNullable<TlsMaterial['crl']>): string[] {
  return [crl]
    .flat()
    .flatMap((file) => String(file).split(/(?=-----BEGIN X509 CRL-----)/))
    .filter((part) => part.includes('-----BEGIN '));
}

function withMaterial<T>(material: TlsMaterial, use: (options: tls.SecureContextOptions) => T): T {
  const { crl } = material;
  try {
    return use({ ...material, crl: crl && eachListOf(crl), minVersion: MIN_VERSION });
  } catch (error) {
    throw invalidValue(`The option 'tls' cannot be used: ${wordsOf(error as TlsError)}`);
  }
}

/** At once, because a process that is exiting gets no other chance to say goodbye. */
function passOnTheRest(local: Socket, descriptor: number, secure: tls.TLSSocket): void {
  local.unpipe(secure);
  for (let held: unknown; (held = local.read()) !== null;) secure.write(held as Buffer);
  try {
    for (let count = 1; count > 0 && !local.destroyed;) {
      const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
      count = readSync(descriptor, chunk);
      if (count > 0) secure.write(chunk.subarray(0, count));
    }
  } catch {
    // The read fails when nothing is left, or when the addon has closed its end without reading
    // all. The connection is closing either way, and the peer sends again what got no answer.
  }
}

function tunnelThrough(secure: tls.TLSSocket, accepts: boolean): Connection {
  engine();
  const [id, descriptor] = native((loaded) => loaded.tunnel(accepts));
  const connection = new Connection(id, 'tcp');
  // The socket pair fails only when the addon has closed its end, and the addon reports why.
  const local = new Socket({ fd: descriptor, allowHalfOpen: true }).on('error', doNothing);
  connection.isPrivate = true;
  connection.carrier = () => {
    secure.unpipe(local);
    if (secure.writable) passOnTheRest(local, descriptor, secure);
    local.destroy();
    secure.resume().destroySoon();
    if (!secure.destroyed)
      secure.once(
        'close',
        systemClock.after(LINGER_MS, () => secure.destroy()),
      );
  };
  secure.setNoDelay().setKeepAlive(true, KEEP_ALIVE_MS).unref();
  secure.on('error', (error: TlsError) => {
    connection.close(socketErrorOf(error));
  });
  secure.on('close', () => local.end());
  secure.pipe(local.unref());
  local.pipe(secure, { end: false });
  return connection;
}

/** The server's certificate must be for `name`. */
export async function openTls(
  to: Address,
  name: string,
  material: TlsMaterial,
  signal: AbortSignal,
): Promise<Connection> {
  const secureContext = withMaterial(material, tls.createSecureContext);
  signal.throwIfAborted();
  const secure = tls.connect({
    host: to.address,
    port: to.port,
    ...(isIP(name) === 0 && { servername: name }),
    secureContext,
    rejectUnauthorized: true, // whatever the environment says
    checkServerIdentity: (_, certificate) => tls.checkServerIdentity(name, certificate),
  });
  let connection: Connection;
  try {
    // once() rejects with the first error. The listener keeps later ones from ending the process.
    await once(secure.on('error', doNothing), 'secureConnect', { signal });
    connection = tunnelThrough(secure, false);
  } catch (thrown) {
    secure.destroy();
    signal.throwIfAborted();
    if (thrown instanceof DafsError) throw thrown;
    const error = thrown as TlsError;
    if (secure.authorizationError as unknown) {
      const reason = `the server's certificate is not accepted (${wordsOf(error)}); tls.ca (--tls-ca) says whom to trust`;
      throw new DafsError('EAUTH', reason, { cause: error });
    }
    if (error.syscall === 'connect') throw socketErrorOf(error);
    const reason = `the TLS handshake failed (${wordsOf(error)}); if the server has no TLS, use dafs://`;
    throw new DafsError('ECONNRESET', reason, { cause: error });
  }
  await connection.established(signal);
  return connection;
}

function peerOf(socket: Socket): Peer {
  const { localAddress = '', localPort = 0, remoteAddress: address = '', remotePort = 0 } = socket;
  try {
    const user = addon().userOfPeer(localAddress, localPort, address, remotePort);
    return { user, address, hasTls: true };
  } catch {
    // The peer has gone already, or the interface that its address names. It then counts as no
    // user of this host, which gives it fewer rights and never more.
    return { address, hasTls: true };
  }
}

function endsOf({ localAddress, remoteAddress, remotePort }: Socket): string {
  return `${localAddress} ${remoteAddress} ${remotePort}`;
}

function commonNameOf(secure: tls.TLSSocket): string | undefined {
  if (!secure.authorized) return undefined;
  const { subject } = secure.getPeerCertificate() as { subject?: { CN?: unknown } };
  if (!subject) return undefined; // a resumed session passes for authorized, also without one
  return typeof subject.CN === 'string' ? subject.CN : '';
}

/** Hears of a connection that has yet to finish its TLS handshake. Gives what to call afterwards. */
export type Arrived = (peer: Peer, close: () => void) => () => void;

export class TlsListener {
  private readonly server: tls.Server;
  private readonly shaking = new Map<string, { socket: Socket; peer: Peer; leave: () => void }>();

  /** A client's certificate is asked for if there is a `ca`. What follows from it is not our affair. */
  constructor(
    material: TlsMaterial,
    arrived: Arrived,
    accepted: Accepted,
    private readonly events: Pick<ListenerEvents, 'onRefusal'>,
  ) {
    const requestCert = material.ca !== undefined;
    this.server = withMaterial(material, (options) =>
      tls.createServer({
        ...options,
        requestCert,
        rejectUnauthorized: false,
        handshakeTimeout: 2 ** 31 - 1, // `arrived` keeps the time
      }),
    );
    this.server.on('connection', (socket: Socket) => {
      const [ends, peer] = [endsOf(socket), peerOf(socket)];
      const leave = arrived(peer, () => socket.destroy());
      this.shaking.set(ends, { socket, peer, leave });
      socket.once('close', () => {
        leave();
        if (this.shaking.get(ends)?.socket === socket) this.shaking.delete(ends);
      });
    });
    // The client is told why by its own side of the handshake.
    this.server.on('tlsClientError', (_, secure) => secure.destroy());
    this.server.on('secureConnection', (secure) => {
      this.hand(secure, accepted);
    });
  }

  /** Gives the port. */
  async listen({ address, port }: Address): Promise<number> {
    await once(this.server.listen({ host: address, port }), 'listening').catch((error: unknown) => {
      throw socketErrorOf(error as TlsError);
    });
    this.server.on('error', (error: TlsError) => {
      this.events.onRefusal(socketErrorOf(error));
    });
    return (this.server.address() as AddressInfo).port;
  }

  close(): void {
    this.server.close();
    for (const { socket } of this.shaking.values()) socket.destroy();
  }

  private hand(secure: tls.TLSSocket, accepted: Accepted): void {
    const ends = endsOf(secure);
    const known = this.shaking.get(ends);
    this.shaking.delete(ends);
    known?.leave();
    if (!known) {
      secure.destroy(); // The peer has hung up already.
      return;
    }
    try {
      accepted(tunnelThrough(secure, true), { ...known.peer, certificate: commonNameOf(secure) });
    } catch (error) {
      secure.destroy();
      if (!(error instanceof DafsError)) throw error;
      this.events.onRefusal(error);
    }
  }
}
