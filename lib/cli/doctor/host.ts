// What works on this host. Each part is tried for real, against a server in this process.
import { randomBytes } from 'node:crypto';
import { mkdtemp, rmdir } from 'node:fs/promises';
import { tmpdir } from 'node:os';

import { KerberosExchange } from '../../auth/kerberos.js';
import { doNothing } from '../../base/abort.js';
import { type AuthExchange } from '../../auth/conversation.js';
import { toByteString } from '../../base/byte-string.js';
import { DafsError, hasCode, printable } from '../../base/errors.js';
import { connect } from '../../client/connect.js';
import { type ConnectOptions } from '../../client/options.js';
import { Mount } from '../../mount/mount.js';
import { preloadPath } from '../../mount/preload.js';
import { serve } from '../../serve.js';
import { addon } from '../../transport/addon.js';
import { type Transport } from '../../transport/connection.js';
import { failed, type Finding, no, ok } from './finding.js';
import { checkRdma } from './rdma.js';

const TIMEOUT_MS = 10_000;
/** More than a message holds, so that it goes by a direct transfer. */
const TRIAL_BYTES = 64 * 1024;

/** It may have to listen beyond loopback, and so admits only who knows a secret. */
async function withServer(
  host: string,
  work: (url: string, options: ConnectOptions & { timeoutMs: number }) => Promise<void>,
): Promise<void> {
  const secret = randomBytes(16);
  const authenticate = async ({ receive }: AuthExchange): Promise<string | false> =>
    secret.equals(await receive()) && 'doctor';
  const server = await serve({ memory: true, host, port: 0, auth: { authenticate } });
  const auth = {
    authenticate({ send }: AuthExchange): void {
      send(secret);
    },
  };
  await work(server.url, { auth, timeoutMs: TIMEOUT_MS }).finally(() => server.close());
}

async function tryTransport(transport: Transport, host: string, remedy: string): Promise<Finding> {
  const data = randomBytes(TRIAL_BYTES);
  try {
    await withServer(host, async (url, options) => {
      const client = await connect(url, { ...options, transport });
      const read = await client
        .writeFile('trial', data)
        .then(() => client.readFile('trial'))
        .finally(() => client.close());
      if (!read.equals(data)) throw new DafsError('EIO', 'a file was read back with other data');
    });
    return ok(transport, `a file was written and read at ${host}`);
  } catch (error) {
    return failed(transport, error, remedy);
  }
}

async function tryMount(): Promise<Finding> {
  let directory: string | undefined;
  try {
    directory = await mkdtemp(`${tmpdir()}/dafs-doctor-`);
    const place = { path: toByteString(directory), source: 'doctor', flags: [] };
    const plain = { caches: false, cachesNames: false, allowsOthers: false, actsAsCallers: false };
    await withServer('127.0.0.1', async (url, options) => {
      const settings = { ...place, ...plain, url, connect: { ...options, clientId: 'doctor' } };
      const warnings: string[] = [];
      const mount = await Mount.start(settings, (line) => warnings.push(line));
      const { isClean } = await mount.close(new AbortController().signal);
      if (!isClean) throw new DafsError('EIO', warnings.join('; '));
    });
    return ok('fuse', 'a directory was mounted and unmounted');
  } catch (error) {
    const remedy = 'install the package fuse3; in a container, give it --cap-add SYS_ADMIN too';
    if (directory !== undefined) return failed('fuse', error, remedy);
    return no(
      'fuse',
      `it is untried, since nothing can be made in ${printable(tmpdir())}`,
      'set TMPDIR to a directory',
    );
  } finally {
    // If the directory is still a mount point, the finding says so. Otherwise it is empty.
    if (directory !== undefined) await rmdir(directory).catch(doNothing);
  }
}

function checkPreload(): Finding {
  try {
    return ok('preload', preloadPath());
  } catch (error) {
    return failed('preload', error, 'install the package again');
  }
}

async function checkKerberos(): Promise<Finding> {
  try {
    await KerberosExchange.accepting('/dev/null').step();
  } catch (error) {
    // Any other failure comes after it has been loaded.
    if (hasCode(error, 'ENOTSUP')) return failed('kerberos', error, 'install libgssapi-krb5-2');
  }
  return ok('kerberos', 'its library is there');
}

export async function checkHost(): Promise<Finding[]> {
  try {
    addon();
  } catch (error) {
    return [failed('addon', error, 'install the package again')];
  }
  const sandbox = 'let the sandbox have memfd_create(2), Unix sockets and loopback';
  const { findings, address } = checkRdma();
  return [
    ok('addon', `loaded into Node ${process.versions.node} on ${process.arch}`),
    await tryTransport('shm', '127.0.0.1', sandbox),
    await tryTransport('tcp', '127.0.0.1', 'run `ip link set lo up`'),
    address === undefined
      ? no(
          'rdma',
          'no port is ready',
          'mend what the next lines say; without RDMA, other hosts use tcp',
        )
      : await tryTransport(
          'rdma',
          address,
          'install ibverbs-providers, and try the card with rping',
        ),
    ...findings,
    await tryMount(),
    checkPreload(),
    await checkKerberos(),
  ];
}
