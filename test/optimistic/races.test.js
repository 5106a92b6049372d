// Reads by reference, against a server and a writer that run at the same time in other processes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

import t from 'tap';

import { outcomeOf } from '../cluster/setting.js';
import { PROJECT } from '../support/environment.js';
import {
  plainEnvironment,
  spawnServer,
  startClient,
  temporaryDirectory,
} from '../support/fixtures.js';
import { readAt, TRANSPORT, warmUp } from './setting.js';

const BLOCK = 64 * 1024;
/** On rdma a file that has changed is not lent again for a second or two. */
const ROUNDS = TRANSPORT === 'rdma' ? 3 : 300;

function blockOf(version) {
  return Buffer.from(new Uint32Array(BLOCK / 4).fill(version).buffer);
}

/**
 * The writer runs `change` whenever it is told to. Then it puts the round's number in a local file,
 * where we can see it without giving the event loop a turn.
 */
async function startRace(t, change) {
  const { root, url, child: server } = await spawnServer(t, { args: ['--optimistic'] });
  const acknowledged = `${temporaryDirectory(t)}/acknowledged`;
  writeFileSync(`${root}/data`, blockOf(1));
  writeFileSync(acknowledged, Buffer.alloc(4));
  const source = `
    import { writeFileSync } from 'node:fs';
    import { createInterface } from 'node:readline';
    import { connect } from 'dafs-native';
    const client = await connect('${url}', { clientId: 'writer', transport: '${TRANSPORT}' });
    const file = await client.open('data', 'r+');
    const blockOf = ${String(blockOf).replace('BLOCK', String(BLOCK))};
    console.log('ready');
    for await (const line of createInterface(process.stdin)) {
      await (${change})({ client, file }, Number(line));
      writeFileSync('${acknowledged}', new Uint32Array([Number(line)]), { flag: 'r+' });
    }`;
  const writer = spawn(process.execPath, ['--input-type=module', '--eval', source], {
    cwd: PROJECT,
    env: plainEnvironment(),
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  t.teardown(() => writer.kill('SIGKILL'));
  await once(createInterface(writer.stdout), 'line');
  const descriptor = openSync(acknowledged);
  t.teardown(() => closeSync(descriptor));
  const word = new Uint32Array(1);
  const client = await startClient(t, url, { clientId: 'reader', transport: TRANSPORT });
  const reader = { client, file: await client.open('data') };
  return {
    reader,
    server,
    /** Reads until one has begun after the acknowledgement. `look` is told whether its read did. */
    async race(round, look) {
      writer.stdin.write(`${round}\n`);
      for (let isAfter = false; !isAfter;) {
        readSync(descriptor, word, 0, 4, 0);
        isAfter = word[0] === round;
        await look(isAfter);
      }
    },
  };
}

await t.test(
  `never stale and never torn, beside writes and truncations (${TRANSPORT})`,
  async (t) => {
    const { reader, race } = await startRace(t, ({ file }, round) =>
      round % 10 === 3 ? file.truncate(10_000) : file.write(blockOf(round), 0, null, 0),
    );
    const faults = [];
    let racing = 0;
    let before = blockOf(1);
    for (let round = 2; round < 2 + ROUNDS; round++) {
      const after = round % 10 === 3 ? before.subarray(0, 10_000) : blockOf(round);
      await warmUp(reader);
      await race(round, async (isAfter) => {
        const { data, isOptimistic } = await readAt(reader, 0, before.length);
        const isNew = data.equals(after.subarray(0, before.length));
        racing += Number(isOptimistic && !isAfter);
        if (isAfter && !isNew) faults.push(`stale in round ${round}`);
        if (isOptimistic && !isNew && !data.equals(before)) faults.push(`torn in round ${round}`);
      });
      before = after;
    }
    t.same(faults, []);
    t.ok(racing > 0, `${racing} reads by reference ran beside the changes`);
  },
);

await t.test('no read that begins after a fence succeeds', async (t) => {
  const { reader, race } = await startRace(t, ({ client }, round) =>
    round % 2 === 1 ? client.fence('data', { allow: ['writer'] }) : client.unfence('data'),
  );
  const outcomes = new Set();
  for (let round = 1; round <= Math.min(ROUNDS, 40); round++) {
    if (round % 2 === 1) await warmUp(reader);
    await race(round, async (isAfter) => {
      const outcome = await outcomeOf(readAt(reader, 0));
      if (isAfter) outcomes.add(`${round % 2 === 1 ? 'fenced' : 'let in'}: ${outcome}`);
    });
  }
  t.same(outcomes, new Set(['fenced: EFENCED', 'let in: ok']));
});

await t.test('the references of a server that is killed lead nowhere', async (t) => {
  const { url, root, child } = await spawnServer(t, { args: ['--optimistic'] });
  writeFileSync(`${root}/data`, blockOf(1));
  const client = await startClient(t, url, { transport: TRANSPORT });
  const reader = { client, file: await client.open('data') };
  await warmUp(reader);
  const before = client.stats().optimisticReads;
  child.kill('SIGKILL');
  // Without a turn of the event loop, in which the client would hear of it.
  const isDead = () => {
    const status = Buffer.alloc(1024);
    const descriptor = openSync(`/proc/${child.pid}/status`);
    readSync(descriptor, status);
    closeSync(descriptor);
    return /^State:\sZ[^]*^Threads:\s1$/m.test(String(status));
  };
  while (!isDead());
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
  const read = reader.file.read(Buffer.alloc(100), {
    position: 0,
    signal: AbortSignal.timeout(300),
  });
  t.same([await outcomeOf(read), client.stats().optimisticReads], ['ABORT_ERR', before]);
});

await t.test('a loop that polls, and never yields, keeps its lease', async (t) => {
  const leaseMs = TRANSPORT === 'rdma' ? 900 : 500;
  const args = ['--optimistic', '--lease', String(leaseMs / 1000)];
  const { url, root } = await spawnServer(t, { args });
  writeFileSync(`${root}/data`, blockOf(1));
  const client = await startClient(t, url, { transport: TRANSPORT });
  const file = await client.open('data');
  await warmUp({ client, file });
  const [group, buffer] = [client.createCompletionGroup(), Buffer.alloc(100)];
  const before = client.stats();
  for (const end = Date.now() + 2 * leaseMs; Date.now() < end;) {
    file.submitRead(buffer, 0, { group });
    while (group.poll().length === 0);
  }
  const after = client.stats();
  t.ok(after.requests - before.requests >= 4, 'it has sent requests');
  t.ok(after.optimisticReads - before.optimisticReads > after.requests - before.requests);
});
