// One bound connection to one LDAP server, and what its failures mean.
import { once } from 'node:events';
import { connect, isIP, type Socket } from 'node:net';
import { connect as connectSecurely, type ConnectionOptions, type TLSSocket } from 'node:tls';

import { Client, type ClientOptions, ResultCodeError } from 'ldapts';

import { doNothing, unlessAborted } from '../../../base/abort.js';
import { asError, DafsError, printable } from '../../../base/errors.js';
import { isLoopback } from '../../../transport/peer.js';
import { type Endpoint, type LdapSettings } from './settings.js';

/** RFC 4511, 4.1.9. */
export const Result = {
  SIZE_LIMIT: 4,
  STRONGER_AUTH: 8,
  REFERRAL: 10,
  ADMIN_LIMIT: 11,
  CONFIDENTIALITY: 13,
  NO_SUCH_ATTRIBUTE: 16,
  UNDEFINED_TYPE: 17,
  INVALID_SYNTAX: 21,
  NO_SUCH_OBJECT: 32,
  INVALID_DN: 34,
  INVALID_CREDENTIALS: 49,
  NO_ACCESS: 50,
  BUSY: 51,
  UNAVAILABLE: 52,
  UNWILLING: 53,
  EXISTS: 68,
  OTHER: 80,
} as const;

const NO_SCHEMA = ['ENOTSUP', 'it lacks the schema; load schema/dafs.ldif'] as const;
const NO_RIGHT = ['EACCES', 'the bind does not allow this'] as const;
const READ_ONLY = ['EROFS', 'it takes no changes; it may be a read-only replica'] as const;
const LIMITED = [
  'EOVERFLOW',
  'it limits searches; set size.prtotal=unlimited in olcLimits',
] as const;

type Meaning = readonly [code: string, reason: string];

const MEANINGS: Partial<Record<number, Meaning>> = {
  [Result.SIZE_LIMIT]: LIMITED,
  [Result.ADMIN_LIMIT]: LIMITED,
  [Result.STRONGER_AUTH]: NO_RIGHT,
  [Result.NO_ACCESS]: NO_RIGHT,
  [Result.REFERRAL]: READ_ONLY,
  [Result.UNWILLING]: READ_ONLY,
  [Result.UNDEFINED_TYPE]: NO_SCHEMA,
  [Result.INVALID_SYNTAX]: NO_SCHEMA,
  [Result.CONFIDENTIALITY]: ['EAUTH', 'it wants TLS; use ldaps:// or startTls'],
  [Result.INVALID_CREDENTIALS]: ['EAUTH', 'it has refused the DN or the password'],
  [Result.INVALID_DN]: ['EINVAL', 'it finds a DN malformed'],
  [Result.BUSY]: ['EAGAIN', 'it is busy'],
  [Result.UNAVAILABLE]: ['EAGAIN', 'it is not available'],
};

/** slapd has one result for these and for a read-only replica, so only its words tell them apart. */
const UNWILLING_MEANINGS = new Map<string, Meaning>([
  ['authentication required', NO_RIGHT],
  ['no global superior knowledge', ['ENOENT', 'the DN in the URL is under none of its suffixes']],
  ['unwilling to perform simple authentication', ['EAUTH', 'it takes no passwords']],
]);

export function hasResult(error: unknown, ...results: number[]): boolean {
  return error instanceof ResultCodeError && results.includes(error.code);
}

/** Whether the server has said no, so that nothing was done. */
export function isRefusal(error: unknown): boolean {
  return error instanceof ResultCodeError;
}

export function explain(thrown: unknown): DafsError {
  if (thrown instanceof DafsError) return thrown;
  // For a host with several addresses, node:net gives one failure for each, and no words of its own.
  const cause = asError(thrown instanceof AggregateError ? thrown.errors[0] : thrown);
  const said = printable(cause.message.replace(/\s*Code: 0x\w+$/, '').replace(/\s+/g, ' '));
  if (cause instanceof ResultCodeError) {
    const exact = cause.code === Result.UNWILLING ? UNWILLING_MEANINGS.get(said) : undefined;
    const [code, reason] = exact ??
      MEANINGS[cause.code] ?? ['EIO', `it answers with ${cause.code}`];
    return new DafsError(code, said === '' ? reason : `${reason} (${said})`, { cause });
  }
  const { code, syscall } = cause as NodeJS.ErrnoException;
  if (syscall !== undefined && code !== undefined) return new DafsError(code, said, { cause });
  if (/CERT|TLS|SSL|VERIFY/.test(code ?? ''))
    return new DafsError('EAUTH', `TLS has failed: ${said}`, { cause });
  if (cause.name === 'AbortError' || /timed out|timeout/i.test(said))
    return new DafsError('ETIMEDOUT', 'it does not answer', { cause });
  return new DafsError('ECONNRESET', said, { cause });
}

function clientOn(
  socket: Socket,
  { host, port }: Endpoint,
  options: Partial<ClientOptions>,
): Client {
  let isUsed = false;
  return new Client({
    ...options,
    url: `ldap://${host.includes(':') ? `[${host}]` : host}:${port}`,
    // By itself ldapts would connect again, without the bind and without TLS.
    createConnection: () => {
      if (isUsed || socket.destroyed) throw new Error('it has closed the connection');
      isUsed = true;
      return socket;
    },
  });
}

/** With a client of its own, since one that has started TLS does not notice the connection's end. */
async function startTls(
  plain: Socket,
  endpoint: Endpoint,
  tls: ConnectionOptions,
): Promise<Socket> {
  let secure = plain;
  const createSecureConnection = (): TLSSocket =>
    (secure = connectSecurely({ ...tls, socket: plain }));
  await clientOn(plain, endpoint, { createSecureConnection })
    .startTLS()
    .catch((error: unknown) => {
      if (!isRefusal(error)) throw error;
      const reason = 'it offers no StartTLS; set startTls to false if the network can be trusted';
      throw new DafsError('EAUTH', reason, { cause: error });
    });
  return secure.removeAllListeners('data');
}

export class Connection {
  private constructor(
    private readonly socket: Socket,
    readonly client: Client,
  ) {}

  static async open(endpoint: Endpoint, settings: LdapSettings): Promise<Connection> {
    const { host, port } = endpoint;
    const { auth, isSecure, timeoutMs } = settings;
    const tls: ConnectionOptions = {
      ...settings.tls,
      host,
      ...(!isIP(host) && { servername: host }),
    };
    const socket = isSecure ? connectSecurely({ ...tls, port }) : connect({ host, port });
    // An error also fails the connection attempt or the operation in progress, which reports it.
    socket.on('error', doNothing).setNoDelay();
    const start = async (): Promise<Connection> => {
      await once(socket, isSecure ? 'secureConnect' : 'connect');
      const exposesPassword = auth !== undefined && !isLoopback(socket.remoteAddress ?? '');
      const upgrades =
        !isSecure && (settings.startTls ?? (settings.tls !== undefined || exposesPassword));
      const stream = upgrades ? await startTls(socket, endpoint, tls) : socket;
      const client = clientOn(stream, endpoint, { timeout: timeoutMs });
      if (auth) await client.bind(auth.dn, auth.password);
      return new Connection(socket, client);
    };
    try {
      return await unlessAborted(start(), AbortSignal.timeout(timeoutMs));
    } catch (error) {
      socket.destroy();
      throw error;
    }
  }

  async close(): Promise<void> {
    // An unbind is only a courtesy: every operation has been answered, and the socket is closed anyway.
    if (!this.socket.destroyed) await this.client.unbind().catch(doNothing);
    this.socket.destroy();
  }
}
