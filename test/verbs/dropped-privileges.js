// Programs that start as root, use RDMA, and then become another user. The kernel refuses their
// commands to rdma_cm from then on, and soft-RoCE also refuses their sends.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

import t from 'tap';

import { openDirectory } from '../auth/setting.js';
import { PROJECT } from '../support/environment.js';
import { plainEnvironment, seededBytes, startServer } from '../support/fixtures.js';
import { untilIdle } from '../support/idle.js';
import { SERVER, startRemoteClient } from './fabric.js';

const CAUSE = /has changed its user or groups/;
/** A reconnect gets a part of this, which in the emulated guest must not run out. */
const LEASE_MS = 60_000;

/** Starts a program. `next()` gives what it next passes to `say`, and `go()` ends its `wait()`. */
function startProgram(t, source) {
  const prologue = `
    import { once } from 'node:events';
    const say = (value) => console.log(JSON.stringify(value));
    const wait = () => once(process.stdin, 'data');
    const dropPrivileges = () => [process.setgroups([]), process.setgid(1), process.setuid(1)];`;
  const child = spawn(process.execPath, ['--input-type=module', '--eval', prologue + source], {
    cwd: PROJECT,
    env: plainEnvironment(),
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  t.teardown(() => child.kill('SIGKILL'));
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return {
    child,
    ended: once(child, 'exit'),
    next: async () => JSON.parse((await lines.next()).value),
    go: () => child.stdin.write('\n'),
  };
}

await t.test('a client that drops its privileges keeps its lock, over tcp', async (t) => {
  const { url } = await startServer(t, { host: SERVER, leaseMs: LEASE_MS });
  const idle = await startServer(t, { host: SERVER });
  const program = startProgram(
    t,
    `import { connectRemotely } from './test/verbs/fabric.js';
     const client = await connectRemotely('${url}');
     const named = await connectRemotely('${url}', { transport: 'rdma' });
     const unused = await connectRemotely('${idle.url}');
     const file = await client.open('data', 'w+');
     const lock = await file.lock();
     dropPrivileges();
     say([client, named, unused].map(({ transport }) => transport));
     await wait();
     const data = Buffer.alloc(300_000, 'data');
     await file.write(data, 0, data.length, 0);
     const isWhole = (await file.readFile()).equals(data);
     say({ ...client.stats(), isWhole, isLost: lock.signal.aborted });
     say(await named.stat('/').catch(({ code, message }) => ({ code, message })));
     say((await connectRemotely('${url}')).stats());
     await wait();
     process.stdin.destroy();`,
  );
  t.same(await program.next(), ['rdma', 'rdma', 'rdma']);
  // The disconnect is an event on the client's rdma_cm channel, which it can no longer fetch.
  await idle.server.close();
  program.go();
  const fallenBack = { transport: 'tcp', fallbacks: { rdma: CAUSE } };
  t.match(await program.next(), { ...fallenBack, isWhole: true, isLost: false });
  t.match(await program.next(), { code: 'EACCES', message: CAUSE }, "with transport: 'rdma'");
  t.match(await program.next(), fallenBack, 'a new client');
  await untilIdle(program.child.pid);
  program.go();
  t.same(await program.ended, [0, null], 'the process ends by itself');
});

await t.test('a program that drops its privileges goes on serving, over tcp', async (t) => {
  const options = {
    root: openDirectory(t),
    host: SERVER,
    port: 0,
    auth: 'none',
    leaseMs: LEASE_MS,
  };
  const program = startProgram(
    t,
    `import { serve } from 'dafs-native';
     const onLog = (entry) => entry.level !== 'info' && say(entry);
     const server = await serve({ ...${JSON.stringify(options)}, stateDir: '${openDirectory(t)}', onLog });
     say(server.url);
     await wait();
     dropPrivileges();
     say('dropped');
     await wait();
     say(server.stats().transports);
     await server.close();
     process.stdin.destroy();`,
  );
  const url = await program.next();
  const before = await startRemoteClient(t, url);
  t.equal(before.transport, 'rdma');
  program.go();
  await program.next();

  const after = await startRemoteClient(t, url);
  t.equal(after.transport, 'tcp');
  t.match(await program.next(), { event: 'transport_ended', transport: 'rdma', message: CAUSE });
  const data = seededBytes(300_000);
  await before.writeFile('data', data);
  t.ok((await after.readFile('data')).equals(data));
  t.match(before.stats(), { transport: 'tcp', fallbacks: { rdma: CAUSE } });
  await untilIdle(program.child.pid);
  await Promise.all([before.close(), after.close()]);
  program.go();
  t.same(await program.next(), ['shm', 'tcp']);
  t.same(await program.ended, [0, null], 'the process ends by itself');
});
