// A server as a member of its cell.
import { hostname } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../../base/abort.js';
import { toText } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { Tally } from '../../base/tally.js';
import { formatUrl, parseUrl } from '../../base/url.js';
import { type ValueOf } from '../../protocol/layout.js';
import {
  type CELL_CALL,
  type Crossing,
  type FileVersion,
  type JOIN_CELL,
  type LOCATE,
  type Located,
} from '../../protocol/procedures/cell.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type FileHandle, ObjectType } from '../../protocol/types.js';
import { type Membership } from '../../server/cell-options.js';
import { type Cell } from '../../server/cell.js';
import { type KnownClient } from '../../server/clients/known-client.js';
import { type ServerContext } from '../../server/context.js';
import { type Caller } from '../../server/request.js';
import { type Session } from '../../server/session.js';
import { type Namespace as Files } from '../../storage/namespace.js';
import { type Place } from '../../storage/store.js';
import { failureOf } from '../copy/failures.js';
import { Folder } from '../copy/folder.js';
import { Receptions } from '../copy/receptions.js';
import { KnownCell } from '../known-cell.js';
import { Arrivals } from '../moves/arrivals.js';
import { Farewells } from '../moves/farewells.js';
import { addServer, find } from '../namespace/changes.js';
import { keyOf } from '../namespace/items.js';
import { type Namespace } from '../namespace/namespace.js';
import { Peers } from '../peers/peers.js';
import { Replicas } from '../replicas/replicas.js';
import { CellDirectory } from './cell-directory.js';
import { follow } from './following.js';
import { Jobs } from './jobs.js';
import { JunctionDirectories } from './junction-directories.js';
import { Layout } from './layout.js';
import { dropSpentRecords, LocationRecords } from './location-records.js';
import { Referrals } from './referrals.js';
import { CellView } from './view.js';
import { Visitors } from './visitors.js';

const COPY = 'cell.json';
/** For an LDAP server to get a change from the one that took it. */
const CATCH_UP_MS = 5000;
const RETRY_MS = 50;
const QUICK_LOOK_MS = 500;

function warningsOf({ log }: ServerContext): (message: string) => void {
  return (message) => {
    log.write('warn', 'cell', message);
  };
}

function hasDetached(before: Namespace, after: Namespace): boolean {
  const kept = new Set(after.all('junction').map((each) => keyOf(each) + each.target));
  return (
    before.all('junction').some((each) => !kept.has(keyOf(each) + each.target)) ||
    before.all('fileset').some(({ id }) => !after.fileset(id))
  );
}

export class Member implements Cell {
  /** As the cell has it. Empty until the server is listening. */
  url = '';
  layout: Layout;
  /** A client that has not seen this revision may remember a way that is gone. */
  lastDetachment: number;
  readonly top: CellDirectory;
  readonly records: LocationRecords;
  readonly peers: Peers;
  readonly receptions: Receptions;
  readonly referrals = new Referrals(this);
  readonly replicas = new Replicas(this);
  readonly arrivals = new Arrivals(this);
  readonly farewells = new Farewells(this);
  readonly jobs = new Jobs(this);
  readonly junctionDirectories = new JunctionDirectories(this);
  readonly warn: (message: string) => void;
  private readonly visitors: Visitors;
  private readonly stop = new AbortController();
  readonly stopping: AbortSignal = this.stop.signal;
  private readonly running = new Tally();
  private readonly adjusting = new Gate();
  private readonly barred = new Set<string>();
  /** Clients that wait to be admitted. */
  private readonly waiting: (() => void)[] = [];
  private looking: Promise<unknown> | undefined;

  private constructor(
    readonly server: ServerContext,
    private readonly settings: Membership,
    readonly known: KnownCell,
  ) {
    this.warn = warningsOf(server);
    this.records = new LocationRecords(server, this.layOut.bind(this));
    this.layout = new Layout(known.namespace, '', this.records.all());
    this.lastDetachment = known.namespace.head.revision;
    this.top = new CellDirectory(this.layout.top.id, () => this.namespace);
    this.peers = new Peers(() => ({ cell: this.namespace.head.id, url: this.url }), settings.ca);
    this.receptions = new Receptions(server.onFault);
    this.visitors = new Visitors(this);
    server.store.host(this.top);
  }

  static async join(server: ServerContext, settings: Membership): Promise<Member> {
    const [state] = server.state.durable;
    let member: Member | undefined;
    const known = await KnownCell.start({
      cell: settings.repository,
      ldap: settings.ldap,
      copyPath: state && join(state.journal.shelf.place, COPY),
      pollMs: settings.pollMs,
      onChange: () => member?.noteChange(),
      warn: warningsOf(server),
    });
    return (member = new Member(server, settings, known));
  }

  get namespace(): Namespace {
    return this.layout.namespace;
  }

  async start(listening: string): Promise<void> {
    const { host, port, isSecure } = parseUrl(listening);
    const url =
      this.settings.url ??
      formatUrl(['0.0.0.0', '::'].includes(host) ? hostname().toLowerCase() : host, port, isSecure);
    const {
      known,
      settings: { site },
    } = this;
    if (site !== undefined && !known.failure) find(known.namespace, 'site', site);
    try {
      if (addServer(known.namespace, url, site).put) {
        await known.repository.update((now) => addServer(now, url, site));
        await known.refresh();
      }
    } catch (error) {
      this.warn(
        `${url} is not yet among the cell's servers, and so hears of changes late: ${this.describe(error)}`,
      );
    }
    const { name } = this.layout.top;
    const files = this.server.store;
    // The lookup normally fails, and its only purpose is the warning.
    if (await (async () => files.lookUp(files.root, [name]))().catch(doNothing))
      this.warn(`the cell hides the server's own '/${toText(name)}'`);
    this.url = url;
    this.noteChange();
    this.farewells.resumeAll();
    this.arrivals.resumeAll();
  }

