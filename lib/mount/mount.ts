import { performance } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../base/abort.js';
import { type ByteString, toByteString, toText } from '../base/byte-string.js';
import { DafsError } from '../base/errors.js';
import { Tally } from '../base/tally.js';
import { escapeBytes } from '../base/url.js';
import { type Link } from '../client/link.js';
import { type Names } from '../client/paths/resolver.js';
import { retryingRaces } from '../client/paths/system-call.js';
import { type FileAttributes } from '../protocol/attributes.js';
import { REGISTER_CRED } from '../protocol/procedures/security.js';
import { type Traffic } from '../protocol/procedures/side.js';
import { Status } from '../protocol/status.js';
import { step } from '../transport/call.js';
import { Callers, type CallerSettings } from './callers.js';
import { type MountContext } from './context.js';
import { Dispatcher } from './dispatcher.js';
import { Handles } from './files/handles.js';
import { Ledgers } from './files/ledger.js';
import { SecondTries } from './files/second-tries.js';
import { Junctions } from './junctions.js';
import { Kernel, type KernelListener } from './kernel.js';
import { type Listing } from './listing.js';
import {
  checkDevice,
  checkOutsideExports,
  detach,
  mountAt,
  type Mounted,
  prepareMountPoint,
} from './mount-point.js';
import { Area, type Node, Nodes } from './nodes.js';
import { FILE_SYSTEM_SUBTYPE, type FuseArguments, FuseOperation } from './records.js';
import { Remote } from './remote.js';

const CACHE_MS = 1000;
/** For programs to let go of what they have open, after an unmount. */
const GRACE_MS = 3000;
/** For a server that is away, after that. */
const PATIENCE_MS = 5000;
const LOOK_MS = 50;

export interface MountSettings extends CallerSettings {
  path: ByteString;
  /** What the table of mounts shows as its source. */
  source: string;
  caches: boolean;
  /** A call by path can then reach a file that others have moved away, and change it. */
  cachesNames: boolean;
  allowsOthers: boolean;
  /** Such as 'ro' and 'noexec'. */
  flags: string[];
}

export interface Outcome {
  /** Whether it is unmounted, and all that was written is on the server's disk. */
  isClean: boolean;
  direct: Traffic;
}

async function checkTrusted({ session }: Link): Promise<void> {
  const { status } = await session.ask(step(REGISTER_CRED, { credentials: { type: 'default' } }));
  if (status !== Status.NOT_AUTHORIZED) return;
  const reason =
    'the server does not trust this user to act as others; name it in auth.trusted, or give --as-me';
  throw new DafsError('EAUTH', reason);
}

/** Commas and the like in the source would be taken for further options. */
function optionsOf({ source, allowsOthers, flags }: MountSettings): string {
  const name = toByteString(source).replace(/[^\w:/.@+[\]%-]/g, escapeBytes);
  const sharing = allowsOthers ? ['allow_other', 'default_permissions'] : [];
  return [
    `subtype=${FILE_SYSTEM_SUBTYPE}`,
    `fsname=${name.slice(0, 1024)}`,
    ...sharing,
    ...flags,
  ].join();
}

/** A server's directory, mounted through FUSE. This process must never use the mount itself. */
export class Mount implements MountContext, KernelListener {
  readonly cacheMs: number;
  readonly namesMs: number;
  readonly kernel: Kernel = new Kernel(this);
  readonly nodes: Nodes;
  readonly remote: Remote;
  readonly junctions: Junctions;
  readonly handles: Handles = new Handles(this);
  readonly listings = new Map<number, Listing>();
  readonly ledgers: Ledgers = new Ledgers(this);
  readonly secondTries: SecondTries = new SecondTries(this);
  readonly orphans = new Tally();
  /** Settles when somebody has unmounted it, and nothing uses it any more. */
  readonly ended: Promise<void>;
  private readonly dispatcher: Dispatcher = new Dispatcher(this);
  private readonly ready: Promise<void>;
  private noteReady = doNothing;
  private noteEnded = doNothing;
  private hasEnded = false;
  private hasFailed = false;
  private isConnected = true;
  private mounted: Mounted | undefined;

  private constructor(
    readonly path: ByteString,
    readonly callers: Callers,
    root: { link: Link; names: Names; allNames: Names; attributes: FileAttributes },
    { caches, cachesNames }: MountSettings,
    private readonly log: (line: string) => void,
  ) {
    this.cacheMs = caches ? CACHE_MS : 0;
    this.namesMs = cachesNames ? CACHE_MS : 0;
    this.nodes = new Nodes(
      new Area(root.link.fileset, root.names),
      root.attributes,
      // If the kernel keeps the names, more are offered when the next node is added.
      (places) => this.kernel.dropNames(places).catch(doNothing),
      this.ledgers.rekey.bind(this.ledgers),
    );
    this.remote = new Remote(this.nodes, callers);
    this.junctions = new Junctions(this, root.allNames.length === 0);
    this.ready = new Promise((resolve) => (this.noteReady = resolve));
    this.ended = new Promise((resolve) => (this.noteEnded = resolve));
    callers.onLoss = this.onLoss.bind(this);
    callers.onFollowed = ({ fileset }, former, present) => {
      this.nodes.noteFollowed(fileset, former, present);
    };
    callers.onReturn = () => {
      if (!this.isConnected) this.warn('the server is back');
      this.isConnected = true;
    };
  }

