// Our client against a mock that passes on a real server's replies, and damages some. A call may give
// wrong data or fail, but it must end, with an error that has a code.
import { once } from 'node:events';
import { connect as dial, createServer } from 'node:net';

import { connect, DafsError } from 'dafs-native';
import t from 'tap';

import { startServer } from '../support/fixtures.js';
import { Frame, frame } from '../support/raw-link.js';
import { RESPONSE_HEADER, STATUS } from '../support/raw-messages.js';
import { readFrames } from './frames.js';
import { mutate, noise } from './mutate.js';
import { forEachSeed, IS_USUAL_RUN, unlessHung } from './seeds.js';

/** A lie can leave the client rightly waiting. After this long the mock goes away, to end that. */
const PATIENCE_MS = 500;
const CALLS_PER_SEED = 60;
const LARGE = Buffer.alloc(40_000, 'x');

const onFile = (use) => async (client) => {
  const file = await client.open('directory/file', 'r+');
  try {
    await use(file, client);
  } finally {
    await file.close();
  }
};

const CALLS = {
  stat: (client) => Promise.all([client.stat('link'), client.lstat('link', { bigint: true })]),
  statfs: (client) => client.statfs('/'),
  access: (client) => client.access('directory/file'),
  readFile: (client) => client.readFile('link'),
  writeFile: (client) => client.writeFile('directory/file', LARGE),
  appendFile: (client) => client.appendFile('log', 'line'),
  readdir: (client) => client.readdir('/', { recursive: true, withFileTypes: true }),
  withStats: (client) => client.readdir('directory', { withStats: true }),
  realpath: (client) => client.realpath('link'),
  mkdir: (client) => client.mkdir('a/b/c', { recursive: true }),
  rm: (client) => client.rm('a', { recursive: true, force: true }),
  rename: (client) => client.link('link', 'old').then(() => client.rename('old', 'new')),
  copyFile: (client) => client.copyFile('directory/file', 'copy'),
  utimes: (client) => client.utimes('link', 1, 2),
  xattr: (client) => client.setXattr('link', 'user.a', 'b').then(() => client.listXattr('link')),
  getXattr: (client) => client.getXattr('link', 'user.a'),
  fence: (client) => client.fence('link', { allow: ['me'] }).then(() => client.getFence('link')),
  read: onFile((file) => Promise.all([file.read(Buffer.alloc(9)), file.read(Buffer.from(LARGE))])),
  write: onFile((file) => file.write(LARGE).then(() => file.sync())),
  append: onFile((file) => file.append(LARGE)),
  readv: onFile((file) => file.readv([Buffer.alloc(9), Buffer.alloc(20_000)], 0)),
  stream: onFile((file) => file.createReadStream({ autoClose: false }).toArray()),
  batch: onFile(async (file, client) => {
    const part = { file, ranges: [{ position: 0, length: 99 }] };
    const entries = ['read', 'write'].map((op) => ({ ...part, op, buffers: [Buffer.alloc(99)] }));
    await Promise.all(client.submitBatch(entries).map((request) => request.wait()));
  }),
  lock: onFile(async (file, client) => {
    const lock = await file.lock({ autorecover: true, wait: true });
    await onFile((other) => other.testLock())(client);
    await client.listLocks();
    await lock.release();
  }),
};

function damage(random, message, little) {
  const header = RESPONSE_HEADER.decode(message, little);
  let body = message.subarray(RESPONSE_HEADER.size);
  if (random.oneIn(20)) return mutate(random, message, little);
  if (random.oneIn(10)) header.targetCredits = random.pick([0, 1, 129, 65535]);
  else if (random.oneIn(body.length > 0 ? 5 : 1))
    header.status = random.pick(Object.values(STATUS));
  else body = random.oneIn(20) ? noise(random, little) : mutate(random, body, little);
  const length = RESPONSE_HEADER.size + body.length;
  return Buffer.concat([RESPONSE_HEADER.encode({ ...header, length }, little), body]);
}

/** It also cuts connections, so that the replies of a recovery get their share. */
async function startMock(scope, random, serverUrl, little) {
  const { hostname, port } = new URL(serverUrl);
  const sockets = [];
  const listener = createServer({ noDelay: true }, (near) => {
    const far = dial({ host: hostname, port, noDelay: true });
    sockets.push(near, far);
    near.on('error', () => {}).pipe(far);
    near.on('close', () => far.destroy());
    far.on('close', () => near.destroy());
    readFrames(far, ({ kind, payload, whole }) => {
      if (kind !== Frame.MESSAGE || !mock.lies || !random.oneIn(8)) near.write(whole);
      else if (random.oneIn(12)) near.destroy();
      else near.write(frame(Frame.MESSAGE, {}, damage(random, payload, little)));
    });
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  const mock = {
    url: `dafs://127.0.0.1:${listener.address().port}`,
    lies: false,
    hasLeft: false,
    leave() {
      mock.hasLeft = true;
      // It keeps its port, which the client goes on trying.
      listener.removeAllListeners('connection').on('connection', (socket) => socket.destroy());
      for (const socket of sockets) socket.destroy();
    },
  };
  scope.teardown(() => {
    mock.leave();
    listener.close();
  });
  return mock;
}

async function populate(url) {
  const client = await connect(url, { transport: 'tcp' });
  await client.mkdir('directory');
  await client.writeFile('directory/file', LARGE);
  await client.symlink('directory/file', 'link');
  await client.close();
}

t.test('damaged replies end a call with a result or a coded error', async (t) => {
  const outcomes = new Set();
  await forEachSeed(t, 20, async (random, scope) => {
    const memory = { maxBytes: 2 ** 23 };
    const { url } = await startServer(scope, { host: '127.0.0.1', memory });
    await populate(url);
    const little = random.oneIn(2);
    const mock = await startMock(scope, random, url, little);
    const settle = async (name, promise) => {
      const patience = setTimeout(mock.leave, PATIENCE_MS);
      try {
        const result = await unlessHung(promise, name);
        outcomes.add('success');
        return result;
      } catch (error) {
        const isCoded = error instanceof DafsError || /^ERR_FS_/.test(error.code);
        if (!isCoded) throw new Error(`${name}: ${error.message}`, { cause: error });
        outcomes.add(error.code);
        return undefined;
      } finally {
        clearTimeout(patience);
      }
    };

    const options = { transport: 'tcp', fenceId: 'me', byteOrder: little ? 'little' : 'big' };
    const limits = { timeoutMs: PATIENCE_MS, connectTimeoutMs: PATIENCE_MS, endOnTimeout: true };
    let client;
    const close = () => settle('close', client?.close() ?? Promise.resolve());
    scope.teardown(close);
    for (let count = 0; count < CALLS_PER_SEED && !mock.hasLeft; count++) {
      random.begin(count);
      const name = random.pick(Object.keys(CALLS));
      // A reply that makes no sense ends a client for good.
      if (!client?.stats().connected) {
        await close();
        mock.lies = random.oneIn(2);
        client = await settle('connect', connect(mock.url, { ...options, ...limits }));
        mock.lies = true;
      }
      if (client) await settle(name, CALLS[name](client));
    }
  });
  if (IS_USUAL_RUN)
    t.ok(outcomes.has('success') && outcomes.has('EPROTO'), 'some lies were caught');
});
