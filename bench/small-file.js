// Many files of 4 KiB. Each starts and ends with its own number, and has it for its time.
import { randomBytes } from 'node:crypto';
import { mkdirSync, utimesSync, writeFileSync } from 'node:fs';

const FILE_BYTES = 4096;
/** From the exported directory. */
export const SMALL_FILES = Array.from({ length: 1024 }, (_, index) => `small/${index}`);

/**
 * @param {string} directory
 * @returns {void}
 */
export function writeSmallFiles(directory) {
  mkdirSync(`${directory}/small`, { recursive: true });
  for (const [index, name] of SMALL_FILES.entries()) {
    const data = randomBytes(FILE_BYTES);
    data.writeUint32LE(index, 0);
    data.writeUint32LE(index, FILE_BYTES - 4);
    writeFileSync(`${directory}/${name}`, data);
    utimesSync(`${directory}/${name}`, index, index);
  }
}

/**
 * @param {import('node:fs').Stats} stats
 * @param {number} index
 * @returns {void}
 */
export function checkStats({ size, mtimeMs }, index) {
  if (size !== FILE_BYTES || mtimeMs !== index * 1000) throw new Error(`wrong stats of ${index}`);
}

/**
 * @param {Buffer} data
 * @param {number} index
 * @returns {void}
 */
export function checkContents(data, index) {
  if (
    data.length !== FILE_BYTES ||
    data.readUint32LE(0) !== index ||
    data.readUint32LE(FILE_BYTES - 4) !== index
  ) {
    throw new Error(`wrong data in ${index}`);
  }
}