  /** An error with `syscall` 'connect' concerns the server, and any other the mount point. */
  static async start(settings: MountSettings, log: (line: string) => void): Promise<Mount> {
    await checkDevice();
    const path = await prepareMountPoint(settings.path);
    const callers = new Callers(settings);
    try {
      const link = await callers.start();
      if (settings.actsAsCallers) await checkTrusted(link);
      await checkOutsideExports(link, path);
      const root = await retryingRaces(async () => ({
        ...(await link.resolver.find('/', 'follow')),
        attributes: await link.resolver.stat('/', 'follow'),
      }));
      const mount = new Mount(path, callers, root, settings, log);
      const { transferBytes } = link.session.limits;
      mount.kernel.mount(path, optionsOf(settings), transferBytes, settings.allowsOthers);
      mount.mounted = await mountAt(path);
      await Promise.race([mount.ready, mount.ended]);
      return mount;
    } catch (error) {
      await callers.close();
      throw error;
    }
  }

  warn(message: string, node?: Node): void {
    this.log(`${toText([this.path, ...(node?.path ?? [])].join('/'))}: ${message}`);
  }

  onRequest(given: FuseArguments, data: Buffer): void {
    if (given.operation === FuseOperation.INIT) this.noteReady();
    else this.dispatcher.receive(given, data);
  }

  onEnd(failure: string | undefined): void {
    if (failure !== undefined) this.warn(`cannot read /dev/fuse: ${failure}`);
    this.hasFailed = failure !== undefined;
    this.hasEnded = true;
    this.noteEnded();
  }

  /** Unmounts, and syncs what was written. Once `hurry` aborts, it waits for no program or server. */
  async close(hurry: AbortSignal): Promise<Outcome> {
    let isClean = !this.hasFailed;
    try {
      if (this.mounted && (!this.hasEnded || this.hasFailed)) await detach(this.mounted);
    } catch (error) {
      this.warn(`cannot unmount: ${(error as DafsError).reason}`);
      isClean = false;
    }
    const stopWatching = this.hangUpIfAway(hurry);
    await Promise.race([
      this.ended,
      // The sleep fails only when `hurry` aborts, which is meant to end it.
      sleep(GRACE_MS, 0, { signal: hurry, ref: false }).catch(doNothing),
    ]);
    if (!this.hasEnded && !(await this.cutOff())) isClean = false;
    await this.kernel.close();
    // First, since a request that waits for a lock ends only when its file is closed.
    await Promise.all(this.handles.all().map((handle) => this.handles.close(handle)));
    await this.dispatcher.running.idle();
    const unsafe = await this.ledgers.close();
    for (const node of unsafe)
      this.warn("what was written is not known to be on the server's disk", node);
    await this.callers.close();
    stopWatching();
    return { isClean: isClean && unsafe.length === 0, direct: await this.callers.traffic.total() };
  }

  /** For programs that still have files open. Says whether their mappings have been written back. */
  private async cutOff(): Promise<boolean> {
    this.warn('it is still in use; those programs now get ENOTCONN');
    const written = this.nodes.all().flatMap(({ file }) => (file?.hasWriters ? file : []));
    const outcomes = await Promise.allSettled(written.map((file) => file.writeBack()));
    const failed = written.filter((_, index) => outcomes[index]?.status === 'rejected');
    for (const { node } of failed) this.warn('its mappings could not be written back', node);
    this.dispatcher.refuseAll();
    return failed.length === 0;
  }

  /** Returns what stops it. */
  private hangUpIfAway(hurry: AbortSignal): () => void {
    let heardAt = performance.now();
    const timer = setInterval(() => {
      const now = performance.now();
      if (!this.callers.isAway()) heardAt = now;
      else if (hurry.aborted || now - heardAt > PATIENCE_MS) this.callers.hangUp();
    }, LOOK_MS);
    return () => {
      clearInterval(timer);
    };
  }

  private onLoss(link: Link, { reason }: DafsError): void {
    if (link.session.failure)
      this.warn(`the server is lost, with the files that were open: ${reason}`);
    else if (this.isConnected) this.warn(`waiting for the server: ${reason}`);
    this.isConnected = false;
    // They may have been renamed since they were opened.
    for (const { file, open } of this.handles.all()) {
      if (open.link !== link || file.node.area.fileset !== link.fileset) continue;
      // A replica keeps its last version under the name that the new one has taken.
      if (link.fileset?.isReplica) continue;
      const names = this.remote.namesOf(file.node);
      open.holding.names = names;
      for (const owner of file.locks.owners.values())
        if (owner.open) owner.open.holding.names = names;
    }
  }
}
