// What clients have learnt of a cell: which names lead into which fileset, and where that is.
import { type ByteString, toText } from '../../base/byte-string.js';
import { DafsError, printable } from '../../base/errors.js';
import { formatUrl, parseUrl } from '../../base/url.js';
import { type Crossing, type Located } from '../../protocol/procedures/cell.js';

type Names = readonly ByteString[];

/** No cell has more junctions in a row that take no name. */
const MAX_IN_PLACE = 4;

interface Fork {
  leadsTo?: Fileset;
  readonly branches: Map<ByteString, Fork>;
}

function newFork(): Fork {
  return { branches: new Map() };
}

function serverOf(text: ByteString): string {
  try {
    const { host, port, isSecure } = parseUrl(toText(text));
    return formatUrl(host, port, isSecure);
  } catch {
    throw new DafsError('EPROTO', 'the server names a location that is no URL');
  }
}

export class Fileset {
  name = '';
  isReplica = false;
  /** The best first. */
  servers: string[] = [];
  /** Of the links that use it, or are about to. Each hears when another has gone to a new server. */
  readonly users = new Set<{ onNewServer(): void }>();
  ways = newFork();

  constructor(readonly id: string) {}

  /** The server that is in use stays the first. */
  update({ name, isReplica, locations }: Crossing): void {
    const servers = [...new Set(locations.map(({ server }) => serverOf(server)))];
    const [used = ''] = this.servers;
    const stays = this.users.size > 0 && servers.includes(used);
    this.name = printable(toText(name));
    this.isReplica = isReplica;
    this.servers = stays ? [used, ...servers.filter((each) => each !== used)] : servers;
  }

  passOver(server: string): void {
    if (this.servers[0] === server) this.servers.push(...this.servers.splice(0, 1));
  }
}

/** Where names lead: the first `depth` of them to the root of a fileset. */
export interface Way {
  /** Undefined outside the cell, on the server that the client began with. */
  readonly fileset: Fileset | undefined;
  readonly depth: number;
}

const NO_WAY: Way = { fileset: undefined, depth: 0 };

export class Atlas {
  /** Of the cell. The ways hold for it. */
  revision = 0;
  /** The cell's own directory, whose locations are all of its servers. */
  top: { name: ByteString; fileset: Fileset } | undefined;
  /** What the cell calls the server that the client began with. */
  homeServer: string | undefined;
  private readonly filesets = new Map<string, Fileset>();
  private ways = newFork();

  /** As far as is known. `names` start at the root of `from`. */
  follow(from: Fileset | undefined, names: Names): Way {
    if (!this.top) return NO_WAY;
    let [fileset, depth, inPlace] = [from, 0, 0];
    while (inPlace < MAX_IN_PLACE) {
      let next: Way | undefined;
      let fork: Fork | undefined = fileset?.ways ?? this.ways;
      for (let at = depth; fork; fork = fork.branches.get(names[at++] ?? ''))
        if (fork.leadsTo) next = { fileset: fork.leadsTo, depth: at };
      if (!next) break;
      inPlace = next.depth === depth ? inPlace + 1 : 0;
      ({ fileset, depth } = next);
    }
    return { fileset, depth };
  }

  /** Takes in the answer about `names` within `from`. */
  learn(from: Fileset | undefined, names: Names, located: Located): void {
    if (!from) this.homeServer = serverOf(located.server);
    if (!this.top) {
      this.top = { name: located.cellName, fileset: this.filesetOf(located.cellId) };
      this.top.fileset.servers = [serverOf(located.server)];
    }
    if (located.isOutdated) this.forgetWays();
    this.revision = Math.max(this.revision, located.revision);
    let [fileset, at] = [from, 0];
    for (const crossing of located.crossings) {
      const next = this.filesetOf(crossing.id);
      next.update(crossing);
      this.mark(fileset, names.slice(at, (at += crossing.depth)), next);
      fileset = next;
    }
    this.markTop();
  }

  forgetWays(): void {
    this.ways = newFork();
    for (const fileset of this.filesets.values()) fileset.ways = newFork();
    this.markTop();
  }

  private markTop(): void {
    if (this.top) this.mark(undefined, [this.top.name], this.top.fileset);
  }

  private mark(from: Fileset | undefined, names: Names, to: Fileset): void {
    let fork = from?.ways ?? this.ways;
    for (const name of names) {
      const next = fork.branches.get(name) ?? newFork();
      fork.branches.set(name, next);
      fork = next;
    }
    fork.leadsTo = to;
  }

  private filesetOf(id: string): Fileset {
    const fileset = this.filesets.get(id) ?? new Fileset(id);
    this.filesets.set(id, fileset);
    return fileset;
  }
}
