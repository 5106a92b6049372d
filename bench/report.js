import { figure } from '../dist/cli/bench/meter.js';

/**
 * @typedef {object} Target
 * @property {string} what
 * @property {number} measured
 * @property {'at least' | 'at most' | 'under'} must
 * @property {number} bound
 * @property {string} unit
 */

/**
 * Prints a Markdown table. The first row is the heading.
 * @param {string} title
 * @param {string[][]} rows
 * @returns {void}
 */
export function printTable(title, [heading = [], ...body]) {
  const widths = heading.map((_, column) =>
    Math.max(4, ...[heading, ...body].map((row) => row[column]?.length ?? 0)),
  );
  const rule = widths.map((width, column) => '-'.repeat(width - 1) + (column > 0 ? ':' : '-'));
  const lines = [heading, rule, ...body].map((row) => {
    const cells = widths.map((width, column) =>
      row[column]?.[column > 0 ? 'padStart' : 'padEnd'](width),
    );
    return `| ${cells.join(' | ')} |`;
  });
  console.log(`\n${title}\n\n${lines.join('\n')}`);
}

/**
 * @param {Target[]} targets
 * @returns {void}
 */
export function printTargets(targets) {
  const rows = targets.map(({ what, measured, must, bound, unit }) => {
    const isMet = {
      under: measured < bound,
      'at most': measured <= bound,
      'at least': measured >= bound,
    }[must];
    return [what, `${must} ${bound}${unit}`, figure(measured) + unit, isMet ? 'met' : 'MISSED'];
  });
  printTable('Targets', [['Work', 'Target', 'Measured', ''], ...rows]);
}
