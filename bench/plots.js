// Draws the benchmark's plots, as SVG.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';

import { figure } from '../dist/cli/bench/meter.js';

/**
 * @typedef {object} Plot
 * @property {string} title
 * @property {string} unit Of the values.
 * @property {string[]} labels Along the bottom, one for each value of a series.
 * @property {{ name: string, values: number[] }[]} series
 */

const [WIDTH, HEIGHT] = [560, 340];
const [LEFT, RIGHT, TOP, BOTTOM] = [64, WIDTH - 16, 64, HEIGHT - 32];
/** Okabe and Ito's colours, which the colour-blind can tell apart. */
const COLOURS = ['#0072b2', '#009e73', '#d55e00', '#cc79a7'];

/**
 * @param {number} x
 * @param {number} y
 * @param {string} words
 * @param {string} [attributes]
 * @returns {string}
 */
function text(x, y, words, attributes = 'text-anchor="middle"') {
  return `<text x="${x.toFixed(1)}" y="${y.toFixed(1)}" ${attributes}>${words}</text>`;
}

/**
 * The middle of the place for a label.
 * @param {Plot} plot
 * @param {number} index
 * @returns {number}
 */
function xOf({ labels }, index) {
  return LEFT + ((RIGHT - LEFT) * (index + 0.5)) / labels.length;
}

/**
 * @param {string} path
 * @param {Plot} plot
 * @param {[value: number, y: number][]} ticks
 * @param {string[]} marks
 * @returns {void}
 */
function save(path, plot, ticks, marks) {
  const { title, unit, labels, series } = plot;
  const legend = series.map(({ name }, index) => {
    const x = LEFT + ((RIGHT - LEFT) * index) / series.length;
    const swatch = `<rect x="${x}" y="35" width="10" height="10" fill="${COLOURS[index]}"/>`;
    return swatch + text(x + 14, 44, name, 'text-anchor="start"');
  });
  const grid = ticks.map(
    ([value, y]) =>
      `<path d="M${LEFT} ${y.toFixed(1)}H${RIGHT}" stroke="#ddd"/>` +
      text(LEFT - 6, y + 4, figure(value), 'text-anchor="end"'),
  );
  const lines = [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12" role="img">`,
    `<title>${title}</title>`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(WIDTH / 2, 20, `${title} (${unit})`, 'text-anchor="middle" font-size="14"'),
    ...legend,
    ...grid,
    ...labels.map((label, index) => text(xOf(plot, index), BOTTOM + 20, label)),
    ...marks,
    '</svg>\n',
  ];
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, lines.join('\n'));
}

/**
 * On a logarithmic scale.
 * @param {string} path
 * @param {Plot} plot
 * @returns {void}
 */
export function drawLines(path, plot) {
  const powers = plot.series.flatMap(({ values }) => values.map(Math.log10));
  const least = Math.floor(Math.min(...powers));
  const span = Math.floor(Math.max(...powers)) + 1 - least;
  /** @param {number} value */
  const yOf = (value) => BOTTOM - ((BOTTOM - TOP) * (Math.log10(value) - least)) / span;
  const decades = Array.from({ length: span + 1 }, (_, index) => 10 ** (least + index));
  const marks = plot.series.map(({ values }, index) => {
    const points = values.map((value, at) => [xOf(plot, at), yOf(value)].map((n) => n.toFixed(1)));
    const dots = points.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="3"/>`).join('');
    const line = `<polyline points="${points.join(' ')}" fill="none" stroke-width="2"/>`;
    return `<g fill="${COLOURS[index]}" stroke="${COLOURS[index]}">${line}${dots}</g>`;
  });
  save(
    path,
    plot,
    decades.map((value) => [value, yOf(value)]),
    marks,
  );
}

/**
 * On a linear scale from zero.
 * @param {string} path
 * @param {Plot} plot
 * @returns {void}
 */
export function drawBars(path, plot) {
  const { labels, series } = plot;
  const most = Math.max(...series.flatMap(({ values }) => values));
  const decade = 10 ** Math.floor(Math.log10(most));
  const step = most / decade < 3 ? decade / 2 : decade;
  const steps = Math.floor((1.05 * most) / step) + 1;
  /** @param {number} value */
  const yOf = (value) => BOTTOM - ((BOTTOM - TOP) * value) / (steps * step);
  const width = (RIGHT - LEFT) / labels.length / (series.length + 1);
  const marks = series.flatMap(({ values }, index) =>
    values.map((value, at) => {
      const [x, y] = [xOf(plot, at) + (index - series.length / 2) * width, yOf(value)];
      const outline = `M${x.toFixed(1)} ${BOTTOM}V${y.toFixed(1)}h${(width - 2).toFixed(1)}V${BOTTOM}z`;
      return `<path d="${outline}" fill="${COLOURS[index]}"/>${text(x + width / 2 - 1, y - 4, figure(value))}`;
    }),
  );
  save(
    path,
    plot,
    Array.from({ length: steps + 1 }, (_, index) => [index * step, yOf(index * step)]),
    marks,
  );
}
