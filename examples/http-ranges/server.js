// Serves the files of a DAFS directory over HTTP, with ranges.
//
//   node server.js dafs://host[:port][/directory] [PORT]
import { once } from 'node:events';
import { createServer } from 'node:http';

import { connect } from 'dafs-native';

/** @import { IncomingMessage, ServerResponse } from 'node:http' */
/** @import { AddressInfo } from 'node:net' */
/** @import { DafsFile } from 'dafs-native' */

const CHUNK_BYTES = 256 * 1024;
const MAX_SPARE_BUFFERS = 16;
/** @type {Partial<Record<string, number>>} */
const STATUSES = {
  ENOENT: 404,
  ENOTDIR: 404,
  ELOOP: 404,
  ENXIO: 404,
  ENAMETOOLONG: 414,
  EACCES: 403,
  EFENCED: 403,
  ETIMEDOUT: 503,
};

const [url, port = '8080'] = process.argv.slice(2);
if (!url) {
  console.error('usage: node server.js dafs://host[:port][/directory] [PORT]');
  process.exit(2);
}

// The URL's directory is the client's root, so no path and no link leads out of it.
const client = await connect(url, { timeoutMs: 10_000 });
/** @type {Buffer[]} */
const spare = [];

/**
 * @param {string | undefined} header
 * @param {number} size
 * @returns {{ start: number, end: number } | undefined} Undefined unless it asks for one range.
 */
function rangeOf(header, size) {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/.exec(header ?? '') ?? [];
  if (!first) return last ? { start: Math.max(size - Number(last), 0), end: size } : undefined;
  if (last && Number(last) < Number(first)) return undefined;
  return { start: Number(first), end: last ? Math.min(Number(last) + 1, size) : size };
}

/**
 * The DAFS server reads into the very buffer that the socket sends from.
 * @param {DafsFile} file
 * @param {{ start: number, end: number }} range
 * @param {ServerResponse} response
 * @returns {Promise<void>}
 */
async function send(file, { start, end }, response) {
  const buffer = spare.pop() ?? client.allocate(CHUNK_BYTES);
  const closed = once(response, 'close');
  for (let position = start; position < end;) {
    const { bytesRead } = await file.read(
      buffer,
      0,
      Math.min(end - position, CHUNK_BYTES),
      position,
    );
    if (bytesRead === 0) throw new Error('the file has been cut short');
    // The buffer is the socket's until it has been written.
    const written = new Promise((resolve) =>
      response.write(buffer.subarray(0, bytesRead), resolve),
    );
    await Promise.race([written, closed]);
    if (response.destroyed) return;
    position += bytesRead;
  }
  if (spare.length < MAX_SPARE_BUFFERS) spare.push(buffer);
  else client.free(buffer);
}

/**
 * @param {IncomingMessage} request
 * @param {ServerResponse} response
 * @returns {Promise<unknown>}
 */
async function answer({ method, url: target = '', headers }, response) {
  if (method !== 'GET' && method !== 'HEAD') return response.writeHead(405, { allow: 'GET, HEAD' });
  const path = decodeURIComponent(target.replace(/\?.*/s, ''));
  if (path.includes('\0')) return response.writeHead(400);
  const file = await client.open(path);
  try {
    const stats = await file.stat({ bigint: true });
    if (!stats.isFile()) return response.writeHead(404);
    const [size, etag] = [Number(stats.size), `"${stats.ino}-${stats.ctimeNs}"`];
    const range = (headers['if-range'] ?? etag) === etag ? rangeOf(headers.range, size) : undefined;
    const { start, end } = range ?? { start: 0, end: size };
    if (range && start >= end)
      return response.writeHead(416, { 'content-range': `bytes */${size}` });
    response.writeHead(range ? 206 : 200, {
      etag,
      'accept-ranges': 'bytes',
      'content-type': 'application/octet-stream',
      'content-length': end - start,
      ...(range && { 'content-range': `bytes ${start}-${end - 1}/${size}` }),
    });
    return method === 'GET' && (await send(file, { start, end }, response));
  } finally {
    await file.close();
  }
}

const server = createServer(async (request, response) => {
  try {
    await answer(request, response);
    response.end();
  } catch (thrown) {
    const error = /** @type {NodeJS.ErrnoException} */ (thrown);
    const status = error instanceof URIError ? 400 : (STATUSES[error.code ?? ''] ?? 500);
    if (status >= 500) console.error(error.message);
    if (response.headersSent) response.destroy();
    else response.writeHead(status).end();
  }
});
await once(server.listen(Number(port), '127.0.0.1'), 'listening');
console.log(`http://127.0.0.1:${/** @type {AddressInfo} */ (server.address()).port}`);
