import { randomBytes, randomUUID } from 'node:crypto';

import { checkSignal, unlessAborted } from '../base/abort.js';
import { type ByteString, toByteString, toText } from '../base/byte-string.js';
import { type Clock, systemClock } from '../base/clock.js';
import { DafsError } from '../base/errors.js';
import { type DafsUrl, formatUrl, parseUrl } from '../base/url.js';
import { FIRST_MESSAGE_BYTES } from '../protocol/header.js';
import { GET_ROOT_HANDLE } from '../protocol/procedures/files.js';
import { CLIENT_CONNECT_AUTH, type Terms } from '../protocol/procedures/session.js';
import { MAX_MESSAGE_BYTES } from '../transport/limits.js';
import { backChannelOpener } from './batch/back-channel.js';
import { Client } from './client.js';
import { Link } from './link.js';
import { Dialer } from './session/dialer.js';
import { type ClientSettings, type ConnectOptions, parseConnectOptions } from './options.js';
import { Resolver } from './paths/resolver.js';
import { RESTING_CREDITS, type Session } from './session/session.js';

/** Tells this run of the process from others that used the same client id. */
const CLIENT_VERIFIER = randomBytes(8).toString('latin1');

/** The server's answer is final, so the client must see whether it can live with it. */
function checkTerms(terms: Terms, settings: ClientSettings): void {
  const sizesFit = [terms.maxRequestBytes, terms.maxResponseBytes].every(
    (bytes) => bytes >= FIRST_MESSAGE_BYTES / 8 && bytes <= MAX_MESSAGE_BYTES,
  );
  if (!sizesFit) throw new DafsError('EPROTO', 'the server chose message sizes that cannot work');
  if (settings.checksums && !terms.checksums) {
    throw new DafsError('EPROTO', 'the server refused to use checksums');
  }
  if (terms.rdmaReadChannel)
    throw new DafsError('ENOTSUP', 'the server wants an RDMA-read channel');
}

async function negotiate(
  session: Session,
  settings: ClientSettings,
  clock: Clock,
): Promise<Terms & { sessionId: ByteString }> {
  const clientName = toByteString(settings.clientId ?? randomUUID());
  const terms = await session.call(CLIENT_CONNECT_AUTH, {
    checksums: settings.checksums,
    responseCache: false,
    maxCredentials: 0,
    maxRequestBytes: MAX_MESSAGE_BYTES,
    maxResponseBytes: MAX_MESSAGE_BYTES,
    credits: RESTING_CREDITS,
    inlineWriteHeaderBytes: 0,
    backControlChannel: true,
    rdmaReadChannel: false,
    fenceId: clientName,
    clientName,
    clientVerifier: CLIENT_VERIFIER,
    auth: { type: 'default' },
  });
  checkTerms(terms, settings);
  session.establish(terms, clock, settings.timeoutMs);
  return terms;
}

async function establish(dialer: Dialer, url: DafsUrl, settings: ClientSettings): Promise<Client> {
  const session = await dialer.dial(url);
  const { sessionId, backControlChannel } = await negotiate(session, settings, systemClock);
  const { file: root } = await session.call(GET_ROOT_HANDLE, {});
  const resolver = await new Resolver(session, root).within(url.path);
  const opener = backChannelOpener(
    session,
    backControlChannel ? sessionId : undefined,
    url,
    settings,
    systemClock,
  );
  return new Client(new Link(session, resolver, opener), dialer.fallbacks);
}

/** Connects to `dafs://host[:port][/directory]`. The directory becomes the client's root. */
export async function connect(url: string | URL, options: ConnectOptions = {}): Promise<Client> {
  const target = parseUrl(url);
  const settings = parseConnectOptions(options);
  const { signal, connectTimeoutMs } = settings;
  checkSignal(signal);

  const dialer = new Dialer(settings, systemClock);
  let cancelTimer: (() => void) | undefined;
  const timedOut = new Promise<never>((_, reject) => {
    cancelTimer = systemClock.after(connectTimeoutMs, () => {
      reject(new DafsError('ETIMEDOUT', `the server has not answered for ${connectTimeoutMs} ms`));
    });
  });
  try {
    return await unlessAborted(
      Promise.race([establish(dialer, target, settings), timedOut]),
      signal,
    );
  } catch (error) {
    dialer.cancel(new DafsError('ECANCELED', 'connecting was given up'));
    const where = settings.socketPath ?? formatUrl(target.host, target.port) + toText(target.path);
    throw error instanceof DafsError ? error.during('connect', where) : error;
  } finally {
    cancelTimer?.();
  }
}
