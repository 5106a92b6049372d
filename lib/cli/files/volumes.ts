// Tells which volume an argument means. A server is dialled once, when it is first needed.
import { doNothing } from '../../base/abort.js';
import { toText } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { formatUrl, parseUrl } from '../../base/url.js';
import { type Client } from '../../client/client.js';
import { type ConnectOptions } from '../../client/options.js';
import { bytesOfArgument } from '../arguments.js';
import { hangUpIfSilent } from './hang-up.js';
import { localVolume } from './local-volume.js';
import { type Origin, Place } from './place.js';
import { remoteVolume } from './remote-volume.js';
import { type Volume } from './volume.js';

// Not `new URL()`: it drops tabs and trailing spaces and folds '..', and so may name another file.
const SERVER = /^dafs(\+\w+)?:\/\/[^/]*/i;

const LOCAL: Origin = { url: '', volume: () => Promise.resolve(localVolume) };

export class Volumes {
  private readonly origins = new Map<string, Origin>();
  private readonly clients: Client[] = [];
  private readonly dialling = new AbortController();

  constructor(private readonly options: ConnectOptions) {}

  place(argument: string): Place {
    const bytes = bytesOfArgument(argument);
    const [server] = SERVER.exec(bytes) ?? [];
    if (server === undefined) return new Place(LOCAL, bytes);
    const path = bytes
      .slice(server.length)
      .replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
    return new Place(this.originOf(toText(server)), path || '/');
  }

  /** For a command that has been told to end: from now on it waits only for servers that answer. */
  losePatience(): void {
    this.dialling.abort();
    this.clients.forEach(hangUpIfSilent);
  }

  /** Every file has been closed by then, and what that had to say has been heard. */
  async close(): Promise<void> {
    await Promise.all(this.clients.map((client) => client.close().catch(doNothing)));
  }

  private originOf(url: string): Origin {
    const { host, port } = parseUrl(url);
    const key = formatUrl(host, port);
    let volume: Promise<Volume> | undefined;
    const origin = this.origins.get(key) ?? { url, volume: () => (volume ??= this.dial(url)) };
    this.origins.set(key, origin);
    return origin;
  }

  private async dial(url: string): Promise<Volume> {
    const { connect } = await import('../../client/connect.js');
    // Or else each later file, and each step of cleaning up, would wait as long again.
    const options = { ...this.options, endOnTimeout: true, signal: this.dialling.signal };
    const client = await connect(url, options).catch((error: unknown) => {
      if (!(error instanceof DafsError)) throw error;
      // With a code of its own, so that it is never taken for news about a file.
      throw new DafsError('ENOTCONN', `cannot connect: ${error.reason}`);
    });
    this.clients.push(client);
    return remoteVolume(client);
  }
}
