/**
 * @typedef {object} Target
 * @property {string} what
 * @property {number} measured
 * @property {'at least' | 'under'} must
 * @property {number} bound
 * @property {string} unit
 */

/**
 * Three significant digits.
 * @param {number} value
 * @returns {string}
 */
export function figure(value) {
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
}

/**
 * @param {number} bytes
 * @returns {string}
 */
export function sizeName(bytes) {
  if (bytes >= 2 ** 30) return `${bytes / 2 ** 30} GiB`;
  return bytes >= 2 ** 20 ? `${bytes / 2 ** 20} MiB` : `${bytes / 1024} KiB`;
}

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
    const isMet = must === 'under' ? measured < bound : measured >= bound;
    return [what, `${must} ${bound}${unit}`, figure(measured) + unit, isMet ? 'met' : 'MISSED'];
  });
  printTable('Targets', [['Work', 'Target', 'Measured', ''], ...rows]);
}
