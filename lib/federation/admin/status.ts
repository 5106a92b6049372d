// Puts together what the repository and the servers say.
import { DafsError } from '../../base/errors.js';
import { type Fileset, type Location } from '../namespace/items.js';
import { type Branch, type Namespace } from '../namespace/namespace.js';
import { Ordering } from '../namespace/ordering.js';
import { storedPath } from '../namespace/paths.js';
import { type CopyProgress, type LocationReport, type Outputs } from '../peers/messages.js';

/** Filesets that are attached several times within each other show in more places than can be listed. */
const MAX_JUNCTIONS = 100_000;

export interface ServerStatus {
  url: string;
  site: string | null;
  isUp: boolean;
  /** Whether it shows the repository's present revision. */
  isCurrent: boolean;
  /** Clients that are using its filesets, counted once for each fileset. */
  load: number | null;
  problem: string | null;
}

export interface LocationStatus {
  url: string;
  /** `'empty'`: a replica that has yet to be filled. `'left'`: it has moved, and the repository does not say so yet. */
  health: 'ok' | 'down' | 'empty' | 'left' | 'broken';
  /** Of a replica: how long ago it was last known to equal its source. */
  ageMs: number | null;
  problem: string | null;
}

export interface FilesetStatus {
  name: string;
  id: string;
  /** Of a replica. */
  source: string | null;
  everyMs: number | null;
  locations: LocationStatus[];
  /** The URL of a move that is not complete. */
  movingTo: string | null;
  /** Of an update or move that is running. */
  progress: CopyProgress | null;
  /** Why the last has failed. */
  problem: string | null;
}

export interface CellStatus {
  name: string;
  revision: number;
  /** Each path is from a server's root, with escapes as in a URL. */
  tree: { path: string; fileset: string }[];
  filesets: FilesetStatus[];
  servers: ServerStatus[];
  sites: { name: string; networks: string[]; costs: Record<string, number> }[];
}

type Answers = ReadonlyMap<string, Outputs['status'] | DafsError>;

function treeOf(namespace: Namespace): CellStatus['tree'] {
  const tree: CellStatus['tree'] = [];
  const waiting: [Branch | undefined, string][] = [
    [namespace.treeOf(undefined), `/${namespace.head.name}`],
  ];
  for (let next = waiting.pop(); next && tree.length < MAX_JUNCTIONS; next = waiting.pop()) {
    const [branch, path] = next;
    const fileset = branch?.junction && namespace.fileset(branch.junction.target);
    if (fileset) {
      tree.push({ path, fileset: fileset.name });
      waiting.push([namespace.treeOf(fileset), path]);
    }
    const children = [...(branch?.children ?? [])].sort(([a], [b]) => (a < b ? 1 : -1));
    for (const [name, child] of children) waiting.push([child, path + storedPath([name])]);
  }
  return tree;
}

function locationOf(
  { source }: Fileset,
  { server, path }: Location,
  answers: Answers,
  report: LocationReport | undefined,
): LocationStatus {
  const answer = answers.get(server);
  const url = server + path;
  if (answer instanceof DafsError) return { url, health: 'down', ageMs: null, problem: null };
  if (!report)
    return { url, health: 'broken', ageMs: null, problem: 'its server does not know of it' };
  const { state, atMs, problem } = report;
  if (state !== 'here') return { url, health: 'left', ageMs: null, problem: null };
  if (source !== undefined && atMs === null && problem === null)
    return { url, health: 'empty', ageMs: null, problem: null };
  return {
    url,
    health: problem === null ? 'ok' : 'broken',
    ageMs: atMs && Math.max(Date.now() - atMs, 0),
    problem,
  };
}

function byName(a: { name: string }, b: { name: string }): number {
  return a.name < b.name ? -1 : 1;
}

export function statusOf(namespace: Namespace, answers: Answers): CellStatus {
  const { name, revision } = namespace.head;
  const given = [...answers].flatMap(([url, answer]) =>
    answer instanceof DafsError ? [] : { url, ...answer },
  );
  const reports = new Map(
    given.flatMap(({ url, locations }) =>
      locations.map((each) => [url + each.path, each] as const),
    ),
  );
  const jobs = new Map(
    given.flatMap(({ url, jobs: all }) => all.map((each) => [url + each.fileset, each] as const)),
  );
  const ordering = new Ordering(namespace);
  const links = namespace.all('link');

  const filesets = namespace.all('fileset').map((fileset): FilesetStatus => {
    const original = namespace.fileset(fileset.source ?? fileset.id) as Fileset;
    const job = jobs.get((namespace.locationsOf(original)[0]?.server ?? '') + fileset.id);
    const move = namespace.moveOf(fileset);
    return {
      name: fileset.name,
      id: fileset.id,
      source: original === fileset ? null : original.name,
      everyMs: fileset.period === undefined ? null : fileset.period * 1000,
      locations: namespace
        .locationsOf(fileset)
        .map((each) => locationOf(fileset, each, answers, reports.get(each.server + each.path)))
        .sort((a, b) => (a.url < b.url ? -1 : 1)),
      movingTo: move ? move.server + move.path : null,
      progress: job && !job.outcome && !job.failure ? job.progress : null,
      problem: (move || original !== fileset ? job?.failure?.reason : null) ?? null,
    };
  });
  const servers = [...answers]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([url, answer]): ServerStatus => {
      const site = ordering.siteOfServer(url) ?? null;
      if (answer instanceof DafsError)
        return {
          url,
          site,
          isUp: false,
          isCurrent: false,
          load: null,
          problem: answer.reason.replace(`${url}: `, ''),
        };
      return {
        url,
        site,
        isUp: true,
        isCurrent: answer.revision >= revision,
        load: answer.load,
        problem: answer.problem,
      };
    });
  const sites = namespace.all('site').map((site) => {
    const own = links.filter(({ from, to }) => [from, to].includes(site.name));
    const costs = Object.fromEntries(
      own.map(({ from, to, cost }) => [from === site.name ? to : from, cost]),
    );
    return { name: site.name, networks: site.networks, costs };
  });
  return {
    name,
    revision,
    tree: treeOf(namespace),
    filesets: filesets.sort(byName),
    servers,
    sites: sites.sort(byName),
  };
}
