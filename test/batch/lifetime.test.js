// Batches that are outstanding when a server dies, or when a process has nothing else to do.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';

import t from 'tap';

import { arrived, entriesOver, LONG, openBackChannel, outcomes } from '../support/batches.js';
import { TRANSPORTS } from '../support/environment.js';
import { runModule, spawnServer, startClient } from '../support/fixtures.js';

const TIMEOUT_MS = process.env.RDMA_VM_ADDR ? 5000 : 1000;

async function startWithFile(t, options, flags = 'w+') {
  const { url, child } = await spawnServer(t);
  const client = await startClient(t, url, options);
  await client.writeFile('file', '');
  const file = await client.open('file', flags);
  await openBackChannel(client, file);
  return { client, file, child };
}

for (const transport of TRANSPORTS) {
  await t.test(`the server is killed, over ${transport}`, async (t) => {
    const { client, file, child } = await startWithFile(t, { transport, timeoutMs: TIMEOUT_MS });
    const [source, target] = [client.allocate(8), client.allocate(1100)];
    const held = client.submitBatch(entriesOver(file, 'write', source, 2), LONG);
    const staged = file.submitWrite(Buffer.from('staged'), 100, LONG);
    await arrived(client);
    child.kill('SIGSTOP');
    const reads = client.submitBatch(entriesOver(file, 'read', target, 1));
    const unsent = file.submitWrite(source, 200, LONG);
    await null;
    child.kill('SIGKILL');
    await once(client, 'disconnect');
    const later = file.submitRead(Buffer.alloc(1), 0, LONG);
    t.throws(() => client.free(source), { code: 'EBUSY' }, 'it may have to be sent again');
    t.same(await outcomes([...held, staged]), Array(5).fill('EINDOUBT'));
    const codes = new Set(await outcomes([...reads, unsent, later]));
    t.same([...codes], ['ETIMEDOUT'], 'what cannot have changed is not in doubt');
    for (const buffer of [source, target]) client.free(buffer);
    await t.resolves(client.close());
  });

  await t.test(`the server falls silent, over ${transport}`, async (t) => {
    const { client, file, child } = await startWithFile(t, { transport, timeoutMs: 1000 });
    file.submitWrite(Buffer.from('held'), 0, LONG);
    await arrived(client);
    child.kill('SIGSTOP');
    await new Promise((resolve) => client.once('disconnect', resolve));
    await t.rejects(file.close(), { code: 'EINDOUBT' });
  });

  await t.test(`committed writes are not in doubt afterwards, over ${transport}`, async (t) => {
    const { client, file, child } = await startWithFile(t, { transport }, 'rs+');
    t.same(await outcomes([file.submitWrite(Buffer.from('safe'), 0, { latencyMs: 1 })]), [4]);
    child.kill('SIGKILL');
    await once(client, 'disconnect');
    await t.resolves(file.close());
  });

  await t.test(`a process stays for its batch, and then ends, over ${transport}`, async (t) => {
    const { url, root } = await spawnServer(t);
    const result = await runModule(
      `import { connect } from 'dafs-native';
       const client = await connect('${url}', { transport: '${transport}' });
       const file = await client.open('file', 'w');
       const request = file.submitWrite(Buffer.from('held'), 0, { latencyMs: 300 });
       process.on('exit', () => console.log(request.bytes, client.stats().backChannel));`,
      { timeout: 30_000 },
    );
    t.match(result, { status: 0, stdout: '4 open\n', stderr: /^$/ });
    t.equal(readFileSync(`${root}/file`, 'utf8'), 'held');
  });
}
