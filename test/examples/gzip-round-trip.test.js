import { createHash } from 'node:crypto';
import { createReadStream, existsSync, rmSync, statSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import t from 'tap';

import { PROJECT, TRANSPORTS } from '../support/environment.js';
import { run, seededBytes, startServer } from '../support/fixtures.js';

const GZIP = `${PROJECT}examples/gzip/gzip.js`;
const MIB = 1024 * 1024;
const PAGE_BYTES = 4096;
/** The RDMA guest is emulated, and slow. */
const FILE_BYTES = Number(process.env.GZIP_MIB ?? (process.env.RDMA_VM_ADDR ? 5 : 32)) * MIB;
/** Enough that the archive, too, goes through every buffer more than once. */
const NOISE_BYTES_PER_PAGE = FILE_BYTES < 1024 * MIB ? 2048 : 64;

/** Each page starts with noise of its own, so a page in the wrong place changes the hash. */
function* content(hash) {
  for (let position = 0; position < FILE_BYTES; position += MIB) {
    const block = Buffer.alloc(MIB);
    const noise = seededBytes((MIB / PAGE_BYTES) * NOISE_BYTES_PER_PAGE, position);
    for (let page = 0; page < MIB / PAGE_BYTES; page++) {
      const start = page * NOISE_BYTES_PER_PAGE;
      noise.copy(block, page * PAGE_BYTES, start, start + NOISE_BYTES_PER_PAGE);
    }
    hash.update(block);
    yield block;
  }
}

async function hashOf(path) {
  const hash = createHash('sha1');
  for await (const chunk of createReadStream(path, { highWaterMark: MIB })) hash.update(chunk);
  return hash.digest('hex');
}

// Run by `node` alone, as in the guest, a test would get only 30 seconds.
t.setTimeout(900_000);

for (const transport of TRANSPORTS) {
  t.test(`${FILE_BYTES / MIB} MiB come back unchanged over ${transport}`, async (t) => {
    const { root, url } = await startServer(t);
    const path = join(root, 'big');
    const gzip = async (...args) => {
      const command = [GZIP, '--transport', transport, '--keep', ...args];
      const { status, stderr } = await run(process.execPath, command);
      t.same({ status, stderr }, { status: 0, stderr: '' });
    };
    const hash = createHash('sha1');
    await writeFile(path, content(hash));

    await gzip('-1', `${url}/big`);
    t.ok(statSync(`${path}.gz`).size < FILE_BYTES * 0.6, 'the archive is smaller');
    rmSync(path);
    await gzip('-d', `${url}/big.gz`);
    t.ok(existsSync(`${path}.gz`));
    t.equal(await hashOf(path), hash.digest('hex'));
  });
}
