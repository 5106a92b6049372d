// Clients that keep changing a fileset in every way, and know what it must hold afterwards.
import * as fs from 'node:fs';

import { until } from '../support/fixtures.js';

const SLOT_BYTES = 16_384;
const SLOTS = 16;

/** Each gives a step, which it is called with 0, 1, 2 …, and what must be on the disk after so many. */
const KINDS = {
  async appends(client) {
    const file = await client.open('log', 'a');
    return {
      step: (count) => file.append(`${count}\n`),
      found: (root) => fs.readFileSync(`${root}/log`, 'utf8'),
      expected: (count) => Array.from({ length: count }, (_, index) => `${index}\n`).join(''),
    };
  },

  async renames(client) {
    await client.mkdir('names');
    await client.mkdir('names/0');
    return {
      async step(count) {
        await client.writeFile(`names/${count}/last`, String(count), { flag: 'wx' });
        await client.rename(`names/${count}`, `names/${count + 1}`);
        await client.unlink(`names/${count + 1}/last`);
      },
      found: (root) => fs.readdirSync(`${root}/names`, { recursive: true }),
      expected: (count) => [String(count)],
    };
  },

  /** Unstable writes, direct and in batches, under a lock that is never let go. */
  async writes(client) {
    const file = await client.open('slots', 'w+');
    const lock = await file.lock();
    const buffer = client.allocate(SLOT_BYTES);
    const model = Buffer.alloc(SLOTS * SLOT_BYTES);
    await file.truncate(model.length);
    return {
      async step(count) {
        const position = (count % SLOTS) * SLOT_BYTES;
        buffer.fill(`${count},`).copy(model, position);
        lock.signal.throwIfAborted();
        if (count % 3 === 0) await file.submitWrite(buffer, position, { latencyMs: 1 }).wait();
        else await file.write(buffer, 0, SLOT_BYTES, position);
      },
      end: () => file.sync(),
      found: (root) => fs.readFileSync(`${root}/slots`).equals(model),
      expected: () => true,
    };
  },
};

/** Two of these add to one number, each under a lock. */
async function counting(client) {
  const file = await client
    .open('counter', 'a+')
    .then(async (made) => made.close().then(() => client.open('counter', 'r+')));
  return {
    async step() {
      const lock = await file.lock({ wait: true });
      const { buffer, bytesRead } = await file.read(Buffer.alloc(16), 0, 16, 0);
      await file.write(String(Number(buffer.toString('latin1', 0, bytesRead)) + 1), 0);
      await lock.release();
    },
    end: () => file.sync(),
  };
}

export async function startWriters(connect) {
  let isOver = false;
  let failure;
  const writers = [];
  for (const [name, make] of [...Object.entries(KINDS), ['one', counting], ['other', counting]]) {
    const writer = { name, count: 0, ...(await make(await connect())) };
    const run = async () => {
      for (; !isOver; writer.count++) await writer.step(writer.count);
      await writer.end?.();
    };
    writers.push(Object.assign(writer, { ended: run().catch((error) => (failure ??= error)) }));
  }
  return {
    /** Settles when each has made a few more steps. */
    async progress() {
      const before = writers.map(({ count }) => count);
      await until(() => failure || writers.every(({ count }, index) => count > before[index] + 3));
      if (failure) throw failure;
    },
    async check(t, root) {
      isOver = true;
      await Promise.all(writers.map(({ ended }) => ended));
      t.error(failure);
      for (const { name, count, found, expected } of writers)
        if (found) t.strictSame(found(root), expected(count), name);
      t.equal(
        Number(fs.readFileSync(`${root}/counter`)),
        writers.at(-1).count + writers.at(-2).count,
        'the counter',
      );
    },
  };
}
