import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { Blocks, stamp } from '../../dist/cli/bench/blocks.js';
import { CLI } from '../support/environment.js';
import {
  plainEnvironment,
  run,
  seededBytes,
  startServer,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';

const QUICK = ['--seconds', '0.01', '--size', '2M'];

const bench = (args, env) => run(process.execPath, [CLI, 'bench', ...args], { env });

await t.test('measures a directory of a server, and leaves nothing in it', async (t) => {
  const { url, root, server } = await startServer(t);
  const { status, stdout, stderr } = await bench([...QUICK, '--json', '--transport', 'tcp', url]);
  t.same([status, stderr, readdirSync(root)], [0, '', []]);
  const rows = JSON.parse(stdout);
  t.same(
    rows
      .filter(({ inFlight }) => inFlight === 32)
      .map((row) => `${row.op} ${row.blockBytes / 1024}`),
    ['read 4', 'read 16', 'read 64', 'read 256', 'read 1024', 'write 4', 'write 1024'],
  );
  t.equal(rows.length, 14);
  t.match(rows[0], { transport: 'tcp', fileBytes: 2 ** 21, inFlight: 1 });
  t.ok(
    rows.every((row) => [row.perSecond, row.cpuUs, row.medianUs, row.p99Us].every((n) => n > 0)),
  );
  t.ok(server.stats().bytesRead > 32 * 2 ** 20);
});

await t.test('only reads a file that is named, as on a read-only export', async (t) => {
  const { url, root } = await startServer(t, { readOnly: true });
  const data = seededBytes(20_000);
  writeFileSync(`${root}/data`, data);
  writeFileSync(`${root}/tiny`, 'x');
  const { status, stdout } = await bench([...QUICK, `${url}/data`]);
  t.same([status, stdout.match(/^(read|write) +\d+ KiB/gm).length], [0, 4]);
  t.same(readFileSync(`${root}/data`), data);
  for (const [path, reason] of [
    ['', /read-only.*name one to read/],
    ['tiny', /at least 4 KiB/],
    ['missing', /no such file/],
  ])
    t.match(await bench([...QUICK, `${url}/${path}`]), { status: 1, stderr: reason, stdout: /^$/ });
});

await t.test('goes on where its buffers are more than the server maps', async (t) => {
  const { url } = await startServer(t, { limits: { registeredBytes: 24 * 2 ** 20 } });
  const { status, stdout } = await bench([...QUICK, url]);
  t.same([status, stdout.match(/1 MiB +32 +not measured: .*registeredBytes/g).length], [0, 2]);
});

await t.test(
  'without a URL it has a server of its own, which goes even after a kill',
  async (t) => {
    const TMPDIR = temporaryDirectory(t);
    t.match(await bench(QUICK, { TMPDIR }), {
      status: 0,
      stdout: /over shm[^]*^write +1 MiB +32/m,
    });
    t.same(readdirSync(TMPDIR), []);
    const env = plainEnvironment({ TMPDIR });
    const child = spawn(process.execPath, [CLI, 'bench', '--size', '1M'], { env });
    await once(child.stdout, 'data');
    t.equal(readdirSync(TMPDIR).length, 1);
    child.kill('SIGKILL');
    await until(() => readdirSync(TMPDIR).length === 0);
    const lost = await bench(QUICK, { TMPDIR: `${TMPDIR}/missing` });
    t.match(lost, { status: 1, stderr: /cannot start a server: ENOENT/ });
  },
);

await t.test('says what to do about a full disk', async (t) => {
  const { url } = await startServer(t, { memory: { maxBytes: 2 ** 21 } });
  t.match(await bench([url]), { status: 1, stderr: /no space.*--size/ });
});

await t.test('a wrong call', async (t) => {
  for (const [args, reason] of [
    [['/tmp'], /not a URL/],
    [['--size', '4K'], /at least 1M/],
    [['--seconds', 'x'], /number of seconds/],
  ])
    t.match(await bench(args), { status: 2, stderr: reason });
});

t.test('wrong data is noticed', async (t) => {
  const [blocks, block] = [new Blocks(2 ** 20), stamp(Buffer.alloc(8192), 4096)];
  blocks.check(block, 4096, 8192);
  t.throws(() => blocks.check(block, 8192, 8192), /wrong data/);
  t.throws(() => blocks.check(block, 4096, 4096), /wrong data/);
  t.throws(() => blocks.check(block.fill(0, 4096), 4096, 8192), /wrong data/);
});
