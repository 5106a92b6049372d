// Many sessions and open files, and running out of descriptors.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';

import { connect } from 'dafs-native';
import t from 'tap';

import { LISTEN, TRANSPORTS } from '../support/environment.js';
import {
  plainEnvironment,
  seededBytes,
  startClient,
  temporaryDirectory,
  until,
} from '../support/fixtures.js';
import { descriptorsOf, sharedMappingsOf, times } from './setting.js';

const SESSIONS = 1000;
const FILES_EACH = 10;
const ROUNDS = Number(process.env.CROWD_ROUNDS ?? 2);
const MIB = 1024 * 1024;

async function measuredServer(t, options) {
  const root = temporaryDirectory(t);
  const child = fork(
    `${import.meta.dirname}/measured-server.js`,
    [JSON.stringify({ ...LISTEN, root, ...options })],
    {
      execArgv: ['--expose-gc'],
      env: plainEnvironment(),
    },
  );
  t.teardown(() => {
    child.kill('SIGKILL');
    return once(child, 'exit');
  });
  const [url] = await once(child, 'message');
  const measure = async () => {
    child.send('measure');
    return (await once(child, 'message'))[0];
  };
  return { root, url, pid: child.pid, measure };
}

await t.test('1,000 sessions and 10,000 open files leave nothing behind', async (t) => {
  const { root, url, pid, measure } = await measuredServer(t, { leaseMs: 600_000 });
  for (let index = 0; index < SESSIONS; index++) writeFileSync(`${root}/${index}`, `${index}`);
  await (await connect(url)).close();
  await until(async () => (await measure()).handshakes === 0);
  const descriptors = descriptorsOf(pid);

  const after = [];
  for (let round = 0; round < ROUNDS; round++) {
    const clients = await Promise.all(
      times(SESSIONS, (index) =>
        connect(url, { transport: TRANSPORTS[index % 2], connectTimeoutMs: 120_000 }),
      ),
    );
    const contents = await Promise.all(
      clients.map(async (client, index) => {
        const files = await Promise.all(
          times(FILES_EACH, (step) => client.open(`${(index + step) % SESSIONS}`)),
        );
        const { buffer, bytesRead } = await files[0].read(client.allocate(4096), 0, 4096, 0);
        return buffer.toString('utf8', 0, bytesRead);
      }),
    );
    t.same(contents, times(SESSIONS, String));
    const busy = await measure();
    t.match(busy, { sessions: SESSIONS, openFiles: SESSIONS * FILES_EACH });
    t.ok(descriptorsOf(pid) >= descriptors + SESSIONS * (1 + FILES_EACH));

    await Promise.all(clients.map((client) => client.close()));
    await until(() => descriptorsOf(pid) === descriptors && sharedMappingsOf(pid).length === 0);
    await until(async () => (await measure()).credits === 0);
    after.push(await measure());
    const mebibytes = ({ heapBytes, residentBytes }) =>
      `heap ${(heapBytes / MIB).toFixed(1)}, resident ${(residentBytes / MIB).toFixed(1)} MiB`;
    t.comment(`busy: ${mebibytes(busy)}; after: ${mebibytes(after.at(-1))}`);
    t.ok(after.at(-1).heapBytes < busy.heapBytes / 2);
  }
  t.match(after.at(-1), { sessions: 0, openFiles: 0, handshakes: 0 });
  // The first round leaves compiled code and the handles of the files.
  t.ok(after.at(-1).heapBytes - after[0].heapBytes < MIB, 'the heap is where it was');
});

await t.test('a server that runs out of descriptors says so, and recovers', async (t) => {
  const { root, url, pid } = await measuredServer(t, { leaseMs: 600_000 });
  const data = seededBytes(MIB);
  writeFileSync(`${root}/data`, data);
  const clients = await Promise.all(
    TRANSPORTS.map((transport) => startClient(t, url, { transport })),
  );
  const readers = await Promise.all(clients.map((client) => client.open('data')));
  const log = await clients[0].open('log', 'a');
  await Promise.all(clients.map((client) => client.readFile('data')));
  const descriptors = descriptorsOf(pid);
  const limitTo = (most) => execFileSync('prlimit', [`--pid=${pid}`, `--nofile=${most}:`]);
  limitTo(descriptors + 40);

  const files = [];
  const openAll = async () => {
    for (;;) files.push(await clients[1].open('data'));
  };
  await t.rejects(openAll(), { code: 'EMFILE' });
  const held = await Promise.allSettled(
    times(6, (index) => connect(url, { transport: TRANSPORTS[index % 2] })),
  );
  t.match(
    held.at(-1).reason,
    { code: 'ECONNRESET', message: /descriptors/ },
    'callers are not left waiting',
  );
  limitTo(3);
  await t.rejects(clients[0].mkdir('directory'), { code: 'EMFILE' });
  limitTo(descriptors + 40);
  for (const reader of readers)
    t.ok((await reader.read(Buffer.alloc(MIB), 0, MIB, 0)).buffer.equals(data));
  await log.append('still;');

  await Promise.all(
    [...files, ...held.flatMap(({ value }) => value ?? [])].map((each) => each.close()),
  );
  await until(() => descriptorsOf(pid) <= descriptors);
  for (const transport of TRANSPORTS) {
    const client = await startClient(t, url, { transport });
    await client.appendFile('log', `${transport};`);
  }
  await t.resolves(clients[0].mkdir('directory'), 'what was refused had changed nothing');
  t.equal(await clients[1].readFile('log', 'utf8'), 'still;shm;tcp;');
  t.same(
    clients.map((client) => client.stats().reconnects),
    [0, 0],
  );
});
