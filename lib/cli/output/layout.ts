// Sizes, tables and columns.
import { widthOf } from './names.js';

const UNITS = 'KMGTPE';
const GAP = 2;

/** As `ls -h`: powers of 1024, rounded up, with a decimal below 10. */
export function humanSize(bytes: number): string {
  if (bytes < 1024) return String(Math.ceil(bytes));
  let value = bytes / 1024;
  let unit = 0;
  for (; Math.ceil(value) >= 1024; unit++) value /= 1024;
  const tenths = Math.ceil(value * 10);
  return `${tenths < 100 ? (tenths / 10).toFixed(1) : Math.ceil(value)}${UNITS.charAt(unit)}`;
}

function widest(cells: string[]): number {
  return cells.reduce((most, cell) => Math.max(most, widthOf(cell)), 0);
}

function padding(cell: string, width: number): string {
  return ' '.repeat(width - widthOf(cell));
}

/** `alignments` has an `l` or an `r` for each column. */
export function table(rows: string[][], alignments: string): string {
  const widths = Array.from(alignments, (_, column) =>
    widest(rows.map((row) => row[column] ?? '')),
  );
  const align = (cell: string, column: number): string => {
    const fill = padding(cell, widths[column] ?? 0);
    if (alignments[column] === 'r') return fill + cell;
    return column === alignments.length - 1 ? cell : cell + fill;
  };
  return rows.map((row) => `${row.map(align).join(' ')}\n`).join('');
}

/** Down, then across, in as many equal columns as fit. */
export function columns(cells: string[], lineWidth: number): string {
  const width = widest(cells) + GAP;
  const height = Math.ceil(cells.length / Math.max(1, Math.floor((lineWidth + GAP) / width)));
  const lines = new Array<string>(height).fill('');
  for (const [index, cell] of cells.entries()) {
    const end = index + height < cells.length ? padding(cell, width) : '\n';
    lines[index % height] = `${lines[index % height] ?? ''}${cell}${end}`;
  }
  return lines.join('');
}
