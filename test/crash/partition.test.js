// The server lies in a network namespace of its own, behind a bridge that can drop every packet.
// Neither end sees its link go down, or gets an error from sending.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { temporaryDirectory, until } from '../support/fixtures.js';
import { isolated } from './isolation.js';
import { MortalServer } from './mortal-server.js';
import { Workload } from './workload.js';

const SERVER = '192.0.2.1';

function run(...commands) {
  for (const [command, ...args] of commands.map((line) => line.split(' ')))
    execFileSync(command, args);
}

async function makeNetwork() {
  const keeper = spawn('unshare', ['--net', 'sh', '-c', 'echo; exec cat']);
  t.teardown(() => keeper.kill());
  await once(keeper.stdout, 'data');
  const inside = `nsenter --net=/proc/${keeper.pid}/ns/net`;
  const [near, far] = ['02:00:00:00:00:02', '02:00:00:00:00:01'];
  run(
    'ip link add name switch type bridge',
    `ip link add name near address ${near} type veth peer name to-near`,
    `ip link add name to-far type veth peer name far address ${far} netns ${keeper.pid}`,
    'ip link set dev to-near master switch up',
    'ip link set dev to-far master switch up',
    'ip link set dev switch arp off up',
    'ip address add 192.0.2.2/24 dev near',
    'ip link set dev near up',
    `ip neighbour add ${SERVER} lladdr ${far} dev near`,
    `${inside} ip address add ${SERVER}/24 dev far`,
    `${inside} ip link set dev far up`,
    `${inside} ip neighbour add 192.0.2.2 lladdr ${near} dev far`,
  );
  const setQueue = (port, packets) =>
    run(`tc qdisc replace dev ${port} root pfifo limit ${packets}`);
  return {
    wrapper: inside.split(' '),
    dropReplies: () => setQueue('to-near', 0),
    dropRequests: () => setQueue('to-far', 0),
    heal: () => ['to-near', 'to-far'].forEach((port) => setQueue(port, 1000)),
  };
}

/** Alice is across the network. Bob is beside the server, and no partition cuts him off. */
async function start(t, network, { leaseMs, timeoutMs }) {
  const socketPath = `${temporaryDirectory(t)}/socket`;
  const options = {
    host: SERVER,
    auth: 'none',
    rootSquash: false,
    socketPath,
    leaseMs,
    wrapper: network.wrapper,
  };
  const server = await new MortalServer(t, options).start();
  t.teardown(network.heal);
  writeFileSync(`${server.root}/data`, 'old');
  const alice = await server.connect({ clientId: 'alice', transport: 'tcp', timeoutMs });
  const bob = await server.connect({ clientId: 'bob', socketPath });
  const [hers, his] = [await alice.open('data', 'r+'), await bob.open('data', 'r+')];
  const content = (name = 'data') => readFileSync(`${server.root}/${name}`, 'utf8');
  return { server, alice, bob, hers, his, content };
}

await isolated(import.meta.filename, { 'util-linux': 'nsenter' }, async () => {
  const network = await makeNetwork();

  await t.test('a short partition is only a delay', async (t) => {
    const { server, alice, hers, his } = await start(t, network, { leaseMs: 120_000 });
    const lock = await hers.lock();
    const workload = new Workload(server.root, 1);
    await workload.add(alice, 'alice');
    await workload.run(20);
    network.dropReplies();
    network.dropRequests();
    const resumed = workload.run(50);
    await sleep(500);
    await t.rejects(his.lock(), { code: 'EAGAIN' });
    network.heal();
    await resumed;
    t.same(await workload.audit(), []);
    t.notOk(lock.signal.aborted);
  });

  await t.test('appends whose replies went with their connection are made once', async (t) => {
    // A client gives up a connection that has been silent for half of its timeoutMs.
    const terms = { leaseMs: 120_000, timeoutMs: 12_000 };
    const { alice, hers, his, content } = await start(t, network, terms);
    const lock = await hers.lock();
    const log = await alice.open('log', 'a');
    const disconnected = once(alice, 'disconnect');
    network.dropReplies();
    const appends = ['a', 'b', 'c'].map((letter) => log.append(letter));
    await until(() => content('log') === 'abc');
    network.dropRequests();
    appends.push(log.append('d'));
    await disconnected;
    network.heal();
    t.same(
      await Promise.all(appends),
      [0, 1, 2, 3].map((position) => ({ position })),
    );
    t.equal(content('log'), 'abcd');
    t.notOk(lock.signal.aborted);
    await t.rejects(his.lock(), { code: 'EAGAIN' });
  });

  await t.test('a long partition loses the lock, and both sides know', async (t) => {
    const { hers, his, content } = await start(t, network, { leaseMs: 3000, timeoutMs: 120_000 });
    const lock = await hers.lock({ autorecover: true });
    await hers.write('half-done', 0);
    const aborted = once(lock.signal, 'abort');
    network.dropRequests();
    network.dropReplies();
    const stale = hers.write('stale', 0).catch((error) => error);

    const successor = await his.lock({ wait: true });
    t.equal(content(), 'old');
    await his.write('successor', 0);
    await successor.release();
    await aborted;
    t.match(lock.signal.reason, { code: 'ELOCKLOST' }, 'she knows while she is still cut off');

    network.heal();
    t.match(await stale, { code: 'ELOCKLOST' });
    await t.rejects(lock.release(), { code: 'ELOCKLOST' });
    t.equal(content(), 'successor');
    await hers.lock();
    await t.resolves(hers.write('again', 0));
  });
});
