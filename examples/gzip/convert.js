// What happens to one operand: which inputs are accepted, and when one may be removed.
import { constants, fstatSync } from 'node:fs';
import { isatty } from 'node:tty';

import { compress, decompress } from './codec.js';
import { codeOf, Notice, Status } from './messages.js';
import { outputNameOf, suffixOf } from './names.js';
import { findFile, writeOutputFile } from './output-file.js';
import { writeStandardOutput } from './standard-output.js';

/** @import { Stats } from 'node:fs' */
/** @import { Options } from './options.js' */
/** @import { Chunks, Input, Storage } from './storage.js' */

const { O_NOFOLLOW, O_RDONLY } = constants;

/**
 * @param {Chunks} chunks
 * @param {Options} options
 * @returns {Chunks}
 */
function convert(chunks, options) {
  return options.decompress ? decompress(chunks) : compress(chunks, options.level);
}

/** @param {Options} options */
function checkStandardOutput({ decompress, force }) {
  if (!decompress && !force && isatty(1)) {
    throw new Notice(Status.ERROR, 'compressed data not written to a terminal; use -f to force');
  }
}

/**
 * @param {Options} options
 * @returns {Promise<void>}
 */
export async function convertStandardInput(options) {
  checkStandardOutput(options);
  if (options.decompress && !options.force && isatty(0)) {
    throw new Notice(Status.ERROR, 'compressed data not read from a terminal; use -f to force');
  }
  if (fstatSync(0).isDirectory()) throw new Error('is a directory'); // Node would read it as empty
  try {
    await writeStandardOutput(convert(process.stdin, options));
  } finally {
    process.stdin.destroy();
  }
}

/**
 * @param {string} name
 * @param {Stats} stats
 * @param {Options} options
 */
function checkInput(name, stats, { stdout, force }) {
  /** @param {string} reason */
  const ignored = (reason) => new Notice(Status.WARNING, `${name} ${reason} -- ignored`);
  if (stats.isDirectory()) throw ignored('is a directory');
  if (stdout) return;
  if (!stats.isFile()) throw ignored('is not a regular file');
  if (stats.mode & 0o7000 && !force) throw ignored('has a set-ID or sticky bit');
  if (stats.nlink > 1 && !force) throw ignored('has other links');
}

/**
 * @param {Storage} storage
 * @param {string} name
 * @param {Input} input
 * @param {Options} options
 * @returns {Promise<void>}
 */
async function replace(storage, name, input, options) {
  const outputName = outputNameOf(name, options);
  const before = await input.stat();
  const existing = await findFile(storage, outputName);
  if (existing && options.force) {
    if (existing.dev === before.dev && existing.ino === before.ino) {
      throw new Notice(Status.ERROR, `${name} and ${outputName} are the same file`);
    }
    // The file about to be overwritten may be the only good copy of a damaged archive.
    if (options.decompress) for await (const chunk of decompress(input.read())) void chunk;
  }

  const chunks = convert(input.read(), options);
  await writeOutputFile(storage, outputName, chunks, { like: before, overwrite: options.force });
  if (options.keep) return;

  const after = await storage.stat(name);
  if (after.ino !== before.ino || after.size !== before.size || after.mtimeMs !== before.mtimeMs) {
    throw new Notice(Status.WARNING, `${name} changed while it was read -- kept`);
  }
  await storage.remove(name);
}

/**
 * @param {Storage} storage
 * @param {string} operand
 * @param {Options} options
 * @returns {Promise<void>}
 */
export async function convertFile(storage, operand, options) {
  if (options.stdout) checkStandardOutput(options);
  const lacksSuffix =
    options.decompress && !suffixOf(operand) && !(await findFile(storage, operand));
  const name = lacksSuffix ? `${operand}.gz` : operand;
  checkInput(name, await storage.stat(name), options);

  const flags = options.stdout || options.force ? O_RDONLY : O_RDONLY | O_NOFOLLOW;
  const input = await storage.open(name, flags).catch((error) => {
    if (codeOf(error) !== 'ELOOP') throw error;
    throw new Notice(Status.ERROR, `${name} is a symbolic link; use -f to follow it`);
  });
  try {
    if (options.stdout) await writeStandardOutput(convert(input.read(), options));
    else await replace(storage, name, input, options);
  } finally {
    await input.close();
  }
}