  async close(): Promise<void> {
    this.stop.abort(new DafsError('ECANCELED', 'the server is stopping'));
    this.peers.close();
    this.visitors.close();
    this.wake();
    await Promise.all([this.running.idle(), this.replicas.close(), this.receptions.close()]);
    await this.known.close();
  }

  admit(fileset: string | undefined): Promise<unknown> | undefined {
    const { layout } = this;
    const arriving = layout.homeOf(fileset, 'arriving')?.record;
    const isComing = !layout.homeOf(fileset) && arriving?.kind === 'arriving' && arriving.isWhole;
    if (this.url === '' || this.stopping.aborted || isComing || this.barred.has(fileset ?? ''))
      return new Promise<void>((resolve) => this.waiting.push(resolve));
    if (fileset === undefined || fileset === layout.top.id) return undefined;
    if (!layout.homeOf(fileset)) {
      // The client may have heard of it from a server that has seen a later revision.
      if (!layout.homeOf(fileset, 'left')) void this.catchUp();
      refuseUnless(false, Status.MOVED);
    }
    const replica = this.replicas.of(fileset);
    refuseUnless(
      !replica || replica.loading !== undefined || replica.atMs !== undefined,
      Status.MOVED,
    );
    return replica?.loading;
  }

  filesFor(files: Files, client: KnownClient): Files {
    return new CellView(files, client, this);
  }

  async rootOf(fileset: string): Promise<FileHandle> {
    if (fileset === this.layout.top.id) return this.top.root;
    const path = this.pathOf(fileset);
    refuseUnless(path !== undefined, Status.STALE);
    const { file, attributes } = await Folder.at(this.server.store, path).get();
    refuseUnless(attributes.type === ObjectType.DIRECTORY, Status.NOTDIR);
    return file;
  }

  pathOf(fileset: string): Place | undefined {
    return this.layout.homeOf(fileset)?.path;
  }

  filesetAt(handle: FileHandle): string | undefined {
    const { store } = this.server;
    const file = store.subjectOf(handle);
    const place = store.isGuest(file) ? undefined : store.lastPlaceOf(file);
    return place && this.layout.homeAround(store.pathOf(file, place))?.fileset;
  }

  versionOf(fileset: string, file: FileHandle): FileVersion | undefined {
    return this.replicas.of(fileset)?.versionOf(file);
  }

  locate(
    { session }: Caller,
    { revision, path }: ValueOf<typeof LOCATE.arguments>,
  ): Promise<Located> {
    return this.referrals.locate(session, revision, path);
  }

  find(session: Session, fileset: string): Promise<Crossing> {
    return this.referrals.find(session, fileset);
  }

  follow(caller: Caller, file: FileHandle, version: FileVersion, path: Place): Promise<FileHandle> {
    return follow(this, caller, file, version, path);
  }

  greet(session: Session, asked: ValueOf<typeof JOIN_CELL.arguments>): Promise<void> {
    return this.visitors.greet(session, asked);
  }

  carry(
    session: Session,
    part: ValueOf<typeof CELL_CALL.arguments>,
  ): Promise<ValueOf<typeof CELL_CALL.result>> {
    return this.visitors.carry(session, part);
  }

  /** No client can bind itself to the fileset meanwhile. */
  async barring<T>(fileset: string, work: () => Promise<T>): Promise<T> {
    this.barred.add(fileset);
    try {
      return await work();
    } finally {
      this.barred.delete(fileset);
      this.wake();
    }
  }

  /** Rejects unless it comes to know this revision, or a later one. */
  async reach(revision: number): Promise<void> {
    for (let waitedMs = 0; this.namespace.head.revision < revision; waitedMs += RETRY_MS) {
      if (waitedMs >= CATCH_UP_MS)
        throw new DafsError(
          'ETIMEDOUT',
          'the repository, as it reads that, does not have the change yet',
        );
      if (waitedMs > 0) await sleep(RETRY_MS, 0, { signal: this.stopping });
      await this.known.refresh();
    }
  }

  /** One look at the repository, which no client waits long for. */
  catchUp(): Promise<unknown> {
    if (this.known.failure || this.stopping.aborted) return Promise.resolve();
    this.looking ??= this.known.poll().finally(() => (this.looking = undefined));
    return Promise.race([this.looking, sleep(QUICK_LOOK_MS, 0, { ref: false })]);
  }

  /** Brings directories, replicas and schedules in line with the cell. */
  adjust(): Promise<void> {
    return this.running.track(() =>
      this.adjusting.alone(async () => {
        if (this.stopping.aborted) return;
        await this.replicas.adjust();
        if (!this.known.failure) {
          await this.arrivals.dropGivenUp();
          await dropSpentRecords(this);
        }
        await this.junctionDirectories.adjust();
      }),
    );
  }

  /** For work that nobody waits for, but `close`. */
  background(work: Promise<unknown>): void {
    void this.running.track(() =>
      work.catch((error: unknown) => {
        if (!this.stopping.aborted) this.warn(this.describe(error));
      }),
    );
  }

  describe(error: unknown): string {
    return failureOf(error, this.server.onFault).reason;
  }

  private noteChange(): void {
    const { namespace } = this.known;
    if (hasDetached(this.namespace, namespace)) this.lastDetachment = namespace.head.revision;
    this.layOut();
    if (this.url !== '') this.background(this.adjust());
  }

  private layOut(): void {
    this.layout = new Layout(this.known.namespace, this.url, this.records.all());
    this.wake();
  }

  private wake(): void {
    for (const resolve of this.waiting.splice(0)) resolve();
  }
}
