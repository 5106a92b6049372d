// What holds for every cell. It is checked for each change, and for all that is read.
import { DafsError } from '../../base/errors.js';
import { type Fileset, type Item, keyOf, type Location, type Move } from './items.js';
import { type Branch, type Namespace } from './namespace.js';
import { namesOfStored, storedPath } from './paths.js';

/** The most names of a cycle that its error shows. */
const SHOWN_IN_CYCLE = 8;

function refuse(reason: string, code = 'EINVAL'): never {
  throw new DafsError(code, reason);
}

function checkReferences(namespace: Namespace, item: Item): void {
  const need = (kind: 'site' | 'server' | 'fileset', name: string | undefined): void => {
    if (name === undefined) return;
    if (!(kind === 'fileset' ? namespace.fileset(name) : namespace.named(kind, name)))
      refuse(`'${keyOf(item)}' refers to the ${kind} '${name}', which is not in the cell`);
  };
  if (item.kind === 'link') for (const site of [item.from, item.to]) need('site', site);
  if (item.kind === 'server') need('site', item.site);
  if (item.kind === 'fileset') need('fileset', item.source);
  if (item.kind === 'junction') for (const id of [item.parent, item.target]) need('fileset', id);
  if (item.kind !== 'location' && item.kind !== 'move') return;
  need('fileset', item.fileset);
  need('server', item.server);
}

function checkSites(namespace: Namespace): void {
  const owners = new Map<string, string>();
  for (const { name, networks } of namespace.all('site')) {
    for (const network of networks) {
      const other = owners.get(network);
      if (other !== undefined) refuse(`${network} cannot be in both '${other}' and '${name}'`);
      owners.set(network, name);
    }
  }
  for (const { from, to } of namespace.all('link'))
    if (from === to) refuse(`'${from}' cannot have a link to itself`);
}

function checkFileset(namespace: Namespace, fileset: Fileset): void {
  const { id, name, source } = fileset;
  const { length } = namespace.locationsOf(fileset);
  if (namespace.fileset(id) !== fileset) refuse(`'${name}' has the id of another fileset`);
  if (length === 0) refuse(`the fileset '${name}' has no location`);
  if (source === undefined && length > 1)
    refuse(`'${name}' can be written, and so can have only one location`);
  if (source !== undefined && namespace.moveOf(fileset))
    refuse(`'${name}' is a replica, and cannot move; add a location, and remove another`);
  if (source === undefined && (fileset.period ?? fileset.request) !== undefined)
    refuse(`'${name}' is no replica, and cannot be updated`);
  const servers = new Set(namespace.locationsOf(fileset).map(({ server }) => server));
  if (servers.size < length) refuse(`'${name}' cannot have two locations on one server`);
  if (source !== undefined && namespace.fileset(source)?.source !== undefined)
    refuse(`'${name}' cannot be a replica of a replica; make it from the original`);
}

/** An update or a move replaces all that is in its directory, so no other fileset may lie in that. */
function checkLocations(namespace: Namespace): void {
  type Place = Location | Move;
  const filesetOf = ({ fileset }: Place): Fileset => namespace.fileset(fileset) as Fileset;
  const clash = (inner: Place, outer: Place, how: string): never =>
    refuse(
      `${inner.server}${inner.path} of '${filesetOf(inner).name}' ${how} the directory of '${filesetOf(outer).name}'`,
      'EEXIST',
    );
  const byUrl = new Map<string, Place>();
  for (const location of [...namespace.all('location'), ...namespace.all('move')]) {
    const other = byUrl.get(location.server + location.path);
    if (other) clash(location, other, 'is');
    byUrl.set(location.server + location.path, location);
  }
  for (const inner of byUrl.values()) {
    for (const names = namesOfStored(inner.path); names.pop() !== undefined;) {
      const outer = byUrl.get(inner.server + storedPath(names));
      if (outer && (outer.kind === 'move' || filesetOf(outer).source !== undefined))
        clash(inner, outer, 'would be overwritten, as it would lie within');
    }
  }
}

/** The ids of the filesets that are attached directly within a tree. */
function targetsIn(tree: Branch | undefined): string[] {
  const targets: string[] = [];
  const branches = tree ? [tree] : [];
  for (const { junction, children } of branches) {
    if (junction && children.size > 0)
      refuse(`a fileset at '${junction.path}' would hide another that is attached below`, 'EBUSY');
    if (junction) targets.push(junction.target);
    for (const child of children.values()) branches.push(child);
  }
  return targets;
}

/** Depth first, without recursion: filesets may be nested to any depth. */
function checkJunctions(namespace: Namespace): void {
  targetsIn(namespace.treeOf(undefined));
  const states = new Map<Fileset, 'open' | 'done'>();
  const trail: { fileset: Fileset; targets: string[] }[] = [];
  const enter = (fileset: Fileset): void => {
    if (states.get(fileset) === 'open') {
      const cycle = trail.slice(trail.findIndex((each) => each.fileset === fileset));
      const names = cycle.slice(0, SHOWN_IN_CYCLE).map((each) => `'${each.fileset.name}'`);
      if (cycle.length > SHOWN_IN_CYCLE) names.push('…');
      refuse(
        `a fileset cannot be within itself: ${names.join(' > ')} > '${fileset.name}'`,
        'ELOOP',
      );
    }
    if (states.has(fileset)) return;
    states.set(fileset, 'open');
    trail.push({ fileset, targets: targetsIn(namespace.treeOf(fileset)) });
  };
  for (const first of namespace.all('fileset')) {
    enter(first);
    for (let top = trail.at(-1); top; top = trail.at(-1)) {
      const target = top.targets.pop();
      if (target !== undefined) {
        enter(namespace.fileset(target) as Fileset);
      } else {
        states.set(top.fileset, 'done');
        trail.pop();
      }
    }
  }
}

export function checkConsistent(namespace: Namespace): void {
  for (const fileset of namespace.all('fileset')) checkFileset(namespace, fileset);
  for (const item of namespace.items()) checkReferences(namespace, item);
  checkSites(namespace);
  checkLocations(namespace);
  checkJunctions(namespace);
}
