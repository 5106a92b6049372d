import { checkSignal, unlessAborted } from '../base/abort.js';
import { toText } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { type DafsUrl, formatUrl, parseUrl } from '../base/url.js';
import { GET_ROOT_HANDLE } from '../protocol/procedures/files.js';
import { Atlas } from './cell/atlas.js';
import { Family } from './cell/family.js';
import { Client } from './client.js';
import { Link } from './link.js';
import { type ClientSettings, type ConnectOptions, parseConnectOptions } from './options.js';
import { retryingRaces } from './paths/system-call.js';
import { Dialer } from './session/dialer.js';
import { completeReclaims, identityOf, shakeHands, USUAL_LEASE_MS } from './session/handshake.js';
import { realWorld, type World } from './world.js';

async function establish(
  dialer: Dialer,
  url: DafsUrl,
  settings: ClientSettings,
  world: World,
  atlas: Atlas,
): Promise<Link> {
  const identity = identityOf(settings);
  const session = await dialer.dial(url);
  const clientId = await shakeHands(session, identity, settings, world.clock);
  const [{ file }, leaseMs] = await Promise.all([
    session.call(GET_ROOT_HANDLE, {}),
    session.terms?.responseCache ? completeReclaims(session) : USUAL_LEASE_MS,
  ]);
  if (session.failure) throw session.failure;
  const origin = { url, settings, world, identity };
  const family = new Family(origin, atlas);
  const standing = { clientId, leaseMs, fallbacks: dialer.fallbacks };
  family.home = new Link(session, file, origin, standing, family);
  family.resolver = await retryingRaces(() => family.resolver.within(url.path));
  return family.home;
}

function explained(error: DafsError, { isSecure }: DafsUrl): DafsError {
  if (error.code !== 'ECONNRESET' || error.cause !== undefined) return error;
  const first = isSecure ? "have refused this client's certificate" : 'speak only dafs+tls://';
  const causes = `it may ${first}, be out of descriptors, or have too many callers (its limits.handshakes)`;
  return new DafsError(error.code, `${error.reason} before there was a session: ${causes}`);
}

/** @internal Connects, and gives what lies beneath a client. */
export async function linkTo(
  url: string | URL,
  options: ConnectOptions,
  world = realWorld,
  atlas = new Atlas(),
): Promise<Link> {
  const target = parseUrl(url);
  const settings = parseConnectOptions(options, target);
  const { signal, connectTimeoutMs } = settings;
  checkSignal(signal);

  const dialer = new Dialer(settings, world);
  const connecting = dialer.within(connectTimeoutMs, () =>
    establish(dialer, target, settings, world, atlas),
  );
  try {
    return await unlessAborted(connecting, signal);
  } catch (error) {
    const givenUp = new DafsError('ECANCELED', 'connecting was given up');
    dialer.cancel(givenUp);
    const where =
      settings.socketPath ??
      formatUrl(target.host, target.port, target.isSecure) + toText(target.path);
    throw error instanceof DafsError ? explained(error, target).during('connect', where) : error;
  }
}

/** @internal As `connect`, in a world of the caller's choosing. */
export async function connectIn(
  world: World,
  url: string | URL,
  options: ConnectOptions = {},
): Promise<Client> {
  return new Client(await linkTo(url, options, world));
}

/** Connects to `dafs://[user@]host[:port][/directory]`, or `dafs+tls://…`. The directory becomes the client's root. */
export function connect(url: string | URL, options?: ConnectOptions): Promise<Client> {
  return connectIn(realWorld, url, options);
}
