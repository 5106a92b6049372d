// Administering a cell. The right to do so is the right to write its repository: a server does only
// what that says, and needs no login to be told to look.
import { randomUUID } from 'node:crypto';

import { z } from 'zod';

import { toByteString } from '../../base/byte-string.js';
import { DafsError, invalidType, invalidValue } from '../../base/errors.js';
import { parseOptions } from '../../base/options.js';
import { escapeBytes } from '../../base/url.js';
import { parsePath, type PathLike } from '../../client/arguments.js';
import { checkPresent, checkUsable } from '../member/probe.js';
import * as changes from '../namespace/changes.js';
import { type Fileset, type Location } from '../namespace/items.js';
import { type Namespace } from '../namespace/namespace.js';
import { namesIn, namesOfStored, storedPath } from '../namespace/paths.js';
import { type CopyOutcome, NOTHING_DONE, type Probed } from '../peers/messages.js';
import { type Decision, type Repository } from '../repository/repository.js';
import {
  everySchema,
  replicateSchema,
  type ReplicateOptions,
  type SiteOptions,
  siteSchema,
  watchSchema,
} from './options.js';
import { type Servers, type WatchOptions } from './servers.js';
import { type CellStatus, statusOf } from './status.js';

function checkText(values: Record<string, unknown>): void {
  for (const [name, value] of Object.entries(values))
    if (typeof value !== 'string') throw invalidType(name, 'of type string', value);
}

function checkUrls(urls: unknown): void {
  if (!Array.isArray(urls) || urls.length === 0)
    throw invalidValue("The argument 'urls' must be an array with at least one URL");
}

/** With the server's own name for itself. */
function urlOf({ url }: Pick<Probed, 'url'>, path: readonly string[]): string {
  return `${url}/${path.map((name) => name.replace(/[^\w.-]/g, escapeBytes)).join('/')}`;
}

function at({ url }: Probed, check: () => void): void {
  try {
    check();
  } catch (error) {
    throw error instanceof DafsError ? new DafsError(error.code, `${url}: ${error.reason}`) : error;
  }
}

function locationOf(namespace: Namespace, fileset: Fileset): Location {
  return namespace.locationsOf(
    namespace.fileset(fileset.source ?? fileset.id) as Fileset,
  )[0] as Location;
}

/** When a method has settled, every server that is up shows its change. */
export class Cell implements AsyncDisposable {
  readonly #repository: Repository;
  readonly #servers: Servers;
  readonly #warn: (message: string) => void;

  /** @internal */
  constructor(
    readonly name: string,
    repository: Repository,
    servers: Servers,
    warn: (message: string) => void,
  ) {
    this.#repository = repository;
    this.#servers = servers;
    this.#warn = warn;
  }

  /** Makes a fileset of a directory on a server of the cell. */
  async add(fileset: string, url: string): Promise<void> {
    checkText({ fileset });
    const probed = await this.#servers.probe(url);
    const path = namesOfStored(probed.path);
    at(probed, () => {
      checkPresent(probed, path);
    });
    await this.#change((now) => changes.addFileset(now, fileset, urlOf(probed, path)));
  }

