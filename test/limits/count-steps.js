// Runs workloads of two sizes, and prints how many steps the code for locks, shares and opens took
// for each. A step is one execution of a block of code, as V8's precise coverage counts them.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { tmpdir } from 'node:os';

const COUNTED =
  /\/dist\/(server\/(locks|files|clients|procedures)|client\/locks|base\/(span|multi))/;

const inspector = new Session();
inspector.connect();
await inspector.post('Profiler.enable');
await inspector.post('Profiler.startPreciseCoverage', { callCount: true, detailed: true });
// Only code that is loaded from here on is counted.
const { connect, serve } = await import('dafs-native');

async function takeSteps() {
  const { result } = await inspector.post('Profiler.takePreciseCoverage');
  return result
    .filter(({ url }) => COUNTED.test(url))
    .flatMap(({ functions }) => functions.flatMap(({ ranges }) => ranges))
    .reduce((sum, { count }) => sum + count, 0);
}

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));
const byte = (at, more) => ({ position: 2 * at, length: 1, ...more });
const opens = (client, count, more) =>
  times(count, () => client.open('data', { flags: 'r+', ...more }));

/** Asks for locks, and returns the pending calls once the server has queued them all. */
async function queueAll(files, optionsAt) {
  const calls = files.map((file, at) => file.lock({ ...optionsAt(at), wait: true }));
  // A file's requests go one at a time, so this one is answered after its others.
  const last = { position: 2 ** 40, length: 1, type: 'read' };
  await Promise.all(
    [...new Set(files)].map((file) =>
      file.lock(last).then(
        (lock) => lock.release(),
        (error) => (error.code === 'EAGAIN' ? undefined : Promise.reject(error)),
      ),
    ),
  );
  return calls;
}

async function passLockOn({ ann, bob }, count, optionsAt) {
  const first = await (await ann.open('data', 'r+')).lock();
  const calls = await queueAll(await opens(bob, count), optionsAt);
  await first.release();
  await Promise.all(calls.map(async (call) => (await call).release()));
}

const WORKLOADS = {
  async 'granting waiting readers'({ ann, bob }, count) {
    const writer = await (await ann.open('data', 'r+')).lock();
    const calls = await queueAll(await opens(bob, count), () => ({ type: 'read' }));
    await writer.release();
    await Promise.all(calls);
  },

  'passing a lock among waiting writers': (clients, count) =>
    passLockOn(clients, count, () => ({})),

  'passing a lock among readers and writers in turn': (clients, count) =>
    passLockOn(clients, count, (at) => ({ type: at % 2 ? 'read' : 'write' })),

  'passing a lock among writers of nested ranges': (clients, count) =>
    passLockOn(clients, count, (at) => ({ position: count - at })),

  async 'one open that waits for many ranges'({ ann, bob }, count) {
    const [holder, waiter] = [await ann.open('data', 'r+'), await bob.open('data', 'r+')];
    const held = await times(count, (at) => holder.lock(byte(at)));
    const calls = await queueAll(Array(count).fill(waiter), byte);
    for (const [at, lock] of held.entries()) await Promise.all([lock.release(), calls[at]]);
  },

  async 'readers that wait for many holders'({ ann, bob }, count) {
    const holders = await opens(ann, count);
    const held = await times(count, (at) => holders[at].lock(byte(at)));
    const calls = await queueAll(await opens(bob, count), () => ({ type: 'read' }));
    for (const lock of held) await lock.release();
    await Promise.all(calls);
  },

  async 'cancelling waits'({ ann, bob }, count) {
    await (await ann.open('data', 'r+')).lock();
    const controllers = await times(count, () => new AbortController());
    const files = Array(count).fill(await bob.open('data', 'r+'));
    const calls = await queueAll(files, (at) => byte(at, { signal: controllers[at].signal }));
    for (const [at, controller] of controllers.entries()) {
      controller.abort();
      await calls[at].catch(() => bob.stat('data'));
    }
  },

  async 'locking a range through each of many opens'({ ann }, count) {
    const files = await opens(ann, count);
    await times(count, (at) => files[at].lock(byte(at)));
    await times(count, (at) => files[at].close());
  },

  async 'opening with a share reservation'({ ann }, count) {
    await opens(ann, count, { flags: 'r', deny: 'write' });
  },

  async "listing one file's locks"({ ann, startCounting }, count) {
    const file = await ann.open('data', 'r+');
    await times(8 * count, (at) => file.lock(byte(at)));
    await startCounting();
    await ann.listLocks();
  },

  async "listing many files' locks"({ ann, startCounting }, count) {
    await times(4 * count, async (at) => (await ann.open(`${at}`, 'w')).lock());
    await startCounting();
    await ann.listLocks();
  },

  async 'listing the locks of each file by itself'({ ann }, count) {
    await times(count, async (at) => (await ann.open(`${at}`, 'w')).lock());
    await times(count, (at) => ann.listLocks(`${at}`));
  },

  async 'clients that come and go while many files are locked'({ ann, url }, count) {
    await times(count, async (at) => (await ann.open(`${at}`, 'w')).lock());
    for (let left = count / 4; left > 0; left--) await (await connect(url)).close();
  },
};

async function stepsOf(workload, count) {
  const directory = mkdtempSync(`${tmpdir()}/dafs-steps-`);
  const [root, stateDir] = [`${directory}/root`, `${directory}/state`];
  mkdirSync(root);
  const server = await serve({ root, stateDir, port: 0, leaseMs: 600_000 });
  const [ann, bob] = await times(2, () => connect(server.url));
  await ann.writeFile('data', '');
  await takeSteps();
  await workload({ ann, bob, url: server.url, startCounting: takeSteps }, count);
  const steps = await takeSteps();
  await Promise.all([ann.close(), bob.close()]);
  await server.close();
  rmSync(directory, { recursive: true });
  return steps;
}

const counts = process.argv.slice(2).map(Number);
for (const [name, workload] of Object.entries(WORKLOADS)) {
  const steps = [];
  for (const count of counts) steps.push(await stepsOf(workload, count));
  console.log(JSON.stringify({ name, steps }));
}
