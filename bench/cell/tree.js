// The tree of the Glamour paper's listing: 1,500 directories and 60,000 files, in 15 parts.
import { mkdirSync, writeFileSync } from 'node:fs';

export const PARTS = 15;
const [DIRECTORIES, FILES] = [100, 40];
export const ENTRIES = PARTS * DIRECTORIES * (FILES + 1) - 1;

/**
 * @param {string} top The first of its directories.
 * @returns {void}
 */
export function writePart(top) {
  for (let number = 0; number < DIRECTORIES; number++) {
    const path = [top, ...(number === 0 ? [] : String(number))].join('/');
    mkdirSync(path, { recursive: true });
    for (let file = 0; file < FILES; file++) writeFileSync(`${path}/file-${file}.txt`, '');
  }
}
