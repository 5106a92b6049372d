// A client in a process of its own, for a test to freeze, kill or cut off. It does as its messages say.
import { once } from 'node:events';
import { existsSync } from 'node:fs';

import { connect } from 'dafs-native';

const MEBIBYTE = 2 ** 20;

/** By client id: the client, the file that it has open, and its lock. */
const all = new Map();

function outcomeOf(call) {
  return call.then(
    () => 'done',
    ({ code }) => code,
  );
}

async function writeUntilRefused(file, buffer, position) {
  for (;;) await file.write(buffer, 0, buffer.length, position);
}

const commands = {
  async open({ url, path, lock, text, ...options }) {
    const client = await connect(url, options);
    const own = { client, file: await client.open(path, 'r+') };
    all.set(options.clientId, own);
    if (lock) own.lock = await own.file.lock(lock);
    if (text) await own.file.write(text, 0);
  },

  /**
   * Stops, by a signal or until a file appears. The moment that it runs again, before it can have
   * heard from the server, each client writes in every way.
   */
  async freezeAndWrite({ until }) {
    if (until) {
      while (!existsSync(until)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10);
    } else process.kill(process.pid, 'SIGSTOP');
    const write = async ([clientId, { client, file, lock }]) => {
      const large = client.allocate(MEBIBYTE).fill('stale');
      const ranges = [{ position: 0, length: 5 }];
      const [batched] = client.submitBatch([
        { file, op: 'write', ranges, buffers: [large.subarray(0, 5)] },
      ]);
      const calls = [
        file.write('stale', 0),
        file.write(large, 0, large.length, 0),
        file.append('stale'),
        file.truncate(1),
        batched.wait(),
      ];
      const writes = await Promise.all(calls.map(outcomeOf));
      if (!lock.signal.aborted) await once(lock.signal, 'abort');
      const release = await outcomeOf(lock.release());
      return [clientId, { writes, reason: lock.signal.reason.code, release }];
    };
    return Object.fromEntries(await Promise.all([...all].map(write)));
  },

  /** Starts direct writes, and stops itself while their data is on its way. */
  async freezeWhileWriting({ clientId }) {
    const { client, file } = all.get(clientId);
    const buffer = client.allocate(MEBIBYTE).fill('stale');
    const places = Array.from({ length: 16 }, (_, index) => index * MEBIBYTE);
    const writers = places.map((at) => outcomeOf(writeUntilRefused(file, buffer, at)));
    await file.stat(); // the server has the writes before this
    process.kill(process.pid, 'SIGSTOP');
    return Promise.all(writers);
  },

  async closeAll() {
    await Promise.allSettled([...all.values()].map(({ client }) => client.close()));
    all.clear();
  },

  exit: () => process.exit(),
};

process.on('message', async ({ id, command, argument }) => {
  process.send({ id, result: await commands[command](argument) });
});
process.on('disconnect', () => process.exit(1));
process.send({ id: 0 });
