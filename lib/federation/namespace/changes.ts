// What an administrator can ask of a namespace. These only decide; a repository makes the change.
import { randomUUID } from 'node:crypto';

import { type ByteString, toByteString } from '../../base/byte-string.js';
import { DafsError, printable } from '../../base/errors.js';
import { parseUrl } from '../../base/url.js';
import {
  type Fileset,
  type Item,
  type ItemOf,
  type Location,
  type Move,
  parseItem,
  serverUrlOf,
} from './items.js';
import { type Change, type Namespace } from './namespace.js';
import { namesIn, storedPath } from './paths.js';

export function find<K extends 'site' | 'fileset' | 'server'>(
  namespace: Namespace,
  kind: K,
  name: string,
): ItemOf<K> {
  const item = namespace.named(kind, name);
  if (item) return item;
  throw new DafsError('ENOENT', `the cell has no ${kind} '${printable(name)}'`);
}

/** Without a site, a server that is there already keeps its own. */
export function addServer(namespace: Namespace, url: string, site?: string): Change {
  const server = parseItem('server', { url: serverUrlOf(url), site });
  if (site !== undefined) find(namespace, 'site', site);
  const known = namespace.named('server', server.url);
  return known && (site === undefined || site === known.site) ? {} : { put: [server] };
}

export function removeServer(namespace: Namespace, url: string): Change {
  const server = find(namespace, 'server', serverUrlOf(url));
  const held = [...namespace.all('location'), ...namespace.all('move')].find(
    (location) => location.server === server.url,
  );
  if (!held) return { remove: [server] };
  const name = namespace.fileset(held.fileset)?.name ?? '';
  throw new DafsError('EBUSY', `${server.url} holds '${name}'; move or remove that first`);
}

/** The server and the path of a URL, as a cell writes them. */
export function placeOfUrl(url: string): { server: string; path: string } {
  return { server: serverUrlOf(url), path: storedPath(namesIn(parseUrl(url).path)) };
}

function isAt({ server, path }: Location | Move, url: string): boolean {
  const place = placeOfUrl(url);
  return server === place.server && path === place.path;
}

function newPlace(
  namespace: Namespace,
  kind: 'location' | 'move',
  { id }: Fileset,
  url: string,
): Item[] {
  const place = parseItem(kind, { id: randomUUID(), fileset: id, ...placeOfUrl(url) }) as Item;
  return [place, ...(addServer(namespace, url).put ?? [])];
}

function newFileset(
  namespace: Namespace,
  name: string,
  urls: readonly string[],
  source?: string,
): Change {
  const fileset = parseItem('fileset', { id: randomUUID(), name, source });
  if (namespace.named('fileset', name))
    throw new DafsError('EEXIST', `the cell has a fileset '${name}' already`);
  return {
    put: [fileset, ...urls.flatMap((url) => newPlace(namespace, 'location', fileset, url))],
  };
}

export function addFileset(namespace: Namespace, name: string, url: string): Change {
  return newFileset(namespace, name, [url]);
}

/** For a replica of that source which is there already, it adds the locations that are new. */
export function addReplica(
  namespace: Namespace,
  source: string,
  name: string,
  urls: readonly string[],
): Change {
  const { id } = find(namespace, 'fileset', source);
  const known = namespace.named('fileset', name);
  if (known?.source !== id) return newFileset(namespace, name, urls, id);
  const fresh = urls.filter((url) => !namespace.locationsOf(known).some((each) => isAt(each, url)));
  return { put: fresh.flatMap((url) => newPlace(namespace, 'location', known, url)) };
}

function findReplica(namespace: Namespace, name: string): Fileset {
  const fileset = find(namespace, 'fileset', name);
  if (fileset.source !== undefined) return fileset;
  throw new DafsError('EINVAL', `'${name}' is no replica; make one with \`dafs cell replicate\``);
}

/** A field that is given as undefined goes. */
export function changeReplica(
  namespace: Namespace,
  name: string,
  fields: { request?: string; period?: number | undefined },
): Change {
  const { id, source, period, request } = findReplica(namespace, name);
  return { put: [parseItem('fileset', { id, name, source, period, request, ...fields })] };
}

