// One screen of `dafs top`.
import { humanSize, table } from '../output/layout.js';
import { showText } from '../output/names.js';
import { type Rates } from './rates.js';

/** The summary, and each table's heading with the blank line before it. */
const FIXED_LINES = 9;

const MAX_HOLDER_LENGTH = 32;

function count(perSecond: number | null): string {
  if (perSecond === null) return '-';
  return perSecond.toLocaleString('en-US', { maximumFractionDigits: perSecond < 10 ? 1 : 0 });
}

function shortened(text: string): string {
  const characters = Array.from(text);
  return characters.length > MAX_HOLDER_LENGTH
    ? `${characters.slice(0, MAX_HOLDER_LENGTH - 1).join('')}…`
    : text;
}

function duration(us: number): string {
  const [value, unit] = us < 1000 ? [us, 'µs'] : us < 1e6 ? [us / 1000, 'ms'] : [us / 1e6, 's'];
  return `${Number(value.toPrecision(2))} ${unit}`;
}

function tablesOf({ operations, clients, lockedFiles }: Rates): [string, string[][]][] {
  const operationRows = operations.map((each) => [
    each.procedure,
    ...[each.perSecond, each.failuresPerSecond].map(count),
    ...[each.medianUs, each.p99Us].map(duration),
  ]);
  const clientRows = clients.map((each) => [
    count(each.requestsPerSecond),
    ...[each.readBytesPerSecond, each.writtenBytesPerSecond].map((bytes) =>
      bytes === null ? '-' : humanSize(bytes),
    ),
    ...[each.opens, each.locks, each.waits].map(String),
    ...[each.transport || 'away', each.user, each.address, each.clientId].map(showText),
  ]);
  const fileRows = lockedFiles.map(({ held, waiting, broken, holder, path }) => [
    ...[held, waiting, broken].map(String),
    ...[shortened(holder), path].map(showText),
  ]);
  return [
    ['lrrrr', [['OPERATION', 'PER SECOND', 'FAILED', 'MEDIAN', '99%'], ...operationRows]],
    [
      'rrrrrrllll',
      ['REQ/S READ/S WRITE/S OPENS LOCKS WAITS OVER USER FROM CLIENT'.split(' '), ...clientRows],
    ],
    ['rrrll', [['HELD', 'WAITING', 'BROKEN', 'HOLDER', 'FILE'], ...fileRows]],
  ];
}

/** It has at most `lines` lines, where those leave a row for each table. */
export function screenOf(server: string, rates: Rates, lines = Infinity): string {
  const { sessions, openFiles, locks } = rates;
  const tables = tablesOf(rates).filter(([, rows]) => rows.length > 1);
  const linesWith = (most: number): number =>
    tables.reduce((sum, [, rows]) => sum + Math.min(rows.length - 1, most), FIXED_LINES);
  let most = Math.max(...tables.map(([, rows]) => rows.length));
  while (most > 1 && linesWith(most) > lines) most--;
  const flow = `${humanSize(rates.readBytesPerSecond)}/s read, ${humanSize(rates.writtenBytesPerSecond)}/s written`;
  return [
    `${server}  ${new Date(rates.time).toTimeString().slice(0, 8)}  ${count(rates.requestsPerSecond)} requests/s, ${flow}\n` +
      `sessions: ${sessions}  open files: ${openFiles}  ` +
      `locks: ${locks.held} held, ${locks.waiting} waiting, ${locks.broken} broken\n`,
    ...tables.map(([alignments, rows]) =>
      table(
        rows.slice(0, most + 1).map((row) => row.map((cell) => `${cell} `)),
        alignments,
      ).replace(/ +$/gm, ''),
    ),
  ].join('\n');
}
