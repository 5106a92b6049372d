// `dafs cell status` for a person.
import { printable } from '../../base/errors.js';
import {
  type CellStatus,
  type FilesetStatus,
  type LocationStatus,
} from '../../federation/admin/status.js';
import { humanSize, table } from '../output/layout.js';
import { showText } from '../output/names.js';

const UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['min', 60],
] as const;

function duration(ms: number): string {
  const seconds = Math.floor(ms / 1000);
  const [unit, length] = UNITS.find(([, each]) => seconds >= 2 * each) ?? ['s', 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}

function section(heads: string[], rows: string[][]): string[] {
  if (rows.length === 0) return [];
  const cells = [heads, ...rows].map((row) => row.map((cell) => `${cell} `));
  return [table(cells, 'l'.repeat(heads.length)).replace(/ +$/gm, '')];
}

function kindOf({ source, everyMs }: FilesetStatus): string {
  if (source === null) return 'read-write';
  return `replica of ${showText(source)}${everyMs === null ? '' : `, every ${duration(everyMs)}`}`;
}

function rowsOf(fileset: FilesetStatus): string[][] {
  return fileset.locations.map(({ url, health, ageMs }: LocationStatus, index) => [
    index === 0 ? showText(fileset.name) : '',
    index === 0 ? kindOf(fileset) : '',
    showText(url),
    health,
    ageMs === null ? '' : duration(ageMs),
  ]);
}

function notesOf({ name, movingTo, progress, problem, locations }: FilesetStatus): string[] {
  const notes = locations.flatMap((each) =>
    each.problem === null ? [] : `${each.url}: ${each.problem}`,
  );
  if (progress) {
    const { phase, bytes, totalBytes } = progress;
    notes.push(
      `${movingTo === null ? 'updating' : `moving to ${movingTo}`}: ${phase}, ${humanSize(bytes)} of ${humanSize(totalBytes)}`,
    );
  } else if (movingTo !== null) {
    notes.push(`its move to ${movingTo} is not complete; run \`dafs cell migrate\` again`);
  }
  if (problem !== null) notes.push(`the last try has failed: ${problem}`);
  return notes.map((note) => `${showText(name)}: ${printable(note)}\n`);
}

export function statusText({ name, tree, filesets, servers, sites }: CellStatus): string {
  const notes = [
    ...filesets.flatMap(notesOf),
    ...servers.flatMap(({ url, problem }) =>
      problem === null ? [] : `${url}: ${printable(problem)}\n`,
    ),
  ];
  return [
    `cell ${showText(name)}\n`,
    ...section(
      ['PATH', 'FILESET'],
      tree.map(({ path, fileset }) => [showText(path), showText(fileset)]),
    ),
    ...section(['FILESET', 'KIND', 'LOCATION', 'HEALTH', 'AGE'], filesets.flatMap(rowsOf)),
    ...section(
      ['SERVER', 'HEALTH', 'LOAD', 'SITE'],
      servers.map(({ url, isUp, isCurrent, load, site }) => [
        url,
        isUp ? (isCurrent ? 'ok' : 'behind') : 'down',
        String(load ?? ''),
        site === null ? '' : showText(site),
      ]),
    ),
    ...section(
      ['SITE', 'NETWORKS', 'COSTS'],
      sites.map((site) => [
        showText(site.name),
        site.networks.join(','),
        Object.entries(site.costs)
          .map(([other, cost]) => `${showText(other)}=${cost}`)
          .join(','),
      ]),
    ),
    ...(notes.length > 0 ? [notes.join('')] : []),
  ].join('\n');
}
