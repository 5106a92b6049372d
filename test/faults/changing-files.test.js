import { execFileSync } from 'node:child_process';
import { truncateSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { spawnServer, startClient } from '../support/fixtures.js';

const MiB = 1024 * 1024;

function block(milliseconds) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, milliseconds);
}

await t.test('a truncation puts no zeros into data that waits in a socket', async (t) => {
  const { root, url } = await spawnServer(t);
  const client = await startClient(t, url, { transport: 'tcp' });
  const contents = Buffer.alloc(8 * MiB, 7);
  writeFileSync(`${root}/file`, contents);
  const file = await client.open('/file');
  const buffers = Array.from({ length: 4 }, () => client.allocate(MiB));

  await sleep(50); // until nothing polls
  const requests = buffers.map((buffer, index) => file.submitRead(buffer, index * MiB));
  await Promise.resolve(); // they leave now
  block(300);
  truncateSync(`${root}/file`, 1000);

  for (const request of requests) {
    const bytes = await request.wait();
    t.ok(
      request.buffer.subarray(0, bytes).equals(contents.subarray(0, bytes)),
      `${bytes} bytes are the file's`,
    );
  }
});

await t.test(
  'a server that is out of descriptors does not take its own user for a stranger',
  async (t) => {
    const { root, url, child } = await spawnServer(t);
    execFileSync('prlimit', [`--pid=${child.pid}`, '--nofile=100:100']);
    const client = await startClient(t, url);
    const files = [];
    await t.rejects(
      async () => {
        for (;;) {
          writeFileSync(`${root}/${files.length}`, '');
          files.push(await client.open(`/${files.length}`));
        }
      },
      { code: 'EMFILE' },
    );

    // As descriptors come free one by one, there is a moment with just enough for the connection.
    const failures = new Set();
    for (let other; !other;) {
      other = await startClient(t, url, { transport: 'tcp', connectTimeoutMs: 1000 }).catch(
        (error) => void failures.add(error.code),
      );
      await files.pop().close();
    }
    t.notOk(failures.has('EAUTH'), `it failed with: ${[...failures].join(', ') || 'nothing'}`);
  },
);
