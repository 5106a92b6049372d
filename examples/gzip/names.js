// The .gz suffix. The rules are the same for paths and for URLs.
import { Notice, Status } from './messages.js';

/** @import { Options } from './options.js' */

const SUFFIX = /(?<=[^/])\.(gz|tgz)$/i;

/**
 * @param {string} name
 * @returns {string | undefined}
 */
export function suffixOf(name) {
  return SUFFIX.exec(name)?.[0];
}

/**
 * @param {string} name
 * @param {Options} options
 * @returns {string}
 */
export function outputNameOf(name, { decompress, force }) {
  const suffix = suffixOf(name);
  if (decompress) {
    if (!suffix) throw new Notice(Status.WARNING, `${name}: unknown suffix -- ignored`);
    return name.replace(SUFFIX, suffix.toLowerCase() === '.tgz' ? '.tar' : '');
  }
  if (suffix && !force) {
    throw new Notice(Status.OK, `${name} already has ${suffix} suffix -- unchanged`);
  }
  return `${name}.gz`;
}
