// Where a cell's filesets and junctions lie among one server's directories.
import { createHash } from 'node:crypto';

import { type ByteString, toByteString } from '../../base/byte-string.js';
import { startsWith } from '../../base/names.js';
import { type LocationRecord } from '../../server/state/records.js';
import { type Place } from '../../storage/store.js';
import { type Branch, type Namespace } from '../namespace/namespace.js';
import { namesOfStored } from '../namespace/paths.js';

/** Has drafts and old versions, beside a location or in it. No client sees a name like this. */
export const WORK = '.dafs-cell';

/** A directory that is a location, has been one, or is to be. */
export interface Home {
  readonly fileset: string;
  readonly location: string;
  /** From the server's root. */
  readonly path: Place;
  readonly state: 'here' | 'left' | 'arriving';
  readonly isReplica: boolean;
  readonly record: LocationRecord | undefined;
}

/** A directory that is a home or a junction, or has one below it. */
export interface Spot {
  readonly children: Map<ByteString, Spot>;
  home?: Home;
  junction?: string;
}

/** The first `depth` names of a path lead into this fileset. */
export interface Border {
  readonly fileset: string;
  readonly depth: number;
}

export class Layout {
  /** The cell's own directory passes for a fileset. Its id does not give away the cell's. */
  readonly top: { readonly id: string; readonly name: ByteString };
  readonly homes: Home[] = [];
  /** From the server's root. */
  readonly junctions: Place[] = [];
  private readonly root: Spot = { children: new Map() };
  private readonly byState = {
    here: new Map<string, Home>(),
    left: new Map<string, Home>(),
    arriving: new Map<string, Home>(),
  };

  /** The server's own records count first. `url` is empty while it is not known. */
  constructor(
    readonly namespace: Namespace,
    url: string,
    records: Iterable<{ path: Place; record: LocationRecord }>,
  ) {
    const digest = createHash('sha256').update(namespace.head.id).digest('hex');
    const id = digest.replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5');
    this.top = { id, name: toByteString(namespace.head.name) };
    const leftAt = ({ record }: { record: LocationRecord }): number =>
      record.kind === 'left' ? record.atMs : 0;
    const replicas = new Map<ByteString, LocationRecord>();
    for (const { path, record } of [...records].sort((a, b) => leftAt(a) - leftAt(b))) {
      const { kind, fileset, location } = record;
      if (kind === 'replica') replicas.set(location, record);
      else if (kind !== 'arrived')
        this.add({ fileset, location, path, state: kind, isReplica: false, record });
      else if (namespace.fileset(fileset))
        this.add({ fileset, location, path, state: 'here', isReplica: false, record });
    }
    for (const { id: location, fileset, server, path: stored } of namespace.all('location')) {
      if (server !== url || this.byState.here.has(fileset)) continue;
      const path = namesOfStored(stored);
      const isReplica = namespace.fileset(fileset)?.source !== undefined;
      if (!this.spotAt(path)?.home)
        this.add({
          fileset,
          location,
          path,
          state: 'here',
          isReplica,
          record: replicas.get(location),
        });
    }
    for (const { fileset, path } of this.byState.here.values())
      this.addJunctions(namespace.treeOf(namespace.fileset(fileset)), path);
  }

  /** Of several that it has left, the last. */
  homeOf(fileset: string | undefined, state: Home['state'] = 'here'): Home | undefined {
    return this.byState[state].get(fileset ?? '');
  }

  /** The innermost that the path is in. */
  homeAround(path: Place, counts?: (home: Home) => boolean): Home | undefined {
    let found: Home | undefined;
    let spot: Spot | undefined = this.root;
    for (let depth = 0; spot; spot = spot.children.get(path[depth++] ?? ''))
      if (spot.home && (counts?.(spot.home) ?? true)) found = spot.home;
    return found;
  }

  homesBelow(path: Place): Home[] {
    return this.homes.filter(
      (home) => home.path.length > path.length && startsWith(home.path, path),
    );
  }

  spotAt(path: Place): Spot | undefined {
    let spot: Spot | undefined = this.root;
    for (const name of path) spot = spot?.children.get(name);
    return spot;
  }

  /** Where one who is bound to `home` leaves it. */
  borderWithin(home: Home, path: Place): Border | undefined {
    let spot = this.spotAt(home.path);
    for (let depth = home.path.length; spot && depth < path.length;) {
      spot = spot.children.get(path[depth++] as ByteString);
      const fileset =
        spot?.junction ?? (spot?.home && this.isInCell(spot.home) ? spot.home.fileset : undefined);
      if (fileset !== undefined) return { fileset, depth };
    }
    return undefined;
  }

  /** Where one who comes from the server's root enters the cell. One who `follows` is sent also to what is here. */
  borderOutside(path: Place, follows: boolean): Border | undefined {
    if (path[0] === this.top.name) return { fileset: this.top.id, depth: 1 };
    const home = this.homeAround(path, (each) => this.isInCell(each));
    return home && (follows || home.state !== 'here')
      ? { fileset: home.fileset, depth: home.path.length }
      : undefined;
  }

  isInCell({ fileset }: Home): boolean {
    return this.namespace.fileset(fileset) !== undefined;
  }

  private add(home: Home): void {
    this.make(home.path).home = home;
    this.homes.push(home);
    this.byState[home.state].set(home.fileset, home);
  }

  private addJunctions(branch: Branch | undefined, path: Place): void {
    if (branch?.junction) {
      this.make(path).junction = branch.junction.target;
      this.junctions.push(path);
    }
    for (const [name, child] of branch?.children ?? []) this.addJunctions(child, [...path, name]);
  }

  private make(path: Place): Spot {
    let spot = this.root;
    for (const name of path) {
      const next = spot.children.get(name) ?? { children: new Map() };
      spot.children.set(name, next);
      spot = next;
    }
    return spot;
  }
}
