import { randomBytes } from 'node:crypto';
import { closeSync, fsyncSync, openSync, writeFileSync } from 'node:fs';

import { stamp, USUAL_FILE_BYTES } from '../dist/cli/bench/blocks.js';

/**
 * Writes a file for the peers to read, and leaves it in the cache.
 * @param {string} path
 * @param {number} [bytes]
 * @returns {void}
 */
export function writeDataFile(path, bytes = USUAL_FILE_BYTES) {
  const part = randomBytes(Math.min(bytes, USUAL_FILE_BYTES));
  const file = openSync(path, 'w');
  for (let at = 0; at < bytes; at += part.length) writeFileSync(file, stamp(part, at));
  fsyncSync(file);
  closeSync(file);
}
