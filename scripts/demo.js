// What `npm start` shows: a server, a client and the gzip example, on a temporary directory.
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { gunzipSync } from 'node:zlib';

import { connect } from 'dafs-native';

/** @import { ChildProcess } from 'node:child_process' */
/** @import { Client } from 'dafs-native' */

const MIB = 1024 * 1024;
const FILE = 'demo.txt';
const FILE_BYTES = 32 * MIB;
const READ_BYTES = 256 * 1024;
const READS_IN_FLIGHT = 8;
const MEASURE_MS = 500;

/** @type {Map<ChildProcess, Promise<unknown>>} Each child, and its end. */
const children = new Map();
/** @type {string | undefined} */
let directory;
let isEnding = false;

/**
 * Runs a script of this project in a process of its own.
 * @param {string} script
 * @param {string[]} args
 */
function start(script, ...args) {
  const path = fileURLToPath(new URL(`../${script}`, import.meta.url));
  const child = spawn(process.execPath, [path, ...args], { stdio: ['ignore', 'pipe', 'pipe'] });
  let stderr = '';
  child.stderr.on('data', (data) => (stderr += data));
  const ended = once(child, 'close').then(([status]) => ({ status, stderr: stderr.trim() }));
  children.set(child, ended);
  return { stdout: child.stdout, ended };
}

/**
 * Ends the children before it removes the directory, so that none can write there again.
 * @param {number} status
 * @returns {Promise<void>}
 */
async function end(status) {
  if (isEnding) return;
  isEnding = true;
  for (const child of children.keys()) child.kill('SIGKILL');
  await Promise.allSettled(children.values());
  if (directory) rmSync(directory, { recursive: true, force: true });
  process.exit(status);
}

/**
 * @param {string} message
 * @returns {Promise<void>}
 */
function fail(message) {
  // Once the server has been ended on purpose, a failure is no news.
  if (!isEnding) console.error(`demo: ${message}`);
  return end(1);
}

/**
 * @param {string} label
 * @param {string} text
 */
function show(label, text) {
  console.log(`  ${label.padEnd(11)}${text}`);
}

/**
 * @param {string} work Gets the export, and the server's state.
 * @returns {Promise<string>} Its URL.
 */
async function startServer(work) {
  const root = join(work, 'export');
  mkdirSync(root);
  const flags = ['--port', '0', '--state-dir', join(work, 'state')];
  const { stdout, ended } = start('dist/cli/main.js', 'serve', root, ...flags);
  // Its clients would wait for it to come back.
  void ended.then(({ stderr }) =>
    fail(`the server has ended, after "${stderr.split('\n').at(-1)}"`),
  );
  const [url] = await once(createInterface(stdout), 'line');
  return url;
}

/** @returns {Buffer} Text that compresses well, and in which no two lines are the same. */
function sampleText() {
  const lineBytes = 128;
  const text = Buffer.alloc(FILE_BYTES, `${randomBytes(lineBytes).toString('hex', 0, 63)} \n`);
  for (let offset = 0; offset < text.length; offset += lineBytes) text.write(`${offset} `, offset);
  return text;
}

/**
 * Reads the file round and round, straight into registered memory.
 * @param {Client} client
 * @returns {Promise<number>} Bytes a second.
 */
async function measureReads(client) {
  const file = await client.open(FILE);
  const buffers = Array.from({ length: READS_IN_FLIGHT }, () => client.allocate(READ_BYTES));
  const startedAt = performance.now();
  let reads = 0;
  let totalBytes = 0;
  await Promise.all(
    buffers.map(async (buffer) => {
      while (performance.now() - startedAt < MEASURE_MS) {
        const bytes = await file.submitRead(buffer, (reads++ * READ_BYTES) % FILE_BYTES).wait();
        totalBytes += bytes;
      }
    }),
  );
  const seconds = (performance.now() - startedAt) / 1000;
  await file.close();
  return totalBytes / seconds;
}

/** @returns {Promise<void>} */
async function demonstrate() {
  console.log('dafs-native demo\n');
  directory = mkdtempSync(join(tmpdir(), 'dafs-demo-'));
  const url = await startServer(directory);
  show('server', `${url}, in a process of its own`);
  const client = await connect(url);
  show('transport', client.transport);

  const text = sampleText();
  await client.writeFile(FILE, text);
  if (!text.equals(await client.readFile(FILE))) throw new Error('the file came back changed');
  show('write', `${FILE}, ${FILE_BYTES / MIB} MiB, read back and verified`);

  const speed = Math.round((await measureReads(client)) / MIB);
  show('read', `${speed} MiB/s from the server's cache, ${READ_BYTES / 1024} KiB at a time`);

  const gzip = await start('examples/gzip/gzip.js', '-1', '--keep', `${url}/${FILE}`).ended;
  if (gzip.status !== 0) throw new Error(`the gzip example failed: ${gzip.stderr}`);
  const archive = await client.readFile(`${FILE}.gz`);
  if (!text.equals(gunzipSync(archive))) throw new Error('the archive holds other data');
  show('gzip', `${FILE}.gz, ${(archive.length / MIB).toFixed(1)} MiB, verified with node:zlib`);

  await client.close();
  console.log('\nTo serve a directory of your own: node dist/cli/main.js serve DIR');
}

for (const signal of /** @type {const} */ (['SIGINT', 'SIGTERM', 'SIGHUP'])) {
  process.on(signal, () => end(128 + constants.signals[signal]));
}
process.stdout.on('error', () => end(1));

try {
  await demonstrate();
  await end(0);
} catch (error) {
  await fail(error instanceof Error ? error.message : String(error));
}
