// The file that every peer reads. Each page starts and ends with its own number, so that a read
// can be checked for next to nothing.
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';

const PAGE_BYTES = 4096;
export const FILE_BYTES = 256 * 1024 * 1024;

/**
 * @param {string} path
 * @returns {void}
 */
export function writeDataFile(path) {
  const data = randomBytes(FILE_BYTES);
  for (let page = 0; page < FILE_BYTES / PAGE_BYTES; page++) {
    data.writeUint32LE(page, page * PAGE_BYTES);
    data.writeUint32LE(page, (page + 1) * PAGE_BYTES - 4);
  }
  writeFileSync(path, data, { flush: true });
}

/**
 * @param {number} blockBytes
 * @returns {number}
 */
export function randomPosition(blockBytes) {
  return Math.floor(Math.random() * (FILE_BYTES / blockBytes)) * blockBytes;
}

/**
 * @param {Buffer} block
 * @param {number} position
 * @returns {void}
 */
export function checkBlock(block, position) {
  if (
    block.readUint32LE(0) !== position / PAGE_BYTES ||
    block.readUint32LE(block.length - 4) !== (position + block.length) / PAGE_BYTES - 1
  ) {
    throw new Error(`wrong data at ${position}`);
  }
}
