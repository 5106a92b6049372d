// A disk that stalls holds up only the calls that need it, and costs nobody a lock.
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { outcomeOf, watch } from '../cluster/setting.js';
import { isolated } from '../crash/isolation.js';
import { LONG_LEASE_MS, MortalServer } from '../crash/mortal-server.js';
import { TRANSPORTS } from '../support/environment.js';
import { FILE_SYSTEM_PACKAGES, mountFileSystem, shell } from '../support/file-systems.js';
import {
  seededBytes,
  startClient,
  startPair,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';

const LEASE_MS = 2000;

/** The export 'slow' and its state have a disk each, which `freeze` stops. 'fast' has neither. */
async function startTwoExports(t, type, leaseMs = LEASE_MS) {
  const [disk, stateDisk] = [mountFileSystem(t, type), mountFileSystem(t, 'ext4')];
  const stateDir = temporaryDirectory(t);
  fs.mkdirSync(`${stateDir}/exports`);
  fs.symlinkSync(stateDisk, `${stateDir}/exports/slow`);
  const exports = { slow: disk, fast: temporaryDirectory(t) };
  const options = { exports, stateDir, leaseMs, logsOnlyFaults: true };
  const server = await new MortalServer(t, options).start();
  const whileFrozen = async (which, work) => {
    const path = which === 'state' ? stateDisk : disk;
    shell('fsfreeze', '--freeze', path);
    try {
      await work();
    } finally {
      shell('fsfreeze', '--unfreeze', path);
    }
  };
  return { server, whileFrozen };
}

/** Connects, makes each kind of change, takes a lock, and leaves. */
async function useFastExport(server, transport) {
  const client = await server.connect({ transport });
  await client.mkdir('fast/d');
  await client.appendFile('fast/d/log', 'x');
  const file = await client.open('fast/d/log', 'r+');
  await file.write(Buffer.alloc(2 ** 20), 0, 2 ** 20, 0);
  await (await file.lock({ persistent: true })).release();
  await file.close();
  await client.rm('fast/d', { recursive: true });
  await client.close();
}

async function testStall(t, type, which, transport) {
  const { server, whileFrozen } = await startTwoExports(t, type);
  const stuck = await server.connect({ transport });
  const file = await stuck.open('slow/data', 'w');
  const lock = await (await stuck.open('fast/leader', 'w')).lock();
  const rival = await (await server.connect({ transport })).open('fast/leader', 'r+');
  let calls;
  await whileFrozen(which, async () => {
    // These are more than the client has credits, and than the export has threads.
    calls = Array.from({ length: 200 }, (_, at) => watch(stuck.mkdir(`slow/${at}`)));
    if (which === 'export') calls.unshift(watch(file.write('x', 0)));
    await sleep(2 * LEASE_MS);
    t.equal(await outcomeOf(useFastExport(server, transport)), 'ok');
    t.equal(await outcomeOf(rival.lock()), 'EAGAIN', 'the stuck client keeps its lock');
    t.equal(lock.signal.aborted, false);
    t.same(new Set(calls.map(({ outcome }) => outcome)), new Set(['pending']));
  });
  t.same(new Set(await Promise.all(calls.map(({ settled }) => settled))), new Set(['ok']));
}

/** The server has 1 GiB of staging memory for tcp, and a connection can hold 8 MiB of it. */
async function testStagingMemory(t) {
  // With a short lease, a client that waits its turn among so many would drop its connection.
  const { server, whileFrozen } = await startTwoExports(t, 'ext4', LONG_LEASE_MS);
  const data = Buffer.from(new SharedArrayBuffer(2 ** 20));
  seededBytes(data.length).copy(data);
  const connect = () => server.connect({ transport: 'tcp' });
  const open = async () => (await connect()).open('slow/data', 'w');
  const files = await Promise.all(Array.from({ length: 130 }, open));
  const reader = await connect();
  await reader.writeFile('fast/cold', data, { flush: true });
  const cold = await reader.open('fast/cold');
  let writes;
  await whileFrozen('export', async () => {
    writes = files.flatMap((file) =>
      Array.from({ length: 8 }, () => outcomeOf(file.write(data, 0, data.length, 0))),
    );
    await until(() => server.residentBytes() > 2 ** 30);
    t.equal(await outcomeOf(useFastExport(server, 'tcp')), 'ok');
    await cold.advise('dontneed');
    const { buffer } = await cold.read(reader.allocate(200_000), 0, 200_000, 0);
    t.ok(buffer.equals(data.subarray(0, 200_000)), 'data that is not cached can be read');
  });
  t.same(new Set(await Promise.all(writes)), new Set(['ok']));
  t.ok((await reader.readFile('slow/data')).equals(data));
}

async function testBrokenConnection(t) {
  const { server, whileFrozen } = await startTwoExports(t, 'ext4');
  const proxy = await startProxy(t, server.url);
  const stuck = await startClient(t, proxy.url, { transport: 'tcp', timeoutMs: LEASE_MS });
  const lock = await (await stuck.open('fast/leader', 'w')).lock();
  const rival = await (await server.connect()).open('fast/leader', 'r+');
  let call;
  await whileFrozen('export', async () => {
    call = watch(stuck.mkdir('slow/d'));
    await sleep(200);
    for (const link of proxy.links) link.cut();
    await sleep(3 * LEASE_MS);
    t.same([await outcomeOf(rival.lock()), call.outcome], ['EAGAIN', 'pending']);
  });
  t.same([await call.settled, lock.signal.aborted], ['ok', false]);
}

async function testDeadClient(t, which) {
  const { server, whileFrozen } = await startTwoExports(t, 'ext4');
  const proxy = await startProxy(t, server.url);
  const dying = await startClient(t, proxy.url, { transport: 'tcp', clientId: 'dying' });
  const [slow, fast] = [await dying.open('slow/data', 'w'), await dying.open('fast/data', 'w')];
  await Promise.all([slow.lock({ persistent: which === 'state' }), fast.lock()]);
  const heir = await server.connect();
  const files = [await heir.open('slow/data', 'r+'), await heir.open('fast/data', 'r+')];
  let onSlow;
  await whileFrozen(which, async () => {
    watch(slow.append('late'));
    await sleep(200);
    proxy.setNewConnections('close');
    for (const link of proxy.links) link.cut();
    onSlow = watch(files[0].lock({ wait: true, repair: true, persistent: true }));
    t.equal(await outcomeOf(files[1].lock({ wait: true })), 'ok', 'its other lock comes free');
    await t.resolves(server.connect({ clientId: 'dying' }), 'its next run can connect');
    t.equal(onSlow.outcome, 'pending', 'the one under which it may still write does not');
  });
  t.equal(await onSlow.settled, 'ok');
}

async function testBusyThreadPool(t) {
  const { client } = await startPair(t);
  const file = await client.open('data', 'w');
  const pipe = `${temporaryDirectory(t)}/pipe`;
  shell('mkfifo', pipe);
  const threads = Number(process.env.UV_THREADPOOL_SIZE ?? 4);
  const blocked = Array.from({ length: threads }, () => fs.promises.open(pipe, 'r'));
  const bystander = watch(fs.promises.stat('/'));
  const changes = watch(
    (async () => {
      await client.mkdir('d');
      const lock = await file.lock({ autorecover: true });
      await file.append('undone');
      await lock.rollback();
      // These fill the journal, so that it is rewritten.
      const allow = Array.from({ length: 28 }, (_, at) => String(at).padEnd(250, '\x01'));
      for (let round = 0; round < 30; round++) await client.fence('d', { allow });
    })(),
  );
  try {
    await until(() => changes.outcome !== 'pending');
    t.same([changes.outcome, bystander.outcome], ['ok', 'pending']);
  } finally {
    const writer = fs.openSync(pipe, 'w');
    for (const handle of await Promise.all(blocked)) await handle.close();
    fs.closeSync(writer);
  }
}

await isolated(import.meta.filename, FILE_SYSTEM_PACKAGES, async () => {
  for (const [type, which, transport] of [
    ['xfs', 'export', TRANSPORTS[0]],
    ['ext4', 'export', TRANSPORTS.at(-1)],
    ['ext4', 'state', TRANSPORTS.at(-1)],
  ])
    await t.test(`a frozen ${which} on ${type}, over ${transport}`, (t) =>
      testStall(t, type, which, transport),
    );
  for (const which of ['export', 'state'])
    await t.test(`a client dies while its call waits for a frozen ${which}`, (t) =>
      testDeadClient(t, which),
    );
  await t.test(
    'a client keeps its lock when it reconnects with a stuck call',
    testBrokenConnection,
  );
  await t.test("the application keeps libuv's threads busy", testBusyThreadPool);
  await t.test(
    'writes that wait for a frozen export leave staging memory for others',
    testStagingMemory,
  );
});
