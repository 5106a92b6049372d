import { createWriteStream, fstatSync } from 'node:fs';

import { codeOf, describe, Notice, Status } from './messages.js';

/** @import { Chunks } from './storage.js' */

/** @type {NodeJS.WritableStream | undefined} */
let stream;

/** @returns {NodeJS.WritableStream} */
function open() {
  // On a file, process.stdout takes a short write for a whole one, and would hide a full disk.
  /** @type {NodeJS.WritableStream} */
  const opened = fstatSync(1).isFile()
    ? createWriteStream('', { fd: 1, autoClose: false })
    : process.stdout;
  return opened.on('error', () => {}); // each write hears of its own failure
}

/** @type {Error | null | undefined} */
let failure;

/**
 * @param {Chunks} chunks
 * @returns {Promise<void>}
 */
export async function writeStandardOutput(chunks) {
  const output = (stream ??= open());
  for await (const chunk of chunks) {
    failure ??= await new Promise((resolve) => output.write(chunk, resolve));
    if (codeOf(failure) === 'EPIPE') throw failure;
    if (failure) throw new Notice(Status.ERROR, `stdout: ${describe(failure)}`);
  }
}
