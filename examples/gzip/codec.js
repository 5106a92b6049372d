// zlib, fed with borrowed buffers. A pipe() would ask for the next chunk while zlib still reads the
// last one, and by then read-ahead would be overwriting it.
import { createGunzip, createGzip } from 'node:zlib';

import { codeOf } from './messages.js';

/** @import { Gunzip, Gzip } from 'node:zlib' */
/** @import { Chunks } from './storage.js' */

const OUTPUT_CHUNK_BYTES = 256 * 1024;
const MAGIC = Buffer.from([0x1f, 0x8b]);
const TRAILING_GARBAGE = 'trailing garbage after the compressed data';

/**
 * Resolves when zlib has no more use for `chunk`.
 * @param {Gzip | Gunzip} zlib
 * @param {Buffer} chunk
 * @returns {Promise<void>}
 */
function lend(zlib, chunk) {
  return new Promise((resolve) => {
    const done = () => {
      zlib.off('close', done);
      resolve();
    };
    zlib.on('close', done).write(chunk, done); // a stream that fails never calls back
  });
}

/**
 * @param {Gzip | Gunzip} zlib
 * @param {Chunks} input
 * @param {AbortSignal} abandoned
 * @returns {Promise<void>}
 */
async function feed(zlib, input, abandoned) {
  let offeredBytes = 0;
  for await (const chunk of input) {
    const start = offeredBytes;
    offeredBytes += chunk.length;
    if (zlib.bytesWritten === start) await lend(zlib, chunk);
    if (abandoned.aborted || zlib.errored) return;
    // At a zero byte after a member, zlib stops without complaint. Only padding may follow.
    const unread = chunk.subarray(Math.max(0, zlib.bytesWritten - start));
    if (unread.some((byte) => byte !== 0)) throw new Error(TRAILING_GARBAGE);
  }
  zlib.end();
}

/**
 * @param {Gzip | Gunzip} zlib
 * @param {Chunks} input
 * @returns {Chunks}
 */
async function* through(zlib, input) {
  const abandon = new AbortController();
  const feeding = feed(zlib, input, abandon.signal);
  feeding.catch((/** @type {Error} */ error) => zlib.destroy(error));
  try {
    yield* zlib.iterator({ destroyOnReturn: false });
    zlib.destroy();
    await feeding;
  } finally {
    abandon.abort();
    zlib.destroy();
  }
}

/**
 * @param {Chunks} input
 * @returns {Chunks}
 */
async function* checkMagic(input) {
  let matchedBytes = 0;
  for await (const chunk of input) {
    for (const byte of chunk.subarray(0, MAGIC.length - matchedBytes)) {
      if (byte !== MAGIC[matchedBytes++]) throw new Error('not in gzip format');
    }
    yield chunk;
  }
  if (matchedBytes < MAGIC.length) throw new Error('unexpected end of file');
}

/**
 * @param {Chunks} input
 * @param {number} level
 * @returns {Chunks}
 */
export function compress(input, level) {
  return through(createGzip({ level, chunkSize: OUTPUT_CHUNK_BYTES }), input);
}

/**
 * Decompresses every member, and fails unless all of the input is accounted for.
 * @param {Chunks} input
 * @returns {Chunks}
 */
export async function* decompress(input) {
  try {
    yield* through(createGunzip({ chunkSize: OUTPUT_CHUNK_BYTES }), checkMagic(input));
  } catch (error) {
    if (codeOf(error) !== 'Z_DATA_ERROR') throw error;
    const { message } = /** @type {Error} */ (error);
    // The first member's magic number has been checked, so this one is a later member's.
    const isGarbage = message === 'incorrect header check';
    throw new Error(isGarbage ? TRAILING_GARBAGE : `invalid compressed data: ${message}`, {
      cause: error,
    });
  }
}
