// Tells which volume an argument means. A server is dialled once, when it is first needed.
import { doNothing } from '../../base/abort.js';
import { toText } from '../../base/byte-string.js';
import { DafsError, printable } from '../../base/errors.js';
import { formatUrl, parseUrl, passwordIn, unescapeBytes, withoutSecrets } from '../../base/url.js';
import { type Client } from '../../client/client.js';
import { type ConnectOptions } from '../../client/options.js';
import { bytesOfArgument } from '../arguments.js';
import { cannotConnect } from '../failure.js';
import { type Credentials, type Login } from '../secrets/credentials.js';
import { refusePasswordIn } from '../secrets/typed-passwords.js';
import { hangUpIfSilent } from './hang-up.js';
import { localVolume } from './local-volume.js';
import { type Origin, Place } from './place.js';
import { remoteVolume } from './remote-volume.js';
import { type Volume } from './volume.js';

// Not `new URL()`: it drops tabs and trailing spaces and folds '..', and so may name another file.
const SERVER = /^ *dafs(\+\w+)?:\/\/[^/]*/i;

const LOCAL: Origin = { url: '', volume: () => Promise.resolve(localVolume) };

export class Volumes {
  private readonly origins = new Map<string, Origin>();
  private readonly reached = new Set<Origin>();
  private readonly clients: Client[] = [];
  private readonly dialling = new AbortController();

  constructor(
    private readonly options: ConnectOptions,
    private readonly credentials: Credentials,
  ) {}

  place(argument: string): Place {
    const bytes = bytesOfArgument(argument);
    const [server] = SERVER.exec(bytes) ?? [];
    if (server === undefined) return new Place(LOCAL, bytes);
    refusePasswordIn(argument);
    const origin = this.originOf(toText(server).trim());
    if (passwordIn(argument) && !this.reached.has(origin))
      origin.disguise = printable(withoutSecrets(toText(bytes)));
    return new Place(origin, unescapeBytes(bytes.slice(server.length)) || '/');
  }

  /** For a command that has been told to end: from now on it waits only for servers that answer. */
  losePatience(): void {
    this.dialling.abort();
    this.clients.forEach(hangUpIfSilent);
  }

  /** A failure loses nothing: each file that counts has been closed by now, with its errors reported. */
  async close(): Promise<void> {
    await Promise.all(this.clients.map((client) => client.close().catch(doNothing)));
  }

  /** Each user of a server has a connection of its own. */
  private originOf(url: string): Origin {
    const target = parseUrl(url);
    const key = `${formatUrl(target.host, target.port, target.isSecure)} ${target.user ?? ''}`;
    const known = this.origins.get(key);
    if (known) return known;
    const login = this.credentials.loginAt(target);
    let volume: Promise<Volume> | undefined;
    const origin: Origin = { url, volume: () => (volume ??= this.dial(origin, login)) };
    this.origins.set(key, origin);
    return origin;
  }

  private async dial(origin: Origin, login: Login): Promise<Volume> {
    const { connect } = await import('../../client/connect.js');
    const { signal } = this.dialling;
    // Or else each later file, and each step of cleaning up, would wait as long again.
    const options = { ...this.options, endOnTimeout: true, signal };
    const client = await login(signal)
      .then((proof) => connect(origin.url, { ...options, ...proof }))
      .catch((error: unknown) => {
        if (!(error instanceof DafsError)) throw error;
        const doubt = origin.disguise ? '; if the URL has a password, take it out' : '';
        // With a code of its own, so that it is never taken for news about a file.
        throw new DafsError('ENOTCONN', cannotConnect(error.reason) + doubt);
      });
    origin.disguise = undefined;
    this.reached.add(origin);
    this.clients.push(client);
    return remoteVolume(client);
  }
}
