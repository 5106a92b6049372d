// What only a verbs device shows: limits on locked memory, and the automatic choice of RDMA.
import t from 'tap';

import {
  runModule,
  seededBytes,
  spawnServer,
  startClient,
  startServer,
} from '../support/fixtures.js';

const KIB = 1024;
const MIB = 1024 * KIB;

/** Root may lock any amount, so the capability goes too. */
function lockingAtMost(bytes) {
  return ['setpriv', '--bounding-set=-ipc_lock', 'prlimit', `--memlock=${bytes}`];
}

await t.test('the default pools of client and server fit a limit of 8 MiB', async (t) => {
  const { url } = await spawnServer(t, { wrapper: lockingAtMost(8 * MIB) });
  const { stdout, stderr } = await runModule(
    `import { randomBytes } from 'node:crypto';
     import { connect } from 'dafs-native';
     const client = await connect('${url}', { transport: 'rdma' });
     const data = randomBytes(${12 * MIB});
     await client.writeFile('data', data);
     const file = await client.open('data');
     await Promise.all(Array.from({ length: 500 }, (_, at) => file.read(Buffer.alloc(9000), 0, 9000, at)));
     console.log((await file.readFile()).equals(data));
     try {
       client.allocate(${8 * MIB});
     } catch ({ code, message }) {
       console.log(code, message);
     }
     console.log((await file.read(client.allocate(${MIB}), 0, ${MIB}, 0)).bytesRead);`,
    { wrapper: lockingAtMost(8 * MIB) },
  );
  const [isWhole, refusal, afterwards] = stdout.split('\n');
  t.same([stderr, isWhole, afterwards], ['', 'true', String(MIB)]);
  t.match(refusal, /^ENOMEM .*8388608 bytes.*memlock limit of 8192 KiB.*ulimit -l/);
});

await t.test('the registration cache makes room for allocate()', async (t) => {
  const { url } = await startServer(t);
  const { stdout, stderr } = await runModule(
    `import { connect } from 'dafs-native';
     const client = await connect('${url}', { transport: 'rdma', registrationCacheBytes: ${8 * MIB} });
     const file = await client.open('data', 'w+');
     const shared = Buffer.from(new SharedArrayBuffer(${4 * MIB}));
     for (let use = 0; use < 2; use++) await file.write(shared, 0, 40_000, 0);
     const before = client.stats().registeredBytes;
     client.allocate(${4 * MIB});
     console.log(before > ${4 * MIB}, client.stats().registeredBytes - before);`,
    { wrapper: lockingAtMost(8 * MIB) },
  );
  t.same([stdout, stderr], ['true 0\n', '']);
});

await t.test(
  "a server's full limit is named to the client, and other transports work",
  async (t) => {
    const { url } = await spawnServer(t, { wrapper: lockingAtMost(64 * KIB) });
    const refusal = { code: 'ENOMEM', message: /server's memlock limit/ };
    await t.rejects(startClient(t, url, { transport: 'rdma' }), refusal);
    await t.resolves((await startClient(t, url)).writeFile('data', seededBytes(MIB)));
  },
);

await t.test(
  'without shm the automatic choice is rdma, and without locked memory tcp',
  async (t) => {
    const { url } = await startServer(t);
    const { stdout, stderr } = await runModule(
      `import { execFileSync } from 'node:child_process';
       import { connect } from 'dafs-native';
       for (const bytes of [${64 * KIB}, 'unlimited']) {
         execFileSync('prlimit', ['--pid=' + process.pid, '--memlock=' + bytes + ':']);
         const named = await connect('${url}', { transport: 'rdma' }).catch(({ message }) => message);
         console.log(JSON.stringify({ ...(await connect('${url}')).stats(), named }));
       }`,
      // The files that it may make are too small for the shared rings.
      { wrapper: [...lockingAtMost('unlimited'), `--fsize=${KIB}`] },
    );
    t.equal(stderr, '');
    const [limited, unlimited] = stdout.split('\n', 2).map((line) => JSON.parse(line));
    t.match(unlimited, { transport: 'rdma', fallbacks: { shm: /shared memory/ } });
    const limit = /memlock limit of 64 KiB/;
    t.match(limited, {
      transport: 'tcp',
      fallbacks: { rdma: limit },
      named: limit,
    });
  },
);