  /** Shows a fileset at `/NAME/path`, which may lie within another fileset. */
  async attach(fileset: string, path: PathLike): Promise<void> {
    checkText({ fileset });
    const { bytes } = parsePath(path);
    const namespace = await this.#repository.read();
    namespace.with(changes.attach(namespace, fileset, bytes));
    await this.#checkCovered(namespace, bytes, changes.find(namespace, 'fileset', fileset));
    await this.#change((now) => changes.attach(now, fileset, bytes));
    const names = namesIn(bytes);
    if (names[0] === toByteString(this.name))
      this.#warn(
        `it shows at /${this.name}${storedPath(names)}, since paths count from /${this.name}`,
      );
  }

  async detach(path: PathLike): Promise<void> {
    const { bytes } = parsePath(path);
    await this.#change((now) => changes.detach(now, bytes));
  }

  /** Makes a read-only fileset with these locations, or adds them to one that is there, and fills them. */
  async replicate(
    fileset: string,
    replica: string,
    urls: readonly string[],
    options: ReplicateOptions = {},
  ): Promise<CopyOutcome> {
    const { everyMs, ...watching } = parseOptions('replicate', replicateSchema, options);
    checkText({ fileset, replica });
    checkUrls(urls);
    const namespace = await this.#repository.read();
    changes.find(namespace, 'fileset', fileset);
    const places: string[] = [];
    for (const url of urls) places.push(await this.#placeForReplica(namespace, replica, url));
    await this.#repository.update((now) => changes.addReplica(now, fileset, replica, places));
    if (everyMs !== undefined)
      await this.#repository.update((now) =>
        changes.changeReplica(now, replica, { period: everyMs / 1000 }),
      );
    return this.update(replica, watching);
  }

  /** Brings all of a replica's locations to its source's present state. Those that can be reached are, also if it fails. */
  async update(replica: string, options: WatchOptions = {}): Promise<CopyOutcome> {
    const watching = parseOptions('update', watchSchema, options);
    checkText({ replica });
    const namespace = await this.#change((now) =>
      changes.changeReplica(now, replica, { request: randomUUID() }),
    );
    const fileset = changes.find(namespace, 'fileset', replica);
    return this.#servers.run(
      locationOf(namespace, fileset).server,
      namespace,
      fileset.id,
      watching,
    );
  }

  /** Has the source's server update the replica at each multiple of this on its clock. With null, no more. */
  async schedule(replica: string, everyMs: number | null): Promise<void> {
    checkText({ replica });
    if (everyMs !== null)
      parseOptions('schedule', z.object({ everyMs: everySchema.unwrap() }), { everyMs });
    await this.#change((now) =>
      changes.changeReplica(now, replica, {
        period: everyMs === null ? undefined : everyMs / 1000,
      }),
    );
  }

  /** Moves a fileset to another server, while it is in use. After any failure it can be called again. */
  async migrate(fileset: string, url: string, options: WatchOptions = {}): Promise<CopyOutcome> {
    const watching = parseOptions('migrate', watchSchema, options);
    checkText({ fileset });
    let outcome = { ...NOTHING_DONE };
    for (;;) {
      const probed = await this.#servers.probe(url);
      const path = namesOfStored(probed.path);
      const before = await this.#repository.read();
      const moving = changes.find(before, 'fileset', fileset);
      const isThere = ({ server, path: own }: Pick<Location, 'server' | 'path'>): boolean =>
        server === probed.url && own === probed.path;
      const from = locationOf(before, moving);
      if (moving.source === undefined && isThere(from)) {
        const move = before.moveOf(moving);
        await this.#change((now) => ({ remove: [now.moveOf(moving) ?? []].flat() }));
        if (move)
          this.#warn(
            `the move to ${move.server}${move.path} is called off; remove what is there on its host`,
          );
        return outcome;
      }
      // An earlier try may have got further than the repository says.
      if (
        moving.source === undefined &&
        (await this.#recordDeparture(moving, from, before, watching))
      )
        continue;
      const plan: Decision = (now) => changes.planMove(now, fileset, urlOf(probed, path));
      before.with(plan(before));
      at(probed, () => {
        checkUsable(probed, path, 'a move', moving.id);
      });
      const namespace = await this.#change(plan);
      outcome = await this.#servers.run(from.server, namespace, moving.id, watching);
    }
  }

  /** Takes a fileset out of the cell. Its files stay. With `urls`, only those locations of a replica go. */
  async remove(fileset: string, urls?: readonly string[]): Promise<void> {
    checkText({ fileset });
    if (urls !== undefined) checkUrls(urls);
    const { id } = changes.find(await this.#repository.read(), 'fileset', fileset);
    const namespace = await this.#change((now) =>
      urls ? changes.removeLocations(now, fileset, urls) : changes.removeFileset(now, fileset),
    );
    if (!urls) await this.#warnOfOldCopies(namespace, id);
  }

  /** For a server that holds no fileset. It joins again if it is started with the cell. */
  async removeServer(url: string): Promise<void> {
    await this.#change((now) => changes.removeServer(now, url));
  }

  /** Makes a site, or changes one. */
  async site(name: string, options: SiteOptions = {}): Promise<void> {
    const { networks, servers, costs } = parseOptions('site', siteSchema, options);
    checkText({ name });
    await this.#change((now) => {
      const site = changes.setSite(name, networks ?? now.named('site', name)?.networks ?? []);
      const next = now.with(site);
      const all = [
        site,
        ...servers.map((url) =>
          changes.addServer(
            next,
            changes.find(next, 'server', changes.placeOfUrl(url).server).url,
            name,
          ),
        ),
        ...Object.entries(costs).map(([other, cost]) => changes.setLink(next, name, other, cost)),
      ];
      return {
        put: all.flatMap(({ put = [] }) => put),
        remove: all.flatMap(({ remove = [] }) => remove),
      };
    });
  }

  async removeSite(name: string): Promise<void> {
    checkText({ name });
    await this.#change((now) => changes.removeSite(now, name));
  }

  /** Asks every server. */
  async status(): Promise<CellStatus> {
    const namespace = await this.#repository.read();
    return statusOf(namespace, await this.#servers.askAll(namespace, 'status', {}));
  }

  close(): Promise<void> {
    return this.#repository.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #change(decide: Decision): Promise<Namespace> {
    const namespace = await this.#repository.update(decide);
    await this.#servers.tell(namespace);
    return namespace;
  }

  async #warnOfOldCopies(namespace: Namespace, id: string): Promise<void> {
    for (const [url, answer] of await this.#servers.askAll(namespace, 'status', {}))
      for (const { fileset, path } of answer instanceof DafsError ? [] : answer.locations)
        if (fileset === id)
          this.#warn(`${url}${path} now shows an old copy, read-only; remove that on its host`);
  }

  async #checkCovered(namespace: Namespace, path: string, attached: Fileset): Promise<void> {
    const { fileset, names } = namespace.resolve(namesIn(path));
    const [outer] = fileset ? namespace.locationsOf(fileset) : [];
    if (!outer) return;
    const covered = storedPath([...namesOfStored(outer.path), ...names]);
    const probed = await this.#servers
      .ask(outer.server, 'probe', { path: covered })
      .catch((error: unknown) => {
        if (!(error instanceof DafsError)) throw error;
        // A junction can be attached while the server is down, since it only hides files.
        this.#warn(
          `cannot check whether it hides files in ${outer.server}${covered}: ${error.reason}`,
        );
      });
    const isOwn = namespace
      .locationsOf(attached)
      .some((each) => each.server === outer.server && each.path === covered);
    if (probed?.kind === 'notDirectory' || probed?.kind === 'noExport')
      throw new DafsError(
        'ENOTDIR',
        `${outer.server}${covered} cannot be a directory: it is a file or a symbolic link, or lies behind one`,
      );
    if (probed?.kind === 'full' && !isOwn && !probed.leftBy)
      this.#warn(`the files in ${outer.server}${covered} are hidden for as long as it is attached`);
  }

  /** A directory that cannot be renamed stands for one in it with the replica's name. */
  async #placeForReplica(namespace: Namespace, replica: string, url: string): Promise<string> {
    const known = namespace.named('fileset', replica);
    let probed = await this.#servers.probe(url);
    if (probed.isRoot)
      probed = await this.#servers.probe(
        urlOf(probed, [...namesOfStored(probed.path), toByteString(replica)]),
      );
    const path = namesOfStored(probed.path);
    const isKnown =
      known &&
      namespace
        .locationsOf(known)
        .some((each) => each.server === probed.url && each.path === probed.path);
    at(probed, () => {
      if (!isKnown) checkUsable(probed, path, 'a replica');
    });
    return urlOf(probed, path);
  }

  /** Whether the fileset has left `from`. The repository then says where to. */
  async #recordDeparture(
    fileset: Fileset,
    from: Location,
    namespace: Namespace,
    watching: WatchOptions,
  ): Promise<boolean> {
    const { locations } = await this.#servers.ask(from.server, 'status', {});
    const to = locations.find((each) => each.fileset === fileset.id && each.path === from.path)?.to;
    if (!to) return false;
    // So that the new server has taken it.
    if (namespace.moveOf(fileset))
      await this.#servers.run(from.server, namespace, fileset.id, watching);
    await this.#repository.update((now) => changes.completeMove(now, fileset.id, from.id, to));
    return true;
  }
}
