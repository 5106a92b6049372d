// A client that stalls, floods, corrupts or dies harms only itself.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, writeFileSync, writeSync } from 'node:fs';

import t from 'tap';

import { GET_TRANSPORTS, NULL, socketNameOf } from '../../dist/protocol/procedures/session.js';
import { Session } from '../../dist/client/session/session.js';
import { identityOf, shakeHands } from '../../dist/client/session/handshake.js';
import { systemClock } from '../../dist/base/clock.js';
import { KnownClient } from '../../dist/server/clients/known-client.js';
import { DescriptorPool } from '../../dist/server/limits/descriptors.js';
import { Handshakes } from '../../dist/server/limits/handshakes.js';
import { Log } from '../../dist/server/watch/log.js';
import { Connection } from '../../dist/transport/connection.js';
import { Heap } from '../../dist/transport/memory.js';
import { PROJECT, TRANSPORTS } from '../support/environment.js';
import {
  plainEnvironment,
  seededBytes,
  spawnServer,
  startClient,
  startServer,
  until,
} from '../support/fixtures.js';
import { dialRaw } from '../support/raw-client.js';
import { descriptorsOf, sharedMappingsOf, socketsOf, times } from './setting.js';

const MIB = 1024 * 1024;
const DATA = seededBytes(4 * MIB);
/** Two rings, in whole pages. */
const RINGS_BYTES = 2 * 66048 + 256;
const DOORBELL = Uint32Array.of(3, 0);

async function worksFor(t, client, name = 'own') {
  await client.writeFile(name, DATA);
  t.ok((await client.readFile(name)).equals(DATA));
  t.equal(client.stats().reconnects, 0);
}

t.setTimeout(300_000);
const undoing = [];
const suite = { teardown: (undo) => undoing.unshift(undo) };
const { root, url, child: server } = await spawnServer(suite, { args: ['--lease', '600'] });
writeFileSync(`${root}/data`, DATA);
const bystanders = await Promise.all(
  TRANSPORTS.map((transport) => startClient(suite, url, { transport })),
);
const allIsWell = (t) => Promise.all(bystanders.map((each) => worksFor(t, each, each.transport)));

await t.test('clients that do not take their data, or do not give it', async (t) => {
  for (const procedure of ['READ_DIRECT', 'WRITE_DIRECT', 'APPEND_DIRECT']) {
    for (let count = 0; count < 3; count++) {
      const client = await (await dialRaw(t, url)).start({ credits: 128 });
      const open = await client.open('data');
      const buffer = client.link.register(Buffer.alloc(MIB));
      client.link.socket.pause();
      const input = { ...open, length: MIB, stability: 1, buffer, buffers: [buffer] };
      for (let stream = 0; stream < 128; stream++) void client.call(procedure, input, { stream });
    }
  }
  await allIsWell(t);
  const file = await bystanders[0].open('data', 'r+');
  await file.write(DATA, 0, MIB, 0);
  await file.close();
  t.ok((await bystanders[1].readFile('data')).equals(DATA), 'even their file can be used');
});

await t.test('a write whose data never comes holds up appends for only a lease', async (t) => {
  const { url, root } = await startServer(t, { leaseMs: 400 });
  writeFileSync(`${root}/log`, 'old');
  t.capture(KnownClient.prototype, 'tick'); // as if every client went on renewing
  const [client, staller] = [await startClient(t, url), await (await dialRaw(t, url)).start()];
  const open = await staller.open('log');
  const buffer = staller.link.register(Buffer.alloc(MIB));
  staller.link.socket.pause();
  void staller.call('WRITE_DIRECT', { ...open, length: MIB, buffer, buffers: [buffer] });
  await until(() => staller.link.socket.readableLength > 0);
  await client.appendFile('log', 'new');
  t.equal(await client.readFile('log', 'utf8'), 'oldnew');
});

await t.test('a flood from one address does not push out a caller from another', async (t) => {
  const limits = { handshakes: 4, handshakeMs: 60_000 };
  const handshakes = new Handshakes(
    systemClock,
    limits,
    new DescriptorPool(1024, 1),
    new Log('error'),
  );
  const closed = [];
  const enter = (source, name) => t.teardown(handshakes.enter(source, () => closed.push(name)));
  enter('192.0.2.1', 'slow');
  for (let count = 0; count < 6; count++) enter('192.0.2.2', count);
  t.same(closed, [0, 1, 2]);
});

