import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { Tally } from '../../base/tally.js';
import { LOCATE, type Located } from '../../protocol/procedures/cell.js';
import { type FileHandle } from '../../protocol/types.js';
import { OpenStreams } from '../io/open-streams.js';
import { type Link } from '../link.js';
import { Resolver } from '../paths/resolver.js';
import { type Origin } from '../recovery/reconnector.js';
import { type Session } from '../session/session.js';
import { type Atlas, type Fileset } from './atlas.js';
import { isExpired, isMoved, isStale } from './detours.js';
import { linkToFileset } from './fileset-link.js';

/** A link that has been idle for one or two of these is closed, and the oldest idle ones beyond the limit at once. */
const IDLE_MS = 30_000;
const MAX_LINKS = 128;

/**
 * The links of one client: one to the server that it began with, and one for each fileset that it is
 * using. So a fileset can fail over or move by itself, as if its server had restarted.
 */
export class Family {
  home!: Link;
  resolver = new Resolver(this);
  /** The application's calls that have not finished. */
  readonly operations = new Tally();
  readonly streams = new OpenStreams();
  readonly counters = {
    bytesRead: 0,
    bytesWritten: 0,
    bytesCopied: 0,
    resentReads: 0,
    optimisticReads: 0,
    optimisticMisses: 0,
  };
  closing = false;
  onDisconnect: (link: Link, error: DafsError) => void = doNothing;
  onReconnect: (link: Link) => void = doNothing;
  /** An open file has another handle, at another location. */
  onFollowed: (link: Link, former: FileHandle, present: FileHandle) => void = doNothing;
  /** Those of links that have been closed. */
  private earlierRequests = 0;
  private readonly links = new Map<Fileset, Link>();
  private readonly dialling = new Map<Fileset, Promise<Link>>();
  private cancelSweep: (() => void) | undefined;

  constructor(
    readonly origin: Origin,
    readonly atlas: Atlas,
  ) {}

  get all(): Link[] {
    return [this.home, ...this.links.values()];
  }

  get isDialling(): boolean {
    return this.dialling.size > 0;
  }

  get requestsSent(): number {
    return this.all.reduce((sum, { session }) => sum + session.requestsSent, this.earlierRequests);
  }

  readyLinkOf(fileset: Fileset | undefined): Link | undefined {
    if (!fileset) return this.home;
    const link = this.links.get(fileset);
    // One that has ended is made anew, unless the client is to end with it.
    if (!link || (link.session.failure && !this.origin.settings.endOnTimeout)) return undefined;
    link.wasUsed = true;
    return link;
  }

  linkOf(fileset: Fileset | undefined): Link | Promise<Link> {
    const link = this.readyLinkOf(fileset);
    if (link || !fileset) return link ?? this.home;
    const dialling = this.dialling.get(fileset) ?? this.dial(fileset);
    this.dialling.set(fileset, dialling);
    return dialling;
  }

  /** Whether a call on `names` that has failed like this is worth another try. */
  async findDetour(link: Link, names: readonly ByteString[], error: unknown): Promise<boolean> {
    const { root, fileset, isRetired } = link;
    // The root of a replica is another directory after each update.
    if (!isMoved(error) && !(fileset && isStale(error))) return false;
    if (!isRetired) await this.learn(link, names);
    // Asking has also shown the server the root again, if it had forgotten where that is.
    return isRetired || isMoved(error) || isExpired(error) || link.root !== root;
  }

  /** After MOVED: finds out where `names` lead from the link's root. */
  async learn(link: Link, names: readonly ByteString[]): Promise<void> {
    link.noteLocated(await this.locate(link.session, link.fileset, names));
  }

  async locate(
    session: Session,
    from: Fileset | undefined,
    path: readonly ByteString[],
  ): Promise<Located> {
    for (;;) {
      const { revision } = this.atlas;
      const located = await session.call(LOCATE, { revision, path });
      this.atlas.learn(from, path, located);
      // The server goes on refusing until it is told that the old ways are forgotten.
      if (!from || !located.isOutdated || this.atlas.revision === revision) return located;
    }
  }

  async disconnect(reason: DafsError): Promise<void> {
    this.closing = true;
    await Promise.all([...this.links.values()].map((link) => link.disconnect(reason)));
    await this.home.disconnect(reason);
  }

  /** For when the first link has ended. */
  end(error: DafsError): void {
    this.cancelSweep?.();
    for (const { session } of this.links.values()) session.end(error);
  }

  private async dial(fileset: Fileset): Promise<Link> {
    try {
      const link = await linkToFileset(this, fileset);
      this.drop(fileset);
      for (const other of this.links.values()) {
        if (this.links.size < MAX_LINKS) break;
        if (!other.isBusy) this.retire(other);
      }
      this.links.set(fileset, link);
      this.cancelSweep ??= link.clock.after(IDLE_MS, this.sweep);
      return link;
    } finally {
      this.dialling.delete(fileset);
    }
  }

  private drop(fileset: Fileset): void {
    this.earlierRequests += this.links.get(fileset)?.session.requestsSent ?? 0;
    this.links.delete(fileset);
  }

  /** A call that is between two steps starts again. */
  private retire(link: Link): void {
    this.drop(link.fileset as Fileset);
    link.isRetired = true;
    link.session.abandon();
    link.session.end(
      new DafsError('ESTALE', 'the link to its fileset was idle, and has been closed', {
        status: 'STALE',
      }),
    );
  }

  private readonly sweep = (): void => {
    for (const link of this.links.values()) {
      if (!link.wasUsed && !link.isBusy) this.retire(link);
      link.wasUsed = false;
    }
    this.cancelSweep = this.links.size > 0 ? this.home.clock.after(IDLE_MS, this.sweep) : undefined;
  };
}
