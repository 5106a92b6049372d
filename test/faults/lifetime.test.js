// How processes and worker threads end, and what else they may do, while I/O is going on.
import { readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { LISTEN, TRANSPORTS } from '../support/environment.js';
import { runModule, seededBytes, startServer, temporaryDirectory } from '../support/fixtures.js';

const ROUNDS = Number(process.env.LIFETIME_ROUNDS ?? (process.env.RDMA_VM_ADDR ? 2 : 3));

/** Source that connects to `url`, and defines `churn`: I/O that checks itself, until told to stop. */
function busyClient(url, transport) {
  return `
    const { connect } = await import('dafs-native');
    const client = await connect(${url}, { transport: '${transport}' });
    const file = await client.open('data' + Math.random(), 'w+');
    let isStopping = false;
    const churn = () => Promise.all([0, 1, 2, 3].map(async (lane) => {
      const size = lane % 2 ? 200_000 : 4096;
      const [out, back] = [0, 1].map(() => (lane < 2 ? client.allocate(size) : Buffer.alloc(size)));
      for (let round = 1; !isStopping; round++) {
        await file.write(out.fill(round), 0, size, lane * 2 ** 20);
        await file.read(back, 0, size, lane * 2 ** 20);
        if (!back.equals(out)) throw new Error('wrong data');
      }
    }));`;
}

/** Source that starts workers and terminates each in the midst of its I/O. */
function terminating(workerSource) {
  const source = `(async () => { ${workerSource}
    churn();
    await file.stat();
    require('node:worker_threads').parentPort.postMessage('busy');
  })()`;
  return `
    import { once } from 'node:events';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { Worker } from 'node:worker_threads';
    for (let round = 0; round < ${ROUNDS}; round++) {
      const worker = new Worker(${JSON.stringify(source)}, { eval: true, execArgv: [] });
      await once(worker, 'message');
      await sleep(round * 3);
      await worker.terminate();
    }
    console.log('survived');`;
}

async function expect(t, source, stdout, status = 0) {
  const result = await runModule(source);
  t.same([result.status, result.stdout, result.stderr], [status, stdout, '']);
}

for (const transport of TRANSPORTS) {
  await t.test(`processes and workers on ${transport}`, async (t) => {
    const { url, root } = await startServer(t);
    const remote = busyClient(`'${url}'`, transport);
    const ownServer = () => {
      const options = JSON.stringify({ ...LISTEN, root: temporaryDirectory(t) });
      return busyClient(`(await (await import('dafs-native')).serve(${options})).url`, transport);
    };

    await t.test(
      'a process ends by itself with a client open, but not before its requests',
      async (t) => {
        writeFileSync(`${root}/source`, seededBytes(3_000_000));
        await expect(
          t,
          `${remote}
         const target = await client.open('target', 'w');
         target.submitWrite(await client.readFile('source'), 0);`,
          '',
        );
        t.ok(readFileSync(`${root}/target`).equals(seededBytes(3_000_000)));
      },
    );

    await t.test('process.exit() during I/O, as client and as server', async (t) => {
      for (const client of [remote, ownServer()]) {
        await expect(t, `${client} churn(); setTimeout(() => process.exit(7), 50);`, '', 7);
      }
    });

    await t.test('worker.terminate() during I/O, as client and as server', async (t) => {
      await expect(t, terminating(remote), 'survived\n');
      await expect(t, terminating(ownServer()), 'survived\n');
    });

    await t.test('workers work side by side, and end by themselves', (t) => {
      const worker = `(async () => { ${remote}
        setTimeout(() => (isStopping = true), 200);
        await churn();
        console.log('done');
      })()`;
      return expect(
        t,
        `import { Worker } from 'node:worker_threads';
         for (const _ of [1, 2, 3]) new Worker(${JSON.stringify(worker)}, { eval: true, execArgv: [] });`,
        'done\n'.repeat(3),
      );
    });

    await t.test('spawn() during I/O harms nothing, and passes on no descriptor', (t) =>
      expect(
        t,
        // In some builds of Node, loading the resolver leaves /dev/urandom open to children.
        `import { execFile } from 'node:child_process';
         import 'node:dns/promises';
         import { promisify } from 'node:util';
         const descriptors = async () => (await promisify(execFile)('ls', ['/proc/self/fd'])).stdout;
         const before = await descriptors();
         ${ownServer()}
         const churning = churn();
         for (let round = 0; round < ${4 * ROUNDS}; round++) {
           if ((await descriptors()) !== before) throw new Error('a descriptor was inherited');
         }
         isStopping = true;
         await churning;
         console.log('whole');
         process.exit();`,
        'whole\n',
      ),
    );
  });
}