for (const transport of TRANSPORTS) {
  await t.test(
    `a client on ${transport} that floods the server, and dies in its transfers`,
    async (t) => {
      const before = {
        descriptors: descriptorsOf(server.pid),
        mappings: sharedMappingsOf(server.pid).length,
      };
      const source = `
      import { connect } from 'dafs-native';
      const client = await connect('${url}', { transport: '${transport}', clientId: 'greedy' });
      const [data, junk] = [await client.open('data'), await client.open('junk', 'w')];
      const buffer = client.allocate(${MIB});
      let count = 0;
      for (let lane = 0; lane < 256; lane++) (async () => {
        for (;;) {
          await (lane % 4 ? data.submitRead(buffer, 0) : junk.submitWrite(buffer, 0)).wait();
          if (++count === 256) console.log('flooding');
        }
      })();`;
      const greedy = spawn(process.execPath, ['--input-type=module', '--eval', source], {
        cwd: PROJECT,
        env: plainEnvironment(),
        stdio: ['ignore', 'pipe', 'inherit'],
      });
      t.teardown(() => greedy.kill('SIGKILL'));
      await once(greedy.stdout, 'data');
      await allIsWell(t);
      t.equal(greedy.exitCode, null, 'while the flood lasts');
      greedy.kill('SIGKILL');
      await allIsWell(t);
      await (await startClient(t, url, { clientId: 'greedy' })).close();
      await until(() => descriptorsOf(server.pid) <= before.descriptors);
      await until(() => sharedMappingsOf(server.pid).length <= before.mappings);
    },
  );
}

await t.test('a client that writes junk into its rings', async (t) => {
  const memory = openSync('/proc/self/mem', 'r+');
  t.teardown(() => closeSync(memory));
  const isRings = ({ length }) => length >= RINGS_BYTES && length < 2 * RINGS_BYTES;
  for (let seed = 1; seed <= 12; seed++) {
    const known = new Set(sharedMappingsOf(process.pid).map(({ start }) => start));
    const [connection, socket] = await openShmSocket();
    const { start } = sharedMappingsOf(process.pid).find(
      (each) => isRings(each) && !known.has(each.start),
    );
    const session = await sessionOn(connection);
    // The server's position in the first ring is its own, so the records from there on are junk.
    const position = Buffer.alloc(4);
    position.writeUint32LE(seed % 3 === 0 ? seededBytes(4, seed).readUint32LE() : 64 * (8 + seed));
    writeSync(memory, seededBytes(65536, seed), 0, 65536, start + 512);
    writeSync(memory, position, 0, 4, start);
    writeSync(socket, DOORBELL);
    await until(() => session.failure);
    t.equal(session.failure.code, 'ECONNRESET', `seed ${seed}`);
  }
  await allIsWell(t);
});

async function openShm(at = url) {
  const { hostname: address, port } = new URL(at);
  const first = new Session(await Connection.open('tcp', { address, port: Number(port) }), true);
  const { socketId } = await first.call(GET_TRANSPORTS, {});
  first.connection.close();
  return Connection.open('shm', { address: socketNameOf(socketId), port: 0 });
}

/** Also gives the descriptor of the socket beside the rings. */
async function openShmSocket() {
  const known = new Set(socketsOf(process.pid).keys());
  const connection = await openShm();
  const unixSockets = readFileSync('/proc/net/unix', 'latin1');
  const [, socket] = [...socketsOf(process.pid)].find(
    ([inode]) => !known.has(inode) && unixSockets.includes(` ${inode}`),
  );
  return [connection, socket];
}

/** Without the checks that a client makes before it asks. */
async function sessionOn(connection) {
  const session = new Session(connection, true);
  const settings = { checksums: false, timeoutMs: Infinity, auth: {} };
  await shakeHands(session, identityOf(settings), settings, systemClock);
  return session;
}

await t.test('a client that offers memory which it may not', async (t) => {
  const logged = [];
  const onLog = (entry) => entry.limit && logged.push(entry);
  const { url } = await startServer(t, { limits: { registeredBytes: 16 * MIB }, onLog });
  const heap = new Heap();
  const stranger = new Session(await openShm(url), true);
  await stranger.call(GET_TRANSPORTS, {});
  stranger.connection.register(heap.allocate(1).memory);
  await until(() => stranger.failure);
  t.equal(stranger.failure.code, 'ECONNRESET', 'before it has authenticated');

  const session = await sessionOn(await openShm(url));
  times(16, () => session.connection.register(heap.allocate(MIB).memory));
  await session.call(NULL, {});
  session.connection.register(heap.allocate(1).memory);
  await t.rejects(session.call(NULL, {}), { code: 'ECONNRESET' }, 'beyond the limit');
  t.match(logged, [
    { limit: 'registeredBytes', source: /^uid:/ },
    { limit: 'registeredBytes', user: /^uid:/ },
  ]);
  await worksFor(t, await startClient(t, url));
});

for (const undo of undoing) await undo();