/** A URL without a path stands for the replica's location on that server. */
export function removeLocations(
  namespace: Namespace,
  name: string,
  urls: readonly string[],
): Change {
  const locations = namespace.locationsOf(findReplica(namespace, name));
  const remove = urls.map((url) => {
    const found = locations.find((each) => isAt(each, url) || isAt({ ...each, path: '/' }, url));
    if (found) return found;
    throw new DafsError('ENOENT', `'${name}' has no location at ${printable(url)}`);
  });
  if (new Set(remove).size < locations.length) return { remove };
  throw new DafsError('EINVAL', `'${name}' would have no location; remove the replica itself`);
}

/** A move to the same place is taken up again, and one to another is replaced. */
export function planMove(namespace: Namespace, name: string, url: string): Change {
  const fileset = find(namespace, 'fileset', name);
  const planned = namespace.moveOf(fileset);
  if (planned && isAt(planned, url)) return {};
  if (
    fileset.source === undefined &&
    namespace.locationsOf(fileset)[0]?.server === serverUrlOf(url)
  )
    throw new DafsError(
      'EINVAL',
      `'${name}' is on ${serverUrlOf(url)} already; give another server`,
    );
  return { put: newPlace(namespace, 'move', fileset, url) };
}

/** Records what the servers have done. */
export function completeMove(
  namespace: Namespace,
  id: string,
  from: string,
  to: Pick<Move, 'id' | 'server' | 'path'>,
): Change {
  const fileset = namespace.fileset(id);
  const [old] = fileset ? namespace.locationsOf(fileset) : [];
  if (!fileset || old?.id !== from) return {};
  return {
    remove: [old, namespace.moveOf(fileset) ?? []].flat(),
    put: [
      parseItem('location', { ...to, fileset: id }),
      ...(addServer(namespace, to.server).put ?? []),
    ],
  };
}

/** Its files stay. The junctions within it go, since no path leads to them any more. */
export function removeFileset(namespace: Namespace, name: string): Change {
  const fileset = find(namespace, 'fileset', name);
  const junctions = namespace.all('junction');
  const attached = junctions.find(({ target }) => target === fileset.id);
  if (attached) {
    const parent = attached.parent && namespace.fileset(attached.parent);
    const place = `'${attached.path}'${parent ? ` in '${parent.name}'` : ''}`;
    throw new DafsError('EBUSY', `'${name}' is attached at ${place}; detach it first`);
  }
  const replica = namespace.all('fileset').find(({ source }) => source === fileset.id);
  if (replica)
    throw new DafsError('EBUSY', `'${name}' has the replica '${replica.name}'; remove that first`);
  const within = junctions.filter(({ parent }) => parent === fileset.id);
  return {
    remove: [
      fileset,
      ...namespace.locationsOf(fileset),
      ...[namespace.moveOf(fileset) ?? []].flat(),
      ...within,
    ],
  };
}

/** The junction belongs to the innermost fileset on `path`, and shows wherever that does. */
export function attach(namespace: Namespace, name: string, path: ByteString): Change {
  const target = find(namespace, 'fileset', name);
  const all = namesIn(path);
  const { fileset, names } = namespace.resolve(all);
  if (fileset && names.length === 0)
    throw new DafsError('EEXIST', `'${fileset.name}' is attached at '${storedPath(all)}' already`);
  const junction = { parent: fileset?.id, path: storedPath(names), target: target.id };
  return { put: [parseItem('junction', junction)] };
}

export function detach(namespace: Namespace, path: ByteString): Change {
  const all = namesIn(path);
  const { junction, names } = namespace.resolve(all);
  if (junction && names.length === 0) return { remove: [junction] };
  const { name } = namespace.head;
  const hint = all[0] === toByteString(name) ? `; paths count from /${name}` : '';
  throw new DafsError('ENOENT', `no fileset is attached at '${storedPath(all)}'${hint}`);
}

export function setSite(name: string, networks: readonly string[]): Change {
  return { put: [parseItem('site', { name, networks })] };
}

/** With a cost of Infinity the link goes. */
export function setLink(namespace: Namespace, from: string, to: string, cost: number): Change {
  for (const site of [from, to]) find(namespace, 'site', site);
  if (cost !== Infinity) return { put: [parseItem('link', { from, to, cost })] };
  const link = namespace.link(from, to);
  return link ? { remove: [link] } : {};
}

/** Its links go too, and its servers are then in no site. */
export function removeSite(namespace: Namespace, name: string): Change {
  const links: Item[] = namespace.all('link').filter(({ from, to }) => [from, to].includes(name));
  const servers = namespace.all('server').filter(({ site }) => site === name);
  return {
    remove: [find(namespace, 'site', name), ...links],
    put: servers.map(({ url }) => parseItem('server', { url })),
  };
}
